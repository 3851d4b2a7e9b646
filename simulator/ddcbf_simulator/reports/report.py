"""What a comparison found, and how. It is shown in the terminal and on a page."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ddcbf_agent import Actor
from ddcbf_simulator.evaluation.plan import EvaluationPlan
from ddcbf_simulator.evaluation.scores import Scores


@dataclass(frozen=True)
class Report:
    """`dataset` and `plan` are those that were played; a replayed recording has neither."""

    files: list[Path]
    scores: Scores
    actor: Actor | None  # None for daemons that were already running
    dataset: Path | None = None
    plan: EvaluationPlan | None = None
    fair_scores: Scores | None = None
    assumed: Sequence[str] = ()
    alternatives: Sequence[Scores] = ()  # under other values of what is not known
    by_load: dict[float, Scores] = field(default_factory=dict)  # `scores` are those of the plan's
