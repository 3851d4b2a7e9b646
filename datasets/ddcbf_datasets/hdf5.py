"""Opening HDF5 files that may be damaged, or point at other files."""

import errno
import importlib
import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import h5py

from ddcbf_agent.support.errors import UserError, first_line, require
from ddcbf_agent.support.files import NO_ROOM


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turns what libraries raise on a damaged file into a message."""
    try:
        yield
    except (UserError, MemoryError, PermissionError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno in NO_ROOM:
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
    try:
        return h5py.File(path, "r", rdcc_nbytes=0)
    except OSError as error:
        # Only EAGAIN means that another program has the lock. NFS often has no locks at all.
        if "unable to lock file" not in str(error) or error.errno == errno.EAGAIN:
            raise
        return h5py.File(path, "r", rdcc_nbytes=0, locking=False)


def require_filters(array: h5py.Dataset) -> None:
    """Loads zstd, blosc and the like if an array is compressed with them, or refuses it."""
    pipeline = array.id.get_create_plist()
    for code, _, _, name in map(pipeline.get_filter, range(pipeline.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            importlib.import_module("hdf5plugin")
        require(
            h5py.h5z.filter_avail(code),
            f"{array.name} is compressed with HDF5's filter {code} "
            f"({name.decode(errors='replace') or 'unnamed'}), which is not installed; put it on "
            "HDF5_PLUGIN_PATH, or save the file with gzip",
        )


class _GuardedFile(io.RawIOBase):
    """Keeps a failed write from HDF5, which would crash when it next closes the file."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.failure: OSError | None = None

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        return self._file.readinto(buffer)  # type: ignore[attr-defined]

    def write(self, data: Any) -> int:
        left = memoryview(data).cast("B")
        size = len(left)
        try:
            while left and not self.failure:
                left = left[self._file.write(left) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return self._file.truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def check(self) -> None:
        if self.failure:
            raise self.failure


@contextmanager
def writing(file: BinaryIO) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
    """Yields HDF5 in an empty, unbuffered file, and a function that raises if a write has failed.

    Call that after each large write. It is also called once the file is closed.
    """
    guarded = _GuardedFile(file)
    try:
        with h5py.File(guarded, "w", rdcc_nbytes=0) as opened:
            yield opened, guarded.check
    finally:
        guarded.check()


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
