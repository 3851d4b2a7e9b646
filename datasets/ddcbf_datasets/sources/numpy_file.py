"""numpy's .npy and .npz. Object arrays are pickles, and are never loaded."""

import functools
import math
import mmap
import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from ddcbf_agent.support.errors import require
from ddcbf_datasets.sources.mapped import checked_start, map_file, mapped
from ddcbf_datasets.sources.variable import (
    Variable,
    Variables,
    is_complex,
    is_numeric,
    loaded,
)


class _Header(NamedTuple):
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype
    size: int  # of the header itself


def _read_header(file: IO[bytes], file_bytes: int) -> _Header:
    formats = np.lib.format
    first_version = formats.read_magic(file) == (1, 0)
    read = formats.read_array_header_1_0 if first_version else formats.read_array_header_2_0
    header = _Header(*read(file), file.tell())
    needed = header.size + math.prod(header.shape) * header.dtype.itemsize
    if is_numeric(header.dtype) and needed > file_bytes:
        raise ValueError(f"it declares {needed:,} bytes and has {file_bytes:,}")
    return header


def read_npy(path: Path, stack: ExitStack) -> Variables:
    with path.open("rb") as file:
        header = _read_header(file, path.stat().st_size)
    require(
        is_numeric(header.dtype),
        f"{path} holds {header.dtype} and not numbers (pickles are never loaded); "
        "save a complex array with numpy.save",
    )
    return {"array": _mapped("array", map_file(path, stack), 0, header)}


def read_npz(path: Path, stack: ExitStack) -> Variables:
    archive, mapping = stack.enter_context(zipfile.ZipFile(path)), map_file(path, stack)
    entries = [entry for entry in archive.infolist() if entry.filename.endswith(".npy")]
    require(entries, f"{path} is a zip archive without numpy arrays; save them with numpy.savez")
    variables = {}
    for entry in entries:
        name = entry.filename.removesuffix(".npy")
        with archive.open(entry) as file:
            if not is_numeric((header := _read_header(file, entry.file_size)).dtype):
                continue
            if entry.compress_type != zipfile.ZIP_STORED:
                load = functools.partial(_inflate, archive, entry)
                variables[name] = loaded(name, header.shape, load, is_complex(header.dtype))
                continue
        variables[name] = _mapped(name, mapping, checked_start(archive, entry, mapping), header)
    return variables


def _inflate(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(entry) as file:
        return np.asarray(np.lib.format.read_array(file, allow_pickle=False))


def _mapped(name: str, mapping: mmap.mmap, start: int, header: _Header) -> Variable:
    place = mapping, start + header.size, None
    stored = np.ndarray(header.shape, header.dtype, *place, "F" if header.fortran_order else "C")
    return mapped(name, stored, mapping)
