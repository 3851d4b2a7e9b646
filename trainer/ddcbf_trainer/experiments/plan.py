"""Which runs each experiment needs. Experiments share runs, and each is computed once."""

from dataclasses import dataclass
from typing import Any

from ddcbf_agent.support.errors import UserError
from ddcbf_agent.support.toml_file import suggestion

NAMES = ["convergence", "cdf", "drops", "recipes", "states", "interferers", "strategies"]
NAMES += ["antennas", "users", "table"]
SWEEPS = ("antennas", "users", "interferers")  # drawn against that quantity

ROOMY_ANTENNAS = 16  # few enough for coordination to pay

LEARNERS = {"ddpg": "paper", "tuned": "tuned", "exact": "exact"}  # and their recipes
EVERYDAY = ["mslnr", "zg", "wmmse", "wmmse-random", "actor"]
COSTLY = ["fp", "direct-fp", "gradient", "wmmse-10ri", "wmmse-50ri"]


@dataclass(frozen=True)
class Size:
    slots: int = 4500  # the paper's exploration has died down by then
    sweep_slots: int = 2000
    seeds: int = 3  # of all but the sweeps over the network's size
    sampled_slots: int = 40  # on which the iterative baselines run
    costly_slots: int = 5  # of those, for the slowest
    effort: float = 1.0  # of the baselines' iterations
    batch: int = 256  # at most


FULL = Size(slots=10_000, sweep_slots=10_000, sampled_slots=100, costly_slots=100)
QUICK = Size(
    slots=120, sweep_slots=60, seeds=1, sampled_slots=4, costly_slots=1, effort=0.05, batch=24
)


@dataclass(frozen=True)
class Case:
    """The paper's seven cells, on one trajectory unless the users `stay` for less."""

    slots: int  # to learn on; a quarter as many follow, to score on
    antennas: int = 64
    users: int = 4
    stay: int | None = None  # slots until the next drop

    @property
    def drop_slots(self) -> int:
        return self.stay or self.slots * 5 // 4

    def __str__(self) -> str:
        name = f"m{self.antennas}-k{self.users}-n{self.slots}"
        return f"{name}-stay{self.stay}" if self.stay else name


@dataclass(frozen=True)
class ExperimentRun:
    case: Case
    method: str  # a baseline, "actor", or one of LEARNERS
    choices: tuple[tuple[str, Any], ...] = ()  # of the DDPG design
    seed: int = 0

    @property
    def slots(self) -> int:
        return self.case.slots

    @property
    def settled(self) -> range:
        """The slots that are scored, which nothing has learned from."""
        return range(self.slots, self.slots * 5 // 4)

    @property
    def learns(self) -> bool:
        return self.method in LEARNERS

    @property
    def label(self) -> str:
        return " ".join([self.method, *(f"{key}={value}" for key, value in self.choices)])


def runs_of(name: str, size: Size) -> list[ExperimentRun]:
    if name not in NAMES:
        raise UserError(f"unknown experiment {name!r}; {suggestion(name, NAMES)}")
    seeds, baselines = range(size.seeds), ("mslnr", "wmmse", "actor")
    if name in ("convergence", "cdf"):
        cases = [Case(size.slots, antennas) for antennas in (64, ROOMY_ANTENNAS)]
        runs = [ExperimentRun(c, m, seed=seed) for c in cases for m in LEARNERS for seed in seeds]
        # The faithful learner is by far the slowest, and at 64 antennas little is at stake.
        runs = [
            run
            for run in runs
            if not (run.seed and (run.method, run.case.antennas) == ("ddpg", 64))
        ]
        return runs + [ExperimentRun(c, m) for c in cases for m in EVERYDAY + COSTLY]
    if name == "drops":
        case = Case(size.slots, ROOMY_ANTENNAS, stay=25)
        learners = [("tuned", ()), ("exact", ()), ("exact", (("by_user", False),))]
        runs = [ExperimentRun(case, *learner, seed) for learner in learners for seed in seeds]
        return runs + [ExperimentRun(case, method) for method in ("ddpg", *baselines)]
    if name == "table":
        return [ExperimentRun(Case(size.slots), method) for method in ("ddpg", "exact")]
    if name in ("antennas", "users"):
        values = (8, 16, 32, 64) if name == "antennas" else (2, 4, 6)
        cases = [Case(size.sweep_slots, **{name: value}) for value in values]
        return [ExperimentRun(case, method) for case in cases for method in ["exact", *EVERYDAY]]
    case = Case(size.sweep_slots, ROOMY_ANTENNAS)
    variants: list[tuple[str, Any]] = {  # type: ignore[assignment]
        "recipes": [("decades", 1), ("by_user", False), ("power_only", True)],
        "states": [("state", state) for state in ("local", "local-in", "local-out")],
        "interferers": [("interferers", count) for count in (1, 2, 6)],
        "strategies": [("strategy", strategy) for strategy in ("shared", "single")],
    }[name]
    choices = [(), *((variant,) for variant in variants)]
    runs = [ExperimentRun(case, "exact", choice, seed) for choice in choices for seed in seeds]
    return runs + [ExperimentRun(case, method) for method in baselines]


def solver_of(method: str) -> str:
    """The paper's experiments set WMMSE from one good start beside WMMSE from random ones."""
    return "wmmse-warm" if method == "wmmse" else method
