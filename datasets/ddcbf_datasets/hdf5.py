"""Opening HDF5 files that may be damaged, or point at other files."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from ddcbf_agent.support.errors import UserError, first_line, require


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
        raise UserError(
            f"{path} is truncated or damaged ({first_line(error)}); copy or make it again"
        ) from None


def open_file(path: Path) -> h5py.File:
    # Reads are whole blocks, so a chunk cache would only hold memory for every open array.
    return h5py.File(path, "r", rdcc_nbytes=0)


def member(group: h5py.Group, name: str) -> Any:
    """`group[name]`, provided that its data lives in this file."""
    inside = not isinstance(group.get(name, getlink=True), h5py.ExternalLink)
    found = group[name] if inside else None
    if isinstance(found, h5py.Dataset):
        inside = not (found.external or found.is_virtual)
    require(inside, f"{group.file.filename}: {name!r} refers to another file; save it inside")
    return found


def text_attribute(node: h5py.HLObject, name: str) -> str:
    value = node.attrs.get(name, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
