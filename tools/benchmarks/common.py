"""What the benchmarks share. Import it first: it sets the thread limits."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import sys
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from ddcbf_agent.support.command import table
from ddcbf_simulator.evaluation.plan import EvaluationPlan
from ddcbf_simulator.evaluation.runner import score_methods
from ddcbf_simulator.evaluation.summary import summarise
from ddcbf_simulator.workers import Workers

SEED = 1  # the shipped actor's data has seeds from 101
DATA = Path(__file__).parents[2] / "out" / "benchmarks"


def simulated(**options: Any) -> Path:
    """A dataset that is kept in out/benchmarks. `options` are those of `ddcbf-sim record`."""
    from ddcbf_simulator.channels.scenario import load_scenario
    from ddcbf_simulator.recording.recorder import record

    scenario = load_scenario(None, seed=SEED, **options)
    DATA.mkdir(parents=True, exist_ok=True)
    path = DATA / f"{zlib.crc32(repr(scenario).encode()):08x}.h5"
    if not path.exists():
        record(path, scenario, workers=Workers(1))
    return path


def chosen(names: Collection[str]) -> list[str]:
    """Those on the command line, or else all."""
    if unknown := set(sys.argv[1:]).difference(names):
        sys.exit(f"error: {min(unknown)!r} is unknown; name some of: {', '.join(names)}")
    return sys.argv[1:] or list(names)


def compare(path: Path, methods: list[str], plan: EvaluationPlan) -> dict[str, dict[str, Any]]:
    scores = score_methods(path, methods, plan, Workers())
    return {name: summarise(drops) for name, drops in scores.items()}


def show(*rows: list[Any]) -> None:
    print(table([[str(cell) for cell in row] for row in rows]), end="\n\n", flush=True)
