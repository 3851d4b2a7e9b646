"""Writes a dataset from arrays in memory."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ddcbf_agent.support.command import given
from ddcbf_agent.support.errors import require
from ddcbf_agent.support.outputs import claimed
from ddcbf_datasets.dataset import DATASET_FILE
from ddcbf_datasets.importing.importer import Reading, add_drops, arranged
from ddcbf_datasets.importing.stated import Stated
from ddcbf_datasets.layout import SETTINGS, Header
from ddcbf_datasets.sources.variable import Variable
from ddcbf_datasets.writer import create_dataset


def write_dataset(
    path: str | Path,
    channels: ArrayLike,
    axes: str = "slot,bs,user,antenna",
    *,
    serving: ArrayLike | str | None = None,
    power_dbm: float | None = None,
    noise_dbm: float | None = None,
    slot_ms: float | None = None,
    rate_model: str | None = None,
    force: bool = False,
) -> None:
    """Writes `channels`, linear amplitudes with y = Hw, whose `axes` are named as for import.

    `serving` is "strongest", or station indices from 0 as [user], [drop, user] or
    [drop, slot, user]; by default users are listed cell by cell. What is left out gets the default
    of `ddcbf-data import`, and is recorded as assumed. Raises `UserError`.
    """
    path = Path(path)
    variables = {"channels": _in_memory("channels", channels)}
    if not (serving is None or isinstance(serving, str)):
        variables["serving"], serving = _in_memory("serving", serving), "serving:0"
    stated = given(power_dbm=power_dbm, noise_dbm=noise_dbm, slot_ms=slot_ms, rate_model=rate_model)
    header = Header(source={"imported": "arrays"}, assumed=SETTINGS).stating(**stated)
    with claimed(path, DATASET_FILE, force), create_dataset(path, header) as writer:
        how = Reading(axes, "channels", serving, drop_subcarriers="none", offset=0)
        add_drops(writer, arranged(variables, how, []), variables, how, path, Stated())


def _in_memory(name: str, values: ArrayLike) -> Variable:
    array = np.asarray(values)
    require(array.dtype.kind in "iufc", f"{name} must be an array of numbers, not of {array.dtype}")
    return Variable(name, array.shape, array.__getitem__, lambda: array.dtype.kind == "c")
