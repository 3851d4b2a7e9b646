"""What the benchmarks share. Import it first: it sets the thread limits."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ddcbf_agent.support.command import table
from ddcbf_simulator.evaluation.runner import Plan, score_methods
from ddcbf_simulator.evaluation.scores import summarise
from ddcbf_simulator.workers import Workers

SEED = 1  # the shipped actor's data has seeds from 101


@contextmanager
def simulated(**options: Any) -> Iterator[Path]:
    """A temporary dataset; `options` are those of `ddcbf-sim record`."""
    from ddcbf_simulator.channels.scenario import load_scenario
    from ddcbf_simulator.recording.recorder import record

    with tempfile.TemporaryDirectory() as folder:
        record(
            Path(folder, "data.h5"), load_scenario(None, seed=SEED, **options), workers=Workers(1)
        )
        yield Path(folder, "data.h5")


def compare(path: Path, methods: list[str], plan: Plan) -> dict[str, dict[str, Any]]:
    scores = score_methods(path, methods, plan, Workers(1))
    return {name: summarise(drops) for name, drops in scores.items()}


def show(*rows: list[Any]) -> None:
    print(table([[str(cell) for cell in row] for row in rows]), end="\n\n", flush=True)
