"""Writes a dataset's channels for MATLAB or numpy."""

import math
from pathlib import Path

import numpy as np
import scipy.io

from ddcbf_agent.support.errors import require
from ddcbf_agent.support.files import replacing
from ddcbf_datasets.dataset import Dataset

AXES = "drop,slot,subband,bs,user,port,antenna"
_MAX_BYTES = 2**31 - 1024  # of one variable in a MAT v5 file


def export_dataset(dataset: Dataset, out: Path, drop: int | None) -> None:
    """Stations count from 1 in a .mat file and from 0 in a .npz file."""
    kind = out.suffix.lower()
    require(
        kind in (".mat", ".npz"), f"cannot tell a format from {out.name}; end it in .mat or .npz"
    )
    require(drop is None or drop < len(dataset), f"--drop must be 0 to {len(dataset) - 1}")
    drops = list(dataset) if drop is None else [dataset[drop]]
    shapes = {(d.slots, d.subbands, d.stations, d.users, d.ports, d.antennas) for d in drops}
    require(len(shapes) == 1, "the drops differ in size; export one at a time with --drop")
    require(
        8 * len(drops) * math.prod(shapes.pop()) <= _MAX_BYTES,
        "the channels exceed the export limit of 2 GiB; use --drop, or read the HDF5 file itself",
    )
    header = dataset.header
    content = {
        "channels": np.stack([each.channels() for each in drops]),
        "serving": np.stack([each.serving() for each in drops]) + (kind == ".mat"),
        "axes": AXES.replace("port,", "") if drops[0].ports == 1 else AXES,
        "power_dbm": header.power_dbm,
        "noise_dbm": header.noise_dbm,
        "slot_ms": header.slot_ms,
    }
    for name in ("bs_position_m", "user_position_m", "unheard_gain", "rate"):
        if all(name in each for each in drops):
            content[name] = np.stack([each.read(name) for each in drops])
    with replacing(out) as partial, partial.open("wb") as file:
        if kind == ".mat":
            scipy.io.savemat(file, content)
        else:
            np.savez(file, **content)
