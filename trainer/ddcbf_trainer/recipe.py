"""The simulated data behind the actor that ships in the package."""

from dataclasses import replace
from pathlib import Path

from ddcbf_simulator.channels.scenario import Scenario, load_scenario
from ddcbf_simulator.recording.recorder import record
from ddcbf_simulator.workers import Workers
from ddcbf_trainer.graph.training import GraphSettings

SETTINGS = GraphSettings(steps=5000, vary=True)
FURTHER = GraphSettings(steps=1200, vary=True, learning_rate=5e-4, seed=1)

_BASE = Scenario(users=8, slots=36)
_NR = load_scenario(None, preset="nr", subbands=4, bandwidth_mhz=5.76, slots=100)

# Training draws a dataset in proportion to its drops. It then varies cells, users, antennas and
# power itself, so one large size is enough here.
SCENARIOS = {
    "uma": replace(_BASE, drops=170, seed=101),
    "uma-indoor": replace(_BASE, drops=50, indoor=0.8, seed=102),
    "umi": replace(_BASE, drops=12, model="umi", indoor=0.5, seed=103),
    "rma": replace(_BASE, drops=10, model="rma", in_car=True, seed=104),
    "uma-still": replace(_BASE, drops=12, speed_kmh=0.5, seed=105),
    "uma-6kmh": replace(_BASE, drops=12, speed_kmh=6, seed=106),
    "uma-12kmh": replace(_BASE, drops=10, speed_kmh=12, seed=107),
    "uma-30kmh": replace(_BASE, drops=10, speed_kmh=30, seed=108),
    "uma-19-cells": Scenario(cells=19, heard=64, slots=36, drops=24, seed=109),
    "nr": replace(_NR, drops=24, seed=111),
    "nr-one-port": replace(_NR, drops=10, ports=1, users=6, seed=112),
    "nr-four-ports": replace(_NR, drops=8, ports=4, antennas="4x8", seed=113),
    "nr-crowded": replace(_NR, drops=12, users=10, indoor=0.3, seed=114),
    "nr-small": replace(_NR, drops=6, antennas="2x4", users=3, model="umi", seed=115),
    "nr-8kmh": replace(_NR, drops=10, speed_kmh=8, seed=116),
    "nr-40kmh": replace(_NR, drops=10, speed_kmh=40, seed=117),
}


def record_training_data(folder: Path, workers: Workers) -> list[Path]:
    """Records those of the datasets that `folder` does not hold yet."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{name}.h5" for name in SCENARIOS]
    for path, scenario in zip(paths, SCENARIOS.values()):
        if not path.exists():
            record(path, scenario, workers=workers)
    return paths
