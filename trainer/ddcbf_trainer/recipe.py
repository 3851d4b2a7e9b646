"""The simulated data and the settings behind the actor that ships in the package."""

from dataclasses import replace
from pathlib import Path

from ddcbf_simulator.channels.scenario import Scenario, load_scenario
from ddcbf_simulator.recording.recorder import record
from ddcbf_simulator.workers import Workers
from ddcbf_trainer.runs.run import Settings

_SITES = Scenario(users=8, slots=36)
_NR = load_scenario(None, preset="nr", slots=240)
_CROWDED = replace(_NR, users=8, slots=80)
_FADING = load_scenario(None, model="rayleigh", antennas="16", drops=300)

# Training draws a dataset in proportion to its drops. It then varies cells, users, ports, antennas,
# gains and the radio itself, so one large size of each kind is enough here.
_RAYLEIGH = {
    "rayleigh": replace(_FADING, cells=16, users=8, ports=4, seed=141),
    "rayleigh-cells": replace(
        _FADING,
        cells=19,
        wrap_around=False,
        users=4,
        ports=2,
        seed=142,
        path_loss_exponent=3.76,
        shadowing_db=8,
        snr_db=30,
    ),
}
_STEERING = {
    "uma": replace(_SITES, drops=170, seed=101),
    "uma-indoor": replace(_SITES, drops=50, indoor=0.8, seed=102),
    "umi": replace(_SITES, drops=12, model="umi", indoor=0.5, seed=103),
    "rma": replace(_SITES, drops=10, model="rma", in_car=True, seed=104),
    "uma-still": replace(_SITES, drops=12, speed_kmh=0.5, seed=105),
    "uma-6kmh": replace(_SITES, drops=12, speed_kmh=6, seed=106),
    "uma-12kmh": replace(_SITES, drops=10, speed_kmh=12, seed=107),
    "uma-30kmh": replace(_SITES, drops=10, speed_kmh=30, seed=108),
    "uma-19-cells": Scenario(cells=19, heard=64, slots=36, drops=24, seed=109),
}

_PREDICTOR = {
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
_CORRECTOR = {
    "rayleigh-large": replace(_FADING, users=32, ports=2, antennas="64", drops=60, seed=143),
    "sectors": replace(_CROWDED, slots=140, drops=64, seed=131),
    "sectors-umi": replace(_CROWDED, drops=12, model="umi", indoor=0.5, antennas="16", seed=132),
    "sectors-fast": replace(_CROWDED, users=6, drops=10, speed_kmh=25, seed=133),
    "sectors-large": replace(
        _CROWDED, users=6, drops=8, antennas="64", ports=4, subbands=4, seed=134
    ),
    "sectors-small": replace(
        _CROWDED,
        users=6,
        drops=30,
        antennas="8",
        speed_kmh=10,
        subbands=2,
        bandwidth_mhz=2.88,
        seed=137,
    ),
    "sectors-small-fast": replace(
        _CROWDED, users=5, drops=40, model="umi", antennas="8", ports=1, speed_kmh=40, seed=138
    ),
    "sites-large": replace(_SITES, users=4, drops=12, seed=139),
    "sites": replace(_SITES, users=6, antennas="16", drops=36, seed=135),
    "sites-indoor": replace(_SITES, users=6, antennas="32", drops=16, indoor=0.8, seed=136),
}
# By network, in the order of their training.
SCENARIOS = {
    "steering": _STEERING,
    "predictor": _PREDICTOR,
    "corrector": _CORRECTOR | _RAYLEIGH,
}
SETTINGS = {
    "steering": Settings(steps=8000, vary=True),
    "predictor": Settings(steps=8000, vary=True),
    "corrector": Settings(steps=1000, vary=True),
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
