"""Sum rate against speed when CSI is one slot old and noisy. Writes mobility.png and .csv."""

import argparse
from pathlib import Path

import common
from matplotlib.figure import Figure

from ddcbf_simulator.evaluation.runner import Plan
from ddcbf_simulator.radio.conditions import Conditions
from ddcbf_trainer.experiments.figures import write_csv

SPEEDS_KMH = [0, 3, 6, 10, 15, 20, 30]
LINES = {
    "perfect": ("max-SLNR, perfect CSI", "k--"),
    "actor": ("agent", "C3o-"),
    "mslnr-predicted": ("max-SLNR, linear prediction", "C0o-"),
    "mslnr": ("max-SLNR, old CSI", "ko-"),
}


def measure(slot_ms: int, speed_kmh: int, drops: int) -> dict[str, float]:
    impaired = Plan(Conditions(csi_age=1, csi_error_db=0), skip=22)
    with common.simulated(drops=drops, slots=26, slot_ms=slot_ms, speed_kmh=speed_kmh) as path:
        result = common.compare(path, list(LINES)[1:], impaired)
        result["perfect"] = common.compare(path, ["mslnr"], Plan(skip=22))["mslnr"]
    rates = {name: result[name]["sum_rate"] for name in LINES}
    return {"slot_ms": slot_ms, "speed_kmh": speed_kmh, **rates}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="a folder")
    parser.add_argument("--drops", type=int, default=4)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure, rows = Figure((10, 3.8), layout="constrained"), []
    for axes, slot_ms in zip(figure.subplots(1, 2, sharey=True), (5, 20)):
        points = [measure(slot_ms, speed_kmh, arguments.drops) for speed_kmh in SPEEDS_KMH]
        for name, (label, style) in LINES.items():
            axes.plot(SPEEDS_KMH, [point[name] for point in points], style, label=label)
        axes.set(title=f"{slot_ms} ms slots", xlabel="speed (km/h)")
        axes.grid(alpha=0.3)
        rows += points
    figure.axes[0].set(ylabel="sum rate (bit/s/Hz)", ylim=(0, None))
    figure.axes[1].legend(loc="center right", bbox_to_anchor=(1, 0.65))
    figure.savefig(arguments.out / "mobility.png", dpi=90, metadata={"Software": None})
    print(write_csv(arguments.out / "mobility.csv", rows).read_text())


if __name__ == "__main__":
    main()
