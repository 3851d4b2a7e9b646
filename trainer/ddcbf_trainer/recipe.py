"""The simulated data behind the actor that ships in the package."""

from dataclasses import replace
from pathlib import Path

from ddcbf_simulator.channels.scenario import Scenario
from ddcbf_simulator.recording.recorder import record
from ddcbf_simulator.workers import Workers
from ddcbf_trainer.graph.training import GraphSettings

SETTINGS = GraphSettings(steps=5000, vary=True)

_BASE = Scenario(users=8, slots=36)

# Training draws a dataset in proportion to its drops. It then varies cells, users, antennas and
# power itself, so one large size is enough here.
SCENARIOS = {
    "uma": replace(_BASE, drops=170, seed=101),
    "uma-indoor": replace(_BASE, drops=50, indoor=0.8, seed=102),
    "umi": replace(_BASE, drops=12, model="umi", indoor=0.5, seed=103),
    "rma": replace(_BASE, drops=10, model="rma", seed=104),
    "uma-still": replace(_BASE, drops=12, speed_kmh=0.5, seed=105),
    "uma-6kmh": replace(_BASE, drops=12, speed_kmh=6, seed=106),
    "uma-12kmh": replace(_BASE, drops=10, speed_kmh=12, seed=107),
    "uma-30kmh": replace(_BASE, drops=10, speed_kmh=30, seed=108),
    "uma-19-cells": Scenario(cells=19, heard=64, slots=36, drops=24, seed=109),
}


def record_training_data(folder: Path, workers: Workers) -> list[Path]:
    """Records those of the datasets that `folder` does not hold yet."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{name}.h5" for name in SCENARIOS]
    for path, scenario in zip(paths, SCENARIOS.values()):
        if not path.exists():
            record(path, scenario, workers=workers)
    return paths
