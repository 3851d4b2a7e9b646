"""MATLAB v5 to v7, which Octave writes too."""

import functools
import io
import os
import struct
import zlib
from pathlib import Path

import numpy as np
import scipy.io

from ddcbf_datasets.sources.containers import gathered
from ddcbf_datasets.sources.variable import Variables, loaded, require_loadable

_COMPRESSED, _COMPLEX = 15, 0x800
_CONTAINERS, _NUMBERS = (1, 2), range(6, 16)  # classes; scipy fails on some others, such as objects


def read_matlab(path: Path) -> Variables:
    """scipy gets one variable at a time, so that one which it cannot read is no obstacle."""
    variables: Variables = {}
    with path.open("rb") as file:
        header, end = file.read(128), path.stat().st_size
        order = "<" if header[126:] == b"IM" else ">"
        while tag := file.read(8):
            (kind, size), start = struct.unpack(f"{order}II", tag), file.tell() - 8
            if start + 8 + size > end:
                raise ValueError("its last variable is cut off")
            head = file.read(min(size, 4096))
            file.seek(start + 8 + size, os.SEEK_SET)
            head = (
                zlib.decompressobj().decompress(head, 1024) if kind == _COMPRESSED else tag + head
            )
            (flags,) = struct.unpack_from(f"{order}I", head, 16)
            if flags & 0xFF not in (*_CONTAINERS, *_NUMBERS):
                continue
            name, shape, _ = scipy.io.whosmat(io.BytesIO(header + head))[0]
            load = functools.partial(_load, path, header, start, 8 + size, name)
            if flags & 0xFF in _CONTAINERS:
                require_loadable(name, (struct.unpack_from(f"{order}I", head, 4)[0] // 8,))
                variables |= _within(name, load())
            elif not name.startswith("__"):
                variables[name] = loaded(name, shape, load, bool(flags & _COMPLEX), True)
    return variables


def _load(path: Path, header: bytes, start: int, size: int, name: str) -> np.ndarray:
    with path.open("rb") as file:
        file.seek(start)
        return scipy.io.loadmat(io.BytesIO(header + file.read(size)))[name]


def _within(name: str, value: object) -> Variables:
    if type(value) is not np.ndarray:  # an object, a function or a sparse matrix
        return {}
    if value.dtype.kind in "iufc":
        return {name: loaded(name, value.shape, lambda: value, from_matlab=True)}
    items, fields = value.ravel("F"), value.dtype.names or ()
    if fields:
        each = [
            {k: v for f in fields for k, v in _within(f"{name}.{f}", item[f]).items()}
            for item in items
        ]
        return gathered(value.shape, each)
    return (
        gathered(value.shape, [_within(name, item) for item in items])
        if value.dtype == object
        else {}
    )
