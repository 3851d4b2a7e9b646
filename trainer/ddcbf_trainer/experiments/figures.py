"""Draws an experiment from its CSV tables alone, so that a new look needs no new runs."""

import csv
import io
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ddcbf_agent.support.files import write_whole
from ddcbf_simulator.reports.words import name_of
from ddcbf_trainer.experiments.plan import SWEEPS
from ddcbf_trainer.experiments.tables import Row

# By a run's label: its name in the legend, and its colour.
_LINES = {
    "mslnr": (name_of("mslnr"), "black"),
    "zg": (name_of("zg"), "C5"),
    "fp": (name_of("fp"), "lightgreen"),
    "direct-fp": (name_of("direct-fp"), "C4"),
    "gradient": (name_of("gradient"), "C6"),
    "wmmse": ("WMMSE from max-SLNR", "C2"),
    "wmmse-random": ("WMMSE from a random start", "C7"),
    "wmmse-10ri": ("WMMSE, best of 10 starts", "C8"),
    "wmmse-50ri": ("WMMSE, best of 50 starts", "C9"),
    "actor": ("the shipped actor", "C3"),
    "ddpg": ("the paper's DDPG", "C0"),
    "tuned": ("DDPG with a tuned critic", "c"),
    "exact": ("DDPG with the exact gradient", "C1"),
    "exact decades=1": ("… and the paper's range of weights", "navy"),
    "exact by_user=False": ("… and the paper's state and perceptron", "darkviolet"),
    "exact power_only=True": ("… learning powers only", "teal"),
    "exact state=local": ("… on its own cell's state", "navy"),
    "exact state=local-in": ("… on its own cell and its interferers", "darkviolet"),
    "exact state=local-out": ("… on its own cell and those it disturbs", "teal"),
    "exact strategy=shared": ("… and one actor shared by all stations", "navy"),
    "exact strategy=single": ("… and one central agent", "darkviolet"),
}
_SWEPT = {
    "antennas": "antennas of a station",
    "users": "users a cell",
    "interferers": "interferers that a station attends to (the paper's U)",
}
_USUAL_INTERFERERS = 4
_SUM_RATE = "sum rate (bit/s/Hz)"
_GAIN = "over max-SLNR (%)"


def draw_figure(name: str, folder: Path) -> Path:
    """Writes NAME.png beside the tables that `write_tables` left in `folder`."""
    figure = Figure((12, 7 if name == "convergence" else 4.2), layout="constrained")
    results = _read(folder / f"{name}.csv")
    if name in SWEEPS:
        _sweep(figure, name, results)
    elif name == "cdf":
        _distributions(figure, _read(folder / f"{name}-curves.csv"))
    else:
        _learning_curves(figure, results, _read(folder / f"{name}-curves.csv"))
    entries = {n: line for a in figure.axes for line, n in zip(*a.get_legend_handles_labels())}
    figure.legend(entries.values(), entries, loc="outside right upper")
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=90, metadata={"Software": None})
    write_whole(folder / f"{name}.png", image.getvalue())
    return folder / f"{name}.png"


def _read(path: Path) -> list[Row]:
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def _by(key: str, rows: list[Row]) -> dict[Any, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[row[key]].append(row)
    return groups


def _column(key: str, rows: list[Row]) -> np.ndarray:
    return np.array([float(row[key]) for row in rows])


def _style(label: str) -> dict[str, Any]:
    name, colour = _LINES[label]
    return {"label": name, "color": colour}


def _learning_curves(figure: Figure, results: list[Row], points: list[Row]) -> None:
    """The whole learning curve, and beside it a close view of the gain over max-SLNR."""
    sizes = _by("antennas", results)
    panels = figure.subplots(len(sizes), 2, squeeze=False)
    for (whole, close), (antennas, runs) in zip(panels, sizes.items()):
        curves = _by("method", _by("antennas", points)[antennas])
        seeds_of = _by("method", runs)
        for label, seeds in seeds_of.items():
            for axes, key in ((whole, "sum_rate"), (close, "over_mslnr_percent")):
                if curve := curves.get(label):
                    axes.plot(_column("slot", curve), _column(key, curve), **_style(label))
                else:
                    axes.axhline(_column(key, seeds).mean(), linestyle="--", **_style(label))
        scored = int(seeds_of["mslnr"][0]["slots_scored"])
        close.axvline(int(curves["mslnr"][-1]["slot"]) - scored, color="grey", linewidth=0.8)
        # The paper's DDPG starts far below the rest, and would flatten them.
        bottom = _column("over_mslnr_percent", runs).min() - 1.5
        close.set(title="Learning stops at the grey line", xlabel="slot", ylabel=_GAIN)
        close.set_ylim(bottom, close.dataLim.ymax + 0.5)
        whole.set(title=f"{antennas} antennas", xlabel="slot", ylabel=_SUM_RATE)


def _distributions(figure: Figure, points: list[Row]) -> None:
    sizes = _by("antennas", points)
    for axes, (antennas, rows) in zip(figure.subplots(1, len(sizes)), sizes.items()):
        for label, curve in _by("method", rows).items():
            shares = _column("percentile", curve) / 100
            axes.plot(_column("sum_rate", curve), shares, linewidth=1, **_style(label))
        axes.set(title=f"{antennas} antennas", xlabel=_SUM_RATE, ylabel="share of slots below")


def _sweep(figure: Figure, name: str, results: list[Row]) -> None:
    placed = []
    for row in results:
        method, _, count = row["method"].partition(" interferers=")
        place = row.get(name, count or _USUAL_INTERFERERS)
        placed.append(row | {"method": method, "place": int(place)})
    for axes, key in zip(figure.subplots(1, 2), ("sum_rate", "over_mslnr_percent")):
        for method, rows in _by("method", placed).items():
            _sweep_line(axes, key, method, rows)
        axes.set(xlabel=_SWEPT[name], xticks=sorted(_by("place", placed)))
        axes.set(ylabel=_SUM_RATE if key == "sum_rate" else _GAIN)


def _sweep_line(axes: Axes, key: str, method: str, rows: list[Row]) -> None:
    """The mean of the seeds at each place; level for a method that the sweep does not change."""
    line = sorted(
        (place, _column(key, seeds).mean()) for place, seeds in _by("place", rows).items()
    )
    if len(line) == 1:
        axes.axhline(line[0][1], linestyle="--", **_style(method))
    else:
        axes.plot(*zip(*line), marker="o", **_style(method))
