"""What a comparison found, and how. It is shown in the terminal and on a page."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ddcbf_simulator.evaluation.runner import Plan, Scores


@dataclass(frozen=True)
class Report:
    """`dataset` and `plan` are those that were played; a replayed recording has neither."""

    files: list[Path]
    scores: Scores
    actor: str
    dataset: Path | None = None
    plan: Plan | None = None
    fair_scores: Scores | None = None
    assumed: Sequence[str] = ()
    alternatives: Sequence[Scores] = ()  # under other values of what is not known
