"""Classic NetCDF, and the conventions that NetCDF-4 shares with it."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from ddcbf_datasets.sources.variable import (
    Index,
    Variable,
    Variables,
    as_numbers,
    is_numeric,
    part_names,
)

# What NetCDF leaves where nothing was written, by type. Bytes have no such value.
_UNWRITTEN = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 2**32 - 1, "i8": 2 - 2**63}
_UNWRITTEN |= {"u8": 2**64 - 2}
_UNWRITTEN_FLOAT = 9.969209968386869e36


def unpacked(
    values: np.ndarray, attribute: Callable[[str], Any], netcdf: bool = True
) -> np.ndarray:
    """Numbers, with scale_factor and add_offset applied, and NaN for missing values."""
    marks = [attribute(name) for name in ("_FillValue", "missing_value")]
    stored = values[names[0]] if (names := part_names(values.dtype)) else values.real
    if stored.dtype.kind == "f" and stored.dtype.itemsize >= 4:
        marks.append(stored.dtype.type(_UNWRITTEN_FLOAT))
    elif netcdf and marks[0] is None:
        marks.append(_UNWRITTEN.get(stored.dtype.str[1:]))
    missing, values = np.zeros(values.shape, bool), as_numbers(values)
    for mark in marks:
        if mark is not None and np.asarray(mark).dtype.kind in "iufc":
            missing |= np.isin(values if np.iscomplexobj(mark) else stored, mark)
    if (scale := attribute("scale_factor")) is not None:
        values = values * float(np.ravel(scale)[0])
    if (offset := attribute("add_offset")) is not None:
        values = values + float(np.ravel(offset)[0])
    return np.where(missing, np.nan, values) if np.any(missing) else values


def read_netcdf(path: Path, stack: ExitStack) -> Variables:
    # scipy warns on closing while variables still refer to the mapping; reads here are copies.
    stack.enter_context(warnings.catch_warnings())
    warnings.filterwarnings("ignore", "Cannot close a netcdf_file")
    file = stack.enter_context(scipy.io.netcdf_file(path, mmap=True))

    def variable(name: str, stored: Any) -> Variable:
        def read(index: Index) -> np.ndarray:
            return unpacked(np.array(stored.data[index]), lambda key: getattr(stored, key, None))

        return Variable(name, stored.shape, read, lambda: False, dimensions=stored.dimensions)

    return {
        name: variable(name, v) for name, v in file.variables.items() if is_numeric(v.data.dtype)
    }
