"""Opening HDF5 files that may be damaged, or point at other files."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from ddcbf_agent.support.errors import UserError, first_line


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turns what libraries raise on a damaged file into a message."""
    try:
        yield
    except (UserError, MemoryError, PermissionError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        if any(words in str(error) for words in ("unable to lock file", "is already open")):
            raise UserError(
                f"another program has {path} open for writing; close it there"
            ) from None
        raise UserError(
            f"{path} is truncated or damaged ({first_line(error)}); copy or make it again"
        ) from None


def open_file(path: Path) -> h5py.File:
    # Reads are whole blocks, so a chunk cache would only hold memory for every open array.
    return h5py.File(path, "r", rdcc_nbytes=0)


def member(group: h5py.Group, name: str) -> Any:
    """`group[name]`, provided that its data lives in this file."""
    if isinstance(group.get(name, getlink=True), h5py.ExternalLink):
        raise _outside(group, name)
    return inside(group[name], name)


def inside(node: Any, name: str) -> Any:
    if isinstance(node, h5py.Dataset) and (node.external or node.is_virtual):
        raise _outside(node, name)
    return node


def _outside(node: h5py.HLObject, name: str) -> UserError:
    return UserError(f"{node.file.filename}: {name!r} refers to another file; save it inside")


def text_attribute(node: h5py.HLObject, name: str) -> str:
    value = node.attrs.get(name, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
