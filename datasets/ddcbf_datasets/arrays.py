"""Writes a dataset from arrays in memory."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ddcbf_agent.support.errors import require
from ddcbf_agent.support.outputs import claimed
from ddcbf_agent.support.units import NOISE_DBM, POWER_DBM
from ddcbf_datasets.importer import Reading, add_drops, arranged
from ddcbf_datasets.layout import SLOT_MS, Header
from ddcbf_datasets.sources.variable import Variable
from ddcbf_datasets.writer import create_dataset


def write_dataset(
    path: str | Path,
    channels: ArrayLike,
    axes: str = "slot,bs,user,antenna",
    *,
    serving: ArrayLike | str | None = None,
    power_dbm: float = POWER_DBM,
    noise_dbm: float = NOISE_DBM,
    slot_ms: float = SLOT_MS,
    rate_model: str = "shannon",
    force: bool = False,
) -> None:
    """Writes `channels`, linear amplitudes with y = Hw, whose `axes` are named as for import.

    `serving` is "strongest", or station indices from 0 as [user], [drop, user] or
    [drop, slot, user]; by default users are listed cell by cell. Raises `UserError`.
    """
    path = Path(path)
    variables = {"channels": _in_memory("channels", channels)}
    if not (serving is None or isinstance(serving, str)):
        variables["serving"], serving = _in_memory("serving", serving), "serving:0"
    header = Header(power_dbm, noise_dbm, slot_ms, {"imported": "arrays"}, rate_model)
    with claimed(path, force), create_dataset(path, header) as writer:
        how = Reading(axes, "channels", serving)
        add_drops(writer, arranged(variables, how, []), variables, header, how, path)


def _in_memory(name: str, values: ArrayLike) -> Variable:
    array = np.asarray(values)
    require(array.dtype.kind in "iufc", f"{name} must be an array of numbers, not of {array.dtype}")
    return Variable(name, array.shape, array.__getitem__, lambda: array.dtype.kind == "c")
