"""Opening users' files, and writing them whole or not at all."""

import errno
import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ddcbf_agent.support.errors import UserError, require
from ddcbf_agent.support.system import copy_access, flush_to_disk

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def require_file(path: Path, what: str) -> None:
    require(path.exists(), f"{what} {path} does not exist; check the path")
    require(path.is_file(), f"{what} {path} is not a file; give the file itself")


def read_limited(path: Path, what: str, limit_bytes: int) -> bytes:
    require_file(path, what)
    require(
        path.stat().st_size <= limit_bytes,
        f"{what} {path} is larger than the limit of {limit_bytes:,} bytes; is it the right file?",
    )
    return path.read_bytes()


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def replacing(path: Path, private: bool = False) -> Iterator[Path]:
    """Yields an empty file beside `path`, which takes its name only once it is whole and on disk.

    Nobody can read it who could not read the file that it replaces. If it is `private`, only its
    owner can.
    """
    _remove_abandoned(path)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        partial.unlink(missing_ok=True)
        partial.touch(0o600 if private or path.exists() else 0o666, exist_ok=False)
        yield partial
        flush_to_disk(partial)
        if path.exists() and not private:
            copy_access(path, partial)
        partial.replace(path)
    except OSError as error:
        if error.filename == str(partial) or error.errno in NO_ROOM:
            remedy = "make room, or choose" if error.errno in NO_ROOM else "choose"
            raise UserError(
                f"cannot write {path}: {error.strerror}; {remedy} another place"
            ) from None
        raise
    finally:
        partial.unlink(missing_ok=True)


def write_whole(path: Path, content: bytes | str) -> None:
    with replacing(path) as partial:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)


def _remove_abandoned(path: Path) -> None:
    """Removes what killed writers of `path` left behind."""
    import psutil

    for entry in path.parent.glob(".*.partial"):
        name, _, pid = entry.name[1 : -len(".partial")].rpartition(".")
        if name == path.name and pid.isdigit() and not psutil.pid_exists(int(pid[:9])):
            entry.unlink(missing_ok=True)
