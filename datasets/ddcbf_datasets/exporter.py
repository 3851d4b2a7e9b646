"""Writes a dataset's channels for MATLAB or numpy, with all that an import needs to undo it."""

import json
import math
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from ddcbf_agent.support.errors import require
from ddcbf_agent.support.files import replacing
from ddcbf_agent.support.outputs import FileKind
from ddcbf_agent.support.system import is_private
from ddcbf_datasets.dataset import Dataset

AXES = "drop,slot,subband,bs,user,port,antenna"
DROP_ARRAYS = ("bs_position_m", "unheard_gain", "bs_id", "user_id")  # that have no slot axis
_KEPT = ("error_db", "assumed", "doubts")  # of a header's source
_TEXTS = ("axes", "rate_model", "assumed", "source")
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
    kept = {key: header.source[key] for key in _KEPT if key in header.source}
    content = {
        "channels": np.stack([each.channels() for each in drops]),
        "serving": np.stack([each.serving() for each in drops]) + (kind == ".mat"),
        "axes": AXES.replace("port,", "") if drops[0].ports == 1 else AXES,
        "power_dbm": header.power_dbm,
        "noise_dbm": header.noise_dbm,
        "slot_ms": header.slot_ms,
        "rate_model": header.rate_model,
        "assumed": " ".join(header.assumed),
        "source": json.dumps(kept | {"subband_mhz": header.subband_mhz}),
    }
    for name in (*DROP_ARRAYS, "user_position_m", "rate"):
        if all(name in each for each in drops):
            content[name] = np.stack([each.read(name) for each in drops])
    with replacing(out, is_private(dataset.path)) as partial, partial.open("wb") as file:
        if kind == ".mat":
            scipy.io.savemat(file, content)
        else:
            np.savez(file, **content)


def texts_of_export(path: Path) -> dict[str, str]:
    """Returns the text variables of a file that `export_dataset` wrote, and nothing for another."""
    stored: dict[str, Any] = {}
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            for entry in archive.infolist():
                if (
                    name := entry.filename.removesuffix(".npy")
                ) in _TEXTS and entry.file_size < 1e6:
                    with suppress(ValueError):  # a pickle
                        stored[name] = np.lib.format.read_array(archive.open(entry))
    elif _MATLAB_5.recognises(path):
        wanted = [name for name, _, kind in scipy.io.whosmat(path) if kind == "char"]
        stored = scipy.io.loadmat(path, variable_names=[name for name in wanted if name in _TEXTS])
    texts = {name: "".join(map(str, np.ravel(stored[name]))) for name in _TEXTS if name in stored}
    return texts if texts.get("axes") in (AXES, AXES.replace("port,", "")) else {}


_MATLAB_5 = FileKind.by_start("a MATLAB file", b"MATLAB 5")
EXPORT_FILE = FileKind("an export of ddcbf", texts_of_export)
