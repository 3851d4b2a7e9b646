"""The right to write an output, taken before the work starts and held until it ends."""

import hashlib
import os
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ddcbf_agent.support.errors import UserError, require
from ddcbf_agent.support.system import release_lock, try_lock

_held: set[tuple[Path, int]] = set()  # with the thread, which may claim its own output again


@contextmanager
def claimed(path: Path | None, force: bool, inputs: Iterable[Path | None] = ()) -> Iterator[None]:
    """Refuses at once an output that is an input, has another writer, or cannot be written."""
    if path is None:
        yield
        return
    require(not path.is_dir(), f"{path} is a folder; give a file name")
    require(
        not (
            path.exists() and any(each and each.exists() and path.samefile(each) for each in inputs)
        ),
        f"{path} is also an input; choose another name",
    )
    require(path.parent.is_dir(), f"folder {path.parent} does not exist; create it first")
    require(
        os.access(path.parent, os.W_OK), f"cannot write in {path.parent}; choose another folder"
    )
    with locked(path):
        require(force or not path.exists(), f"{path} exists; choose another name or add --force")
        yield


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keeps other writers from a file or folder. The system frees the lock of a killed process."""
    name = hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]
    lock = path.parent.resolve() / f".ddcbf-{name}.lock"
    if (key := (lock, threading.get_ident())) in _held:
        yield
        return
    descriptor = _acquire(lock, path)
    _held.add(key)
    try:
        yield
    finally:
        _held.remove(key)
        release_lock(descriptor, lock)


def _acquire(lock: Path, path: Path) -> int:
    while True:
        descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        if not try_lock(descriptor):
            os.close(descriptor)
            raise UserError(
                f"another command is writing {path}; wait for it, or choose another name"
            )
        # The last holder may have removed the file between our opening and locking it.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), lock.stat()):
                return descriptor
        os.close(descriptor)
