"""HDF5, and what is built on it: MATLAB v7.3, Octave's -hdf5 and NetCDF-4."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np

from ddcbf_agent.support.errors import require
from ddcbf_datasets import layout
from ddcbf_datasets.hdf5 import member, open_file, text_attribute
from ddcbf_datasets.sources.netcdf_file import unpacked
from ddcbf_datasets.sources.variable import (
    Index,
    Variable,
    Variables,
    as_numbers,
    is_complex,
    is_numeric,
)


def read_hdf5(path: Path, stack: ExitStack) -> Variables:
    file = stack.enter_context(open_file(path))
    require(
        text_attribute(file, "format") != layout.FORMAT,
        f"{path} is already a ddcbf dataset; use it as it is",
    )
    return {variable.name: variable for variable in _walk(file, "", {file.id})}


def _walk(group: h5py.Group, prefix: str, seen: set[object]) -> Iterator[Variable]:
    for key in group:
        if key.startswith("#"):  # MATLAB's own bookkeeping
            continue
        node, name = member(group, key), prefix + key
        from_octave = "OCTAVE_NEW_FORMAT" in node.attrs
        from_matlab = from_octave or "MATLAB_class" in node.attrs
        node = member(node, "value") if from_octave else node
        if isinstance(node, h5py.Group) and node.id not in seen:
            seen.add(node.id)
            yield from _walk(node, name + ("." if from_matlab else "/"), seen)
        elif _holds_numbers(node):
            yield _variable(name, node, from_matlab)


def _holds_numbers(node: h5py.HLObject) -> bool:
    return (
        isinstance(node, h5py.Dataset)
        and node.shape is not None
        and is_numeric(node.dtype)
        and text_attribute(node, "CLASS") != "DIMENSION_SCALE"
    )


def _variable(name: str, array: h5py.Dataset, from_matlab: bool) -> Variable:
    def read(index: Index) -> np.ndarray:
        # MATLAB and Octave are column-major, so HDF5 holds their axes in reverse.
        if from_matlab:
            return as_numbers(np.asarray(array[index[::-1]])).T
        return unpacked(as_numbers(np.asarray(array[index])), array.attrs.get)

    shape = array.shape[::-1] if from_matlab else array.shape
    return Variable(name, shape, read, lambda: is_complex(array.dtype), from_matlab)
