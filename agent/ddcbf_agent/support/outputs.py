"""The right to write an output, taken before the work starts and held until it ends."""

import hashlib
import os
import re
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from ddcbf_agent.support.errors import UserError, require

_held: set[tuple[Path, int]] = set()  # with the thread, which may claim its own output again


class FileKind(NamedTuple):
    """What a command writes. It replaces no file of another kind, even with --force."""

    name: str  # with its article
    recognises: Callable[[Path], object]

    @classmethod
    def by_start(cls, name: str, pattern: bytes) -> "FileKind":
        """Returns the kind of the files whose first kilobyte matches a regular expression."""

        def recognises(path: Path) -> object:
            with path.open("rb") as file:
                return re.match(pattern, file.read(1024), re.DOTALL)

        return cls(name, recognises)

    def may_replace(self, path: Path) -> bool:
        """An empty file, as `mktemp` makes, holds nothing that could be lost."""
        try:
            return path.is_file() and bool(not path.stat().st_size or self.recognises(path))
        except Exception:  # each library fails in its own way on a foreign file
            return False


@contextmanager
def claimed(
    path: Path | None, kind: FileKind, force: bool, inputs: Iterable[Path | None] = ()
) -> Iterator[None]:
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
        require(
            not path.exists() or kind.may_replace(path),
            f"{path} exists and is not {kind.name}, so it is never replaced; "
            "name a new file for the output",
        )
        require(force or not path.exists(), f"{path} exists; choose another name or add --force")
        yield


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keeps other writers from a file or folder. The system frees the lock of a killed process."""
    import filelock

    name = hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]
    place = path.parent.resolve() / f".ddcbf-{name}.lock"
    if (key := (place, threading.get_ident())) in _held:
        yield
        return
    lock = filelock.FileLock(place, blocking=False, mode=0o666)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise UserError(
            f"another command is writing {path}; wait for it, or choose another name"
        ) from None
    except OSError:  # a file system without locks, as NFS often is
        pass
    _held.add(key)
    try:
        yield
    finally:
        _held.remove(key)
        with suppress(OSError):  # Windows removes it on release, and not before
            place.unlink()
        lock.release()
