"""The recipes for the paper's agents. docs/paper.md says what each change buys."""

from dataclasses import dataclass, replace
from typing import Any

from ddcbf_agent.support.errors import require


@dataclass(frozen=True)
class DdpgSettings:
    """The defaults are the paper's."""

    steps: int = 10_000  # slots
    seed: int = 0
    memory: int = 2000
    batch: int = 256  # and the slots before the first update
    actor_learning_rate: float = 5e-6
    critic_learning_rate: float = 5e-5
    soft_update: float = 0.01
    discount: float = 0.5
    noise: float = 0.6
    noise_decay: float = 0.001
    least_noise: float = 0.01
    bfloat16: bool = False  # hidden layers' products; twice as fast where the CPU has it
    recipe: str = "paper"

    @property
    def design(self) -> dict[str, Any]:
        """The recipe's choices for the `Design`."""
        return {} if self.recipe == "paper" else {"by_user": True, "decades": 2.0}

    @property
    def serves_mean(self) -> bool:
        """Whether to serve the target actors, whose weights have less of the updates' noise."""
        return self.recipe != "paper"

    def noise_at(self, step: int) -> float:
        return max(self.least_noise, self.noise * (1 + self.noise_decay) ** (self.batch - step))


_MYOPIC = DdpgSettings(soft_update=0.002, discount=0, noise=0, noise_decay=0, least_noise=0)
RECIPES = {
    "paper": DdpgSettings(),
    "tuned": replace(
        _MYOPIC,
        recipe="tuned",
        memory=1000,
        batch=32,
        actor_learning_rate=3e-4,
        critic_learning_rate=3e-3,
        noise=0.03,
    ),
    "exact": replace(_MYOPIC, recipe="exact", batch=16, actor_learning_rate=3e-3),
}


def settings_for(recipe: str, **changes: Any) -> DdpgSettings:
    require(recipe in RECIPES, f"--recipe is {recipe!r}; use one of {', '.join(RECIPES)}")
    require(
        recipe == "paper" or not changes.get("bfloat16"),
        f"--bfloat16 would not speed up the small batches of --recipe {recipe}; leave it out",
    )
    return replace(RECIPES[recipe], **changes)
