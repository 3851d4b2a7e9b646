"""HDF5, and what is built on it: MATLAB v7.3, Octave's -hdf5 and NetCDF-4."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from ddcbf_agent.support.errors import UserError, require
from ddcbf_datasets import layout
from ddcbf_datasets.hdf5 import inside, member, open_file, require_filters, text_attribute
from ddcbf_datasets.sources import quadriga
from ddcbf_datasets.sources.containers import gathered
from ddcbf_datasets.sources.netcdf_file import unpacked
from ddcbf_datasets.sources.variable import (
    Index,
    Variable,
    Variables,
    as_numbers,
    is_complex,
    is_numeric,
    octave_range,
)

_NOT_NUMBERS = {"MATLAB_empty", "MATLAB_object_decode", "MATLAB_sparse", "OCTAVE_EMPTY_MATRIX"}


def read_hdf5(path: Path, stack: ExitStack) -> Variables:
    file = stack.enter_context(open_file(path))
    require(
        text_attribute(file, "format") != layout.FORMAT,
        f"{path} is already a ddcbf dataset; use it as it is",
    )
    if quadriga.is_library_file(file):
        return quadriga.library_links(file)
    walker = _Walker(file)
    variables = walker.members(file, "")
    if walker.outside and not any(variable.is_complex() for variable in variables.values()):
        raise walker.outside
    return variables


class _Walker:
    def __init__(self, file: h5py.File) -> None:
        self._file, self._seen = file, {file.id}
        self.outside: UserError | None = None  # about something that was left out

    def members(self, group: h5py.Group, prefix: str, of_struct: bool = False) -> Variables:
        variables: Variables = {}
        for key in group:
            try:
                # MATLAB's own bookkeeping starts with #, and a soft link may lead nowhere.
                dangling = isinstance(
                    group.get(key, getlink=True), h5py.SoftLink
                ) and not group.get(key)
                if not (key.startswith("#") or dangling):
                    variables |= self._within(prefix + key, member(group, key), of_struct)
            except UserError as error:
                self.outside = error
        return variables

    def _within(self, name: str, node: h5py.HLObject, from_matlab: bool) -> Variables:
        kind = text_attribute(node, "MATLAB_class")
        if "OCTAVE_NEW_FORMAT" in node.attrs:
            kind, node = member(node, "type")[()].decode(), member(node, "value")
        if _NOT_NUMBERS & node.attrs.keys() or kind in ("char", "string", "sq_string"):
            return {}
        if "range" in kind:
            return {name: octave_range(name, *node[()].item()[:3])}
        if isinstance(node, h5py.Dataset) and node.shape is not None and is_numeric(node.dtype):
            scale = text_attribute(node, "CLASS") == "DIMENSION_SCALE"
            return {} if scale else {name: _variable(name, node, from_matlab or bool(kind))}
        if node.id in self._seen:
            return {}
        self._seen.add(node.id)
        if isinstance(node, h5py.Group) and kind == "cell":
            keys = sorted((key for key in node if key != "dims"), key=lambda key: int(key[1:]))
            elements = [self._within(name, member(node, key), True) for key in keys]
            return gathered(member(node, "dims")[()].tolist()[::-1], elements)
        if isinstance(node, h5py.Group):
            return self.members(node, name + ("." if kind else "/"), bool(kind))
        if (
            isinstance(node, h5py.Dataset)
            and h5py.check_ref_dtype(node.dtype)
            and (kind or from_matlab)
        ):
            nodes = (inside(self._file[each], name) for each in node[()].ravel())
            return gathered(node.shape[::-1], [self._within(name, each, True) for each in nodes])
        return {}


def _variable(name: str, array: h5py.Dataset, from_matlab: bool) -> Variable:
    netcdf = "DIMENSION_LIST" in array.attrs or "_NCProperties" in array.file.attrs

    def read(index: Index) -> np.ndarray:
        require_filters(array)
        # MATLAB and Octave are column-major, so HDF5 holds their axes in reverse.
        if from_matlab:
            return as_numbers(np.asarray(array[index[::-1]])).T
        return unpacked(np.asarray(array[index]), array.attrs.get, netcdf)

    shape = array.shape[::-1] if from_matlab else array.shape
    variable = Variable(name, shape, read, lambda: is_complex(array.dtype), from_matlab)
    packed = array.chunks if array.id.get_create_plist().get_nfilters() else ()
    if from_matlab:
        return replace(variable, chunks=packed[::-1])
    return replace(variable, chunks=packed, dimensions=_dimensions(array))


def _dimensions(array: h5py.Dataset) -> tuple[str, ...]:
    """Returns the axes' labels, or the names of their scales, as NetCDF-4 has them."""
    if not {"DIMENSION_LIST", "DIMENSION_LABELS"} & array.attrs.keys():
        return ()
    scales = [(axis[0].name or "").rpartition("/")[2] if len(axis) else "" for axis in array.dims]
    return tuple(axis.label or scale for axis, scale in zip(array.dims, scales))
