"""NR throughput on soundings against speed and sounding period. Writes mobility.png and .csv."""

import argparse
from pathlib import Path

import common
from matplotlib.figure import Figure

from ddcbf_simulator.evaluation.plan import EvaluationPlan
from ddcbf_simulator.radio.conditions import Conditions
from ddcbf_trainer.experiments.tables import write_csv

SPEEDS_KMH, PERIODS_MS = [0, 3, 6, 10, 30, 100], [5, 10, 20, 40, 80]
USUAL = {"speed_kmh": 3, "period_ms": 20}
SLOT_MS, SOUNDINGS = 5, 20
LINES = {
    "rzf-perfect": ("RZF, perfect CSI", "k--"),
    "actor": ("agents", "C3o-"),
    "scheduled": ("scheduled RZF", "C0o-"),
    "rzf": ("stock RZF", "ko-"),
}


def measure(drops: int, speed_kmh: int, period_ms: int) -> dict[str, float]:
    period = period_ms // SLOT_MS
    skip = SOUNDINGS * period
    plan = EvaluationPlan(Conditions(soundings=True, sounding_period=period), skip=skip, every=3)
    size = {"drops": drops, "slots": skip + 32, "subbands": 4, "bandwidth_mhz": 5.76}
    path = common.simulated(preset="nr", speed_kmh=speed_kmh, **size)
    result = common.compare(path, list(LINES), plan)
    rates = {name: result[name]["sum_rate"] for name in LINES}
    return {"speed_kmh": speed_kmh, "period_ms": period_ms, **rates}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="a folder")
    parser.add_argument("--drops", type=int, default=2)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure, rows = Figure((10, 3.8), layout="constrained"), {}
    sweeps = [
        ("speed_kmh", SPEEDS_KMH, "speed (km/h)", "sounded every 20 ms"),
        ("period_ms", PERIODS_MS, "sounding period (ms)", "at 3 km/h"),
    ]
    for axes, (key, values, label, title) in zip(figure.subplots(1, 2, sharey=True), sweeps):
        cases = [tuple((USUAL | {key: value}).values()) for value in values]
        rows |= {case: measure(arguments.drops, *case) for case in cases if case not in rows}
        for name, (legend, style) in LINES.items():
            axes.plot(list(map(str, values)), [rows[c][name] for c in cases], style, label=legend)
        axes.set(title=title, xlabel=label)
        axes.grid(alpha=0.3)
    figure.axes[0].set(ylabel="NR throughput (bit/s/Hz)", ylim=(0, None))
    figure.axes[1].legend(loc="lower left")
    figure.savefig(arguments.out / "mobility.png", dpi=90, metadata={"Software": None})
    print(write_csv(arguments.out / "mobility.csv", list(rows.values())).read_text())


if __name__ == "__main__":
    main()
