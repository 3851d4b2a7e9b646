"""The paper's game as a PettingZoo parallel environment. It needs the [env] extra."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from gymnasium.spaces import Box
from pettingzoo import ParallelEnv

from ddcbf_agent.actors.actor import ACTOR_FILE
from ddcbf_agent.support.errors import require
from ddcbf_agent.support.outputs import claimed
from ddcbf_datasets.dataset import Dataset
from ddcbf_datasets.importing.assumptions import require_plausible
from ddcbf_simulator.game.paper_game import PaperGame, design_for

ByAgent = dict[str, Any]


class BeamformingEnv(ParallelEnv):
    """Agents `bs_0`, `bs_1`, ... play one drop of `dataset` an episode, on its first subband.

    Observations, actions and rewards are the paper's, and docs/own-method.md lists their entries.
    `infos` has each cell's user rates and the network's sum rate.
    `interferers`, `state` and `power_only` are as in `ddcbf-train fit`.
    """

    metadata: ClassVar[dict[str, Any]] = {"name": "ddcbf_beamforming_v0", "render_modes": []}
    render_mode = None

    def __init__(
        self,
        dataset: str | Path,
        *,
        interferers: int = 4,
        state: str = "full",
        power_only: bool = False,
    ) -> None:
        self._dataset = Dataset(Path(dataset).absolute())
        require_plausible(self._dataset)
        choices = {"interferers": interferers, "state": state, "power_only": power_only}
        designs = {design_for(drop, **choices) for drop in self._dataset}
        require(len(designs) == 1, f"the drops of {dataset} differ in size; split them")
        design = designs.pop()
        self._game, self._rng = PaperGame(design), np.random.default_rng()
        self.possible_agents = [f"bs_{bs}" for bs in range(design.stations)]
        self.agents: list[str] = []
        self.observation_spaces = {
            agent: Box(-np.inf, np.inf, (design.state_size,)) for agent in self.possible_agents
        }
        self.action_spaces = {
            agent: Box(0, 1, (design.action_size,)) for agent in self.possible_agents
        }

        self.state_space = Box(-np.inf, np.inf, (design.stations * design.state_size,))
        self._index, self._slot, self._observations = 0, 0, np.zeros(0, np.float32)

    def __getstate__(self) -> dict[str, Any]:
        """A copy opens the dataset again, and goes on from the same slot."""
        return vars(self) | {"_dataset": self._dataset.path, "_drop": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _dataset=Dataset(state["_dataset"]))
        self._drop = self._dataset[self._index]

    def state(self) -> np.ndarray:
        """Returns all agents' observations in one row, as for a central critic."""
        require(self._observations.size, "there is no state yet; call reset")
        return self._observations.flatten()

    def export(self, policy: Any, path: str | Path, force: bool = False) -> None:
        """Writes an actor file that `ddcbf-agent serve` and `ddcbf-sim evaluate` take.

        `policy` is a torch module from observations [batch, size] to actions [batch, size], which
        all stations share, or a map from each agent to its own. An actor file at `path` is replaced
        only with `force`.
        """
        from ddcbf_simulator.game.exporting import export_policies  # loads torch

        shared = not isinstance(policy, Mapping)
        require(
            shared or set(policy) == set(self.possible_agents),
            f"give one policy, or one for each of {', '.join(self.possible_agents)}",
        )
        policies = [policy] if shared else [policy[agent] for agent in self.possible_agents]
        with claimed(Path(path), ACTOR_FILE, force):
            export_policies(policies, self._game.design, self._dataset.path.name, Path(path))

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByAgent, ByAgent]:
        """Starts a random drop, or `options["drop"]`."""
        if seed is not None:
            self._rng = np.random.default_rng(seed)
        index = (options or {}).get("drop", int(self._rng.integers(len(self._dataset))))
        self._index, self._drop, self._slot = index, self._dataset[index], 0
        self._game.reset()
        self.agents = list(self.possible_agents)
        return self._observe(), {agent: {} for agent in self.agents}

    def step(self, actions: ByAgent) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        agents, shape = self.agents, (self._game.design.action_size,)
        require(agents, "the episode is over; call reset")
        for agent in agents:
            require(
                np.shape(actions.get(agent, [])) == shape and np.isfinite(actions[agent]).all(),
                f"{agent} needs an action of {shape[0]} finite values from 0 to 1",
            )
        rewards = self._game.step(self._h, np.stack([actions[agent] for agent in agents]))
        rates = self._game.past.rates.reshape(len(agents), -1)
        infos = {a: {"rates": own, "sum_rate": float(rates.sum())} for a, own in zip(agents, rates)}
        over = self._slot + 1 == self._drop.slots
        self._slot += not over
        self.agents = [] if over else agents
        ended, truncated = dict.fromkeys(agents, False), dict.fromkeys(agents, over)
        return self._observe(), dict(zip(agents, rewards.tolist())), ended, truncated, infos

    def close(self) -> None:
        self._dataset.close()

    def _observe(self) -> ByAgent:
        channels = self._drop.channels(slice(self._slot, self._slot + 1))[0, 0]
        self._h = channels.astype(complex) * self._dataset.scale
        self._observations = self._game.states(self._h)
        return dict(zip(self.possible_agents, self._observations.copy()))
