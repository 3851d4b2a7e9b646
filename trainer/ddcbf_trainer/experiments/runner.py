"""Runs experiments, and writes each as a figure and a CSV file."""

from collections.abc import Sequence
from pathlib import Path

from ddcbf_simulator.workers import Workers
from ddcbf_trainer.experiments.jobs import Workshop
from ddcbf_trainer.experiments.plan import NAMES, ExperimentRun, Size, runs_of
from ddcbf_trainer.experiments.tables import write_tables


def run_experiments(
    names: Sequence[str], out: Path, size: Size, bfloat16: bool, workers: Workers
) -> list[Path]:
    plans = {name.lower(): runs_of(name.lower(), size) for name in names or NAMES}
    shop = Workshop((out / "work").absolute(), size, bfloat16)
    shop.folder.mkdir(parents=True, exist_ok=True)
    runs = list(dict.fromkeys(run for plan in plans.values() for run in plan))
    missing = sorted((run for run in runs if not shop.path(run).exists()), key=_order)
    workers.map(
        shop.record, [(case,) for case in dict.fromkeys(r.case for r in missing)], "channels"
    )
    workers.map(shop.compute, [(run,) for run in missing], "runs")

    from ddcbf_trainer.experiments.costs import write_cost_table
    from ddcbf_trainer.experiments.figures import draw_figure

    written = []
    for name, plan in plans.items():
        if name == "table":
            written += write_cost_table(shop, plan, out)
        else:
            tables = write_tables(name, shop, plan, out)
            written += [draw_figure(name, out), *tables]
    return written


def _order(run: ExperimentRun) -> tuple[int, bool, int]:
    """A seed at a time, so that a part of the results is of use, and in it long runs first."""
    return run.seed, run.method != "ddpg", -run.case.slots
