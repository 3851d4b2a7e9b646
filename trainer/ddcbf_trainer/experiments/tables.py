"""Turns finished runs into the CSV tables that the figures are drawn from."""

import csv
import io
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from ddcbf_agent.support.files import write_whole
from ddcbf_trainer.experiments.jobs import HELD, Workshop
from ddcbf_trainer.experiments.plan import SWEEPS, ExperimentRun

Row = dict[str, Any]

_WINDOW_SLOTS = 200  # of the moving average, as in the paper
_CURVE_POINTS = 50
_PERCENTILES = range(0, 101, 5)


def write_csv(path: Path, rows: list[Row]) -> Path:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow({k: round(v, 4) if isinstance(v, float) else v for k, v in row.items()})
    write_whole(path, text.getvalue())
    return path


def write_tables(name: str, shop: Workshop, runs: list[ExperimentRun], out: Path) -> list[Path]:
    """NAME.csv has a row for each run, and NAME-curves.csv the points of each method's curve."""
    results = write_csv(out / f"{name}.csv", [_result(shop, run) for run in runs])
    if name in SWEEPS:
        return [results]
    seeds_of = defaultdict(list)
    for run in runs:
        seeds_of[run.case.antennas, run.label].append(run)
    curve = _distribution if name == "cdf" else _learning_curve
    points = [
        {"antennas": antennas, "method": label, **point}
        for (antennas, label), seeds in seeds_of.items()
        for point in curve(shop, seeds)
    ]
    return [results, write_csv(out / f"{name}-curves.csv", points)]


def _result(shop: Workshop, run: ExperimentRun) -> Row:
    """The settled sum rate. A sampled method is compared with max-SLNR on its own slots."""
    series, plain = shop.series(run), shop.series(ExperimentRun(run.case, "mslnr"))
    slots = [slot for slot in run.settled if slot in series]
    ratio = sum(series[slot] for slot in slots) / sum(plain[slot] for slot in slots)
    held = (
        sum(shop.series(run, HELD).values()) / sum(plain[slot] for slot in slots)
        if run.learns
        else None
    )
    return {
        "antennas": run.case.antennas,
        "users": run.case.users,
        "seed": run.seed,
        "method": run.label,
        "slots_scored": len(slots),
        "sum_rate": ratio * float(np.mean([plain[slot] for slot in run.settled])),
        "over_mslnr_percent": 100 * (ratio - 1),
        "mean_actions_percent": held and 100 * (held - 1),
    }


def _smoothed(shop: Workshop, run: ExperimentRun, ends: np.ndarray) -> np.ndarray:
    rates = np.array(list(shop.series(run).values()))
    window = min(_WINDOW_SLOTS, run.case.slots // 10)
    return np.array([rates[max(0, end - window) : end].mean() for end in ends])


def _learning_curve(shop: Workshop, seeds: list[ExperimentRun]) -> list[Row]:
    """The mean of the seeds; nothing for a method that ran on a sample of the slots."""
    slots = seeds[0].settled.stop
    if len(shop.series(seeds[0])) < slots:
        return []
    ends = np.linspace(0, slots, min(slots, _CURVE_POINTS) + 1).astype(int)[1:]
    rates = np.mean([_smoothed(shop, run, ends) for run in seeds], axis=0)
    gains = 100 * (rates / _smoothed(shop, ExperimentRun(seeds[0].case, "mslnr"), ends) - 1)
    return [
        {"slot": int(end), "sum_rate": float(rate), "over_mslnr_percent": float(gain)}
        for end, rate, gain in zip(ends, rates, gains)
    ]


def _distribution(shop: Workshop, seeds: list[ExperimentRun]) -> list[Row]:
    """Percentiles of the sum rate, over the settled slots of all seeds."""
    rates = [
        rate for run in seeds for slot, rate in shop.series(run).items() if slot in run.settled
    ]
    return [
        {"percentile": percentile, "sum_rate": float(rate)}
        for percentile, rate in zip(_PERCENTILES, np.percentile(rates, _PERCENTILES))
    ]
