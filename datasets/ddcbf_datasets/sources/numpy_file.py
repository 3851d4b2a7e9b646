"""numpy's .npy and .npz. Object arrays are pickles, and are never loaded."""

import functools
import math
import mmap
import struct
import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from ddcbf_agent.support.errors import require
from ddcbf_datasets.layout import BLOCK_BYTES
from ddcbf_datasets.sources.variable import (
    Index,
    Variable,
    Variables,
    as_numbers,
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


def _map(path: Path, stack: ExitStack) -> mmap.mmap:
    return mmap.mmap(stack.enter_context(path.open("rb")).fileno(), 0, access=mmap.ACCESS_READ)


def read_npy(path: Path, stack: ExitStack) -> Variables:
    with path.open("rb") as file:
        header = _read_header(file, path.stat().st_size)
    require(
        is_numeric(header.dtype),
        f"{path} holds {header.dtype} and not numbers (pickles are never loaded); "
        "save a complex array with numpy.save",
    )
    return {"array": _mapped("array", _map(path, stack), 0, header)}


def read_npz(path: Path, stack: ExitStack) -> Variables:
    archive, mapping = stack.enter_context(zipfile.ZipFile(path)), _map(path, stack)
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
            while file.read(BLOCK_BYTES):  # reaching the end checks the CRC
                pass
        # A member's data follows a 30-byte header, which ends with the sizes of two more fields.
        start = entry.header_offset + 30
        start += sum(struct.unpack_from("<HH", mapping, start - 4))
        variables[name] = _mapped(name, mapping, start, header)
    return variables


def _inflate(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(entry) as file:
        return np.asarray(np.lib.format.read_array(file, allow_pickle=False))


def _mapped(name: str, mapping: mmap.mmap, start: int, header: _Header) -> Variable:
    order = -1 if header.fortran_order else 1
    stored = np.ndarray(header.shape[::order], header.dtype, mapping, start + header.size)

    def copy(source: np.ndarray, target: np.ndarray) -> None:
        """Touched pages count as memory, so a part that spans the file is copied in pieces."""
        spans = [(size - 1) * stride for size, stride in zip(source.shape, source.strides)]
        if sum(spans) > BLOCK_BYTES:
            axis = int(np.argmax(spans))
            for halves in zip(np.array_split(source, 2, axis), np.array_split(target, 2, axis)):
                copy(*halves)
        else:
            target[...] = source
            mapping.madvise(mmap.MADV_DONTNEED)

    def read(index: Index) -> np.ndarray:
        part = stored[index[::order] or ...]
        values = np.empty(part.shape, part.dtype)
        copy(part, values)
        return as_numbers(values.T if header.fortran_order else values)

    return Variable(name, header.shape, read, lambda: is_complex(header.dtype))
