"""Turns finished runs into a figure, and the figure's numbers into CSV."""

import csv
import io
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ddcbf_agent.support.files import write_whole
from ddcbf_trainer.experiments.jobs import HELD, Workshop
from ddcbf_trainer.experiments.plan import Run

Row = dict[str, Any]

_WINDOW_SLOTS = 200  # of the moving average, as in the paper
_CURVE_POINTS = 50
_PERCENTILES = range(0, 101, 5)
_COLOURS = {
    "mslnr": "black",
    "actor": "C3",
    "wmmse": "C2",
    "ddpg": "C0",
    "tuned": "c",
    "exact": "C1",
    "zg": "C5",
    "wmmse-random": "C7",
    "fp": "lightgreen",
    "direct-fp": "C4",
    "gradient": "C6",
    "wmmse-10ri": "C8",
    "wmmse-50ri": "C9",
}
_VARIANT_COLOURS = ["navy", "darkviolet", "teal"]


def write_csv(path: Path, rows: list[Row]) -> Path:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow({k: round(v, 4) if isinstance(v, float) else v for k, v in row.items()})
    write_whole(path, text.getvalue())
    return path


def write_figure(name: str, shop: Workshop, runs: list[Run], out: Path) -> list[Path]:
    figure = Figure((11, 7 if name == "convergence" else 4.2), layout="constrained")
    results, written = [_result(shop, run) for run in runs], []
    if name in ("antennas", "users", "interferers"):
        _sweep(figure, name, runs, results)
    else:
        points = (_cdfs if name == "cdf" else _curves)(figure, shop, runs)
        written.append(write_csv(out / f"{name}-curves.csv", points))
    entries = {n: line for a in figure.axes for line, n in zip(*a.get_legend_handles_labels())}
    figure.legend(entries.values(), entries, loc="outside right upper")
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=90, metadata={"Software": None})
    write_whole(out / f"{name}.png", image.getvalue())
    return [out / f"{name}.png", write_csv(out / f"{name}.csv", results), *written]


def _result(shop: Workshop, run: Run) -> Row:
    """The settled sum rate. A sampled method is compared with max-SLNR on its own slots."""
    series, plain = shop.series(run), shop.series(Run(run.case, "mslnr"))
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


def _groups(runs: list[Run]) -> dict[int, dict[str, list[Run]]]:
    """By antennas, then by label; a list holds the seeds."""
    groups: dict[int, dict[str, list[Run]]] = defaultdict(lambda: defaultdict(list))
    for run in runs:
        groups[run.case.antennas][run.label].append(run)
    return groups


def _colours(runs: list[Run]) -> dict[str, str]:
    variants = dict.fromkeys(run.label for run in runs if run.label not in _COLOURS)
    return _COLOURS | dict(zip(variants, _VARIANT_COLOURS))


def _smoothed(shop: Workshop, run: Run, ends: np.ndarray) -> np.ndarray:
    rates = np.array(list(shop.series(run).values()))
    window = min(_WINDOW_SLOTS, run.case.slots // 10)
    return np.array([rates[max(0, end - window) : end].mean() for end in ends])


def _curves(figure: Figure, shop: Workshop, runs: list[Run]) -> list[Row]:
    """The whole learning curve, and beside it a close view of the gain over max-SLNR."""
    groups, colours, points = _groups(runs), _colours(runs), []
    for (whole, close), (antennas, by_label) in zip(
        figure.subplots(len(groups), 2, squeeze=False), groups.items()
    ):
        slots = by_label["mslnr"][0].settled.stop
        ends, finals = np.linspace(0, slots, min(slots, _CURVE_POINTS) + 1).astype(int)[1:], [0.0]
        for label, seeds in by_label.items():
            style: dict[str, Any] = {"color": colours[label], "label": label}
            plain = np.array([_smoothed(shop, Run(run.case, "mslnr"), ends) for run in seeds])
            results = [_result(shop, run) for run in seeds]
            finals.append(float(np.mean([result["over_mslnr_percent"] for result in results])))
            if len(shop.series(seeds[0])) < slots:
                whole.axhline(np.mean([r["sum_rate"] for r in results]), linestyle="--", **style)
                close.axhline(finals[-1], linestyle="--", **style)
                continue
            rates = np.array([_smoothed(shop, run, ends) for run in seeds])
            gain = 100 * (rates / plain - 1)
            whole.plot(ends, rates.mean(0), **style)
            close.plot(ends, gain.mean(0), **style)
            close.fill_between(ends, gain.min(0), gain.max(0), color=colours[label], alpha=0.12)
            points += [
                {
                    "antennas": antennas,
                    "method": label,
                    "slot": int(end),
                    "sum_rate": float(rate),
                    "over_mslnr_percent": float(percent),
                }
                for end, rate, percent in zip(ends, rates.mean(0), gain.mean(0))
            ]
        whole.set(title=f"{antennas} antennas", xlabel="slot", ylabel="sum rate (bit/s/Hz)")
        close.axvline(by_label["mslnr"][0].slots, color="grey", linewidth=0.8)
        close.set(
            title="Learning stops at the grey line",
            xlabel="slot",
            ylabel="over max-SLNR (%)",
            ylim=(min(finals) - 1.5, max(finals) + 1),
        )
    return points


def _cdfs(figure: Figure, shop: Workshop, runs: list[Run]) -> list[Row]:
    groups, colours, points = _groups(runs), _colours(runs), []
    for axes, (antennas, by_label) in zip(figure.subplots(1, len(groups)), groups.items()):
        for label, seeds in by_label.items():
            rates = [
                rate
                for run in seeds
                for slot, rate in shop.series(run).items()
                if slot in run.settled
            ]
            width = 1.5 if len(rates) > 100 else 0.7
            axes.ecdf(rates, color=colours[label], label=label, linewidth=width)
            points += [
                {"antennas": antennas, "method": label, "percentile": p, "sum_rate": float(rate)}
                for p, rate in zip(_PERCENTILES, np.percentile(rates, _PERCENTILES))
            ]
        axes.set(
            title=f"{antennas} antennas", xlabel="sum rate (bit/s/Hz)", ylabel="share of slots"
        )
    return points


def _sweep(figure: Figure, name: str, runs: list[Run], results: list[Row]) -> None:
    def position(run: Run) -> int:
        return int(
            dict(run.choices).get(name, 4) if name == "interferers" else getattr(run.case, name)
        )

    def draw(axes: Axes, column: str) -> None:
        for method in dict.fromkeys(run.method for run in runs):
            seeds = defaultdict(list)
            for run, row in zip(runs, results):
                if run.method == method:
                    seeds[position(run)].append(row[column])
            line = sorted((place, float(np.mean(values))) for place, values in seeds.items())
            if len(line) == 1:
                axes.axhline(line[0][1], linestyle="--", color=_COLOURS[method], label=method)
            else:
                axes.plot(*zip(*line), marker="o", color=_COLOURS[method], label=method)
        labels = {"antennas": "antennas", "users": "users a cell", "interferers": "U"}
        axes.set(xlabel=labels[name], xticks=sorted(set(map(position, runs))))

    rates, gains = figure.subplots(1, 2)
    draw(rates, "sum_rate")
    draw(gains, "over_mslnr_percent")
    rates.set(title="Sum rate", ylabel="bit/s/Hz")
    gains.set(title="Over max-SLNR", ylabel="%")
