"""What a comparison found, and how. It is shown in the terminal and on a page."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ddcbf_simulator.evaluation.agents import Agent
from ddcbf_simulator.evaluation.plan import EvaluationPlan
from ddcbf_simulator.evaluation.scores import Scores
from ddcbf_simulator.evaluation.sweep import Sweep


@dataclass(frozen=True)
class Report:
    """`dataset` and `plan` are those that were played; a replayed recording has neither."""

    files: list[Path]
    scores: Scores
    agents: dict[str, Agent] | None  # by row; None for daemons that were already running
    dataset: Path | None = None
    plan: EvaluationPlan | None = None
    fair_scores: Scores | None = None
    assumed: Sequence[str] = ()
    alternatives: Sequence[Scores] = ()  # under other values of what is not known
    sweep: Sweep | None = None  # with the values that the user has asked for
    swept: dict[float, Scores] = field(default_factory=dict)  # at those, and at any for a picture
    detailed: float = 0.0  # the value that `scores` and `plan` are for

    @property
    def load_mbps(self) -> float | None:
        return self.plan.load_mbps if self.plan else None

    @property
    def part(self) -> str:
        """What each of a method's scores is of."""
        return "drop" if self.dataset else "batch"
