"""Tells a file's format by its content."""

import zipfile
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path, PurePath

import h5py

from ddcbf_agent.support.errors import UserError, require
from ddcbf_agent.support.files import require_file
from ddcbf_agent.support.toml_file import text_encoding
from ddcbf_datasets.hdf5 import reading
from ddcbf_datasets.sources import csv_file
from ddcbf_datasets.sources.hdf5_file import read_hdf5
from ddcbf_datasets.sources.matlab_file import read_matlab
from ddcbf_datasets.sources.netcdf_file import read_netcdf
from ddcbf_datasets.sources.numpy_file import read_npy, read_npz
from ddcbf_datasets.sources.octave_text import read_octave_text
from ddcbf_datasets.sources.torch_file import is_torch, read_torch
from ddcbf_datasets.sources.variable import Variables

_REFUSED = {
    b"Octave-1-": "is in Octave's binary format; save it with -v7 or -hdf5",
    b"\x1f\x8b": "is compressed with gzip; unpack it first",
    b"CDF\x05": "is NetCDF CDF-5; convert it with `nccopy -k nc4`",
    b"\x80": "looks like a pickle, which is never loaded; use numpy.save or a recent torch.save",
}


def refuse_zarr(path: Path, members: Iterable[str]) -> None:
    """Raises `UserError` if these files, of a folder or an archive, are those of a Zarr store."""
    require(
        {".zarray", ".zgroup", "zarr.json"}.isdisjoint(PurePath(it).name for it in members),
        f"{path} is a Zarr store, which is not read; save its array with numpy.save, or with "
        "xarray's to_netcdf",
    )


def open_source(path: Path, stack: ExitStack) -> Variables:
    """The numeric arrays of a file, which stays open until `stack` closes."""
    require_file(path, "source")
    with path.open("rb") as file:
        start = file.read(4096)
    refuse_zarr(path, [path.name])
    require(path.suffix.lower() != ".sigmf", f"{path} is a SigMF archive; unpack it with tar first")
    with reading(path):
        if h5py.is_hdf5(path) or start.startswith(b"MATLAB 7.3"):
            return read_hdf5(path, stack)
        if start.startswith(b"\x93NUMPY"):
            return read_npy(path, stack)
        if start.startswith(b"PK"):
            with zipfile.ZipFile(path) as archive:
                refuse_zarr(path, archive.namelist())
            return (read_torch if is_torch(path) else read_npz)(path, stack)
        if start.startswith((b"CDF\x01", b"CDF\x02")):
            return read_netcdf(path, stack)
        if start[124:128] in (b"\x00\x01IM", b"\x01\x00MI") or start.startswith(b"MATLAB 5"):
            return read_matlab(path)
        if "# name: " in start.decode(text_encoding(start), errors="replace"):
            return read_octave_text(path)
        if start and path.suffix.lower() in csv_file.SUFFIXES:
            return csv_file.read_csv(path, stack)
    for magic, reason in _REFUSED.items():
        if start.startswith(magic):
            raise UserError(f"{path} {reason}")
    raise UserError(
        f"{path} is {'in no known format' if start else 'empty'}; "
        "give a MATLAB, Octave, HDF5, NetCDF, numpy, torch or .csv file, or --raw for bare samples"
    )
