"""The simulated data and the settings behind the actor that ships in the package."""

from dataclasses import replace
from pathlib import Path

from ddcbf_simulator.channels.scenario import Scenario, load_scenario
from ddcbf_simulator.recording.recorder import record
from ddcbf_simulator.workers import Workers
from ddcbf_trainer.runs.run import Settings

GRAPH = Settings(steps=5000, vary=True)
PREDICTOR = Settings(steps=8000, vary=True)

# Training draws a dataset in proportion to its drops. It then varies cells, users, antennas and
# power itself, so one large size is enough here.
_BASE = Scenario(users=8, slots=36)
GRAPH_SCENARIOS = {
    "uma": replace(_BASE, drops=170, seed=101),
    "uma-indoor": replace(_BASE, drops=50, indoor=0.8, seed=102),
    "umi": replace(_BASE, drops=12, model="umi", indoor=0.5, seed=103),
    "rma": replace(_BASE, drops=10, model="rma", in_car=True, seed=104),
    "uma-still": replace(_BASE, drops=12, speed_kmh=0.5, seed=105),
    "uma-6kmh": replace(_BASE, drops=12, speed_kmh=6, seed=106),
    "uma-12kmh": replace(_BASE, drops=10, speed_kmh=12, seed=107),
    "uma-30kmh": replace(_BASE, drops=10, speed_kmh=30, seed=108),
    "uma-19-cells": Scenario(cells=19, heard=64, slots=36, drops=24, seed=109),
}

# Here it varies the radio, the SNR and the sounding period, from 3 to 8 slots.
_NR = load_scenario(None, preset="nr", slots=240)
PREDICTOR_SCENARIOS = {
    "nr": replace(_NR, drops=10, seed=121),
    "nr-sparse": replace(_NR, drops=30, slot_ms=10, seed=122),
    "nr-umi": replace(_NR, drops=5, slot_ms=7, model="umi", indoor=0.3, antennas="2x4", seed=123),
    "nr-wide": replace(
        _NR, drops=4, slot_ms=7, subbands=24, bandwidth_mhz=34.56, users=3, seed=124
    ),
    "nr-10kmh": replace(_NR, drops=3, speed_kmh=10, seed=125),
    "nr-40kmh": replace(_NR, drops=3, speed_kmh=40, slots=120, seed=126),
    "uma-narrow": Scenario(cells=3, antennas="4x8", slots=72, drops=5, slot_ms=15, seed=127),
}


def record_training_data(
    folder: Path, scenarios: dict[str, Scenario], workers: Workers
) -> list[Path]:
    """Records those of the datasets that `folder` does not hold yet."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{name}.h5" for name in scenarios]
    for path, scenario in zip(paths, scenarios.values()):
        if not path.exists():
            record(path, scenario, workers=workers)
    return paths
