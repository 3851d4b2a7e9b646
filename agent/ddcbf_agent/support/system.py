"""All that differs between Linux, macOS and Windows. Each call is looked for, not assumed."""

import ctypes
import functools
import mmap
import os
import platform
import secrets
import select
import signal
import socket
import struct
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

_WINDOWS = os.name == "nt"

LIBRARY_SUFFIX = {"win32": ".dll", "darwin": ".dylib"}.get(sys.platform, ".so")
HAS_IPC = hasattr(socket, "AF_UNIX")


def cores() -> list[int]:
    """Returns the cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def can_pin() -> bool:
    return hasattr(os, "sched_setaffinity")


def pin_this_thread(allowed: list[int]) -> None:
    os.sched_setaffinity(0, allowed)


def may_run_on(core: int) -> bool:
    """An isolated core is in no process's usual set, and yet a thread may be pinned to it."""
    usual = cores()
    try:
        pin_this_thread([core])
    except (OSError, ValueError, OverflowError):
        return False
    pin_this_thread(usual)
    return True


def pin_all_threads(allowed: list[int]) -> None:
    """Pins them on Linux, where ZeroMQ's are among them."""
    with suppress(OSError):  # one may have ended, or a core been taken away
        for thread in Path("/proc/self/task").iterdir():
            os.sched_setaffinity(int(thread.name), allowed)


@functools.cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def current_core() -> int | None:
    return int(_libc().sched_getcpu()) if sys.platform == "linux" and can_pin() else None


def flush_to_disk(path: Path) -> None:
    with path.open("r+b") as file:  # Windows flushes only what is open for writing
        os.fsync(file.fileno())


def is_private(path: Path) -> bool:
    """Windows keeps permissions in lists, which the mode does not show."""
    return _WINDOWS or not path.stat().st_mode & 0o077


def copy_access(source: Path, target: Path) -> None:
    """Gives `target` the mode of `source`. Its group gets access only if it is the same group."""
    if _WINDOWS:
        return
    old = source.stat()
    with suppress(PermissionError):
        os.chown(target, -1, old.st_gid)
    target.chmod(old.st_mode & (0o777 if target.stat().st_gid == old.st_gid else 0o707))


def has_parent(pid: int) -> bool:
    """Windows keeps a dead parent's id, and may put a launcher in between."""
    import psutil

    return psutil.pid_exists(pid) if _WINDOWS else os.getppid() == pid


def signal_self(number: int) -> None:
    if _WINDOWS:
        signal.raise_signal(number)
    else:
        os.kill(os.getpid(), number)


def hold_reloads() -> None:
    """SIGHUP waits from now until `on_reload`. Windows has no such signal."""
    if hasattr(signal, "SIGHUP"):
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])


def on_reload(handler: Callable[[], None]) -> None:
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, lambda *_: handler())
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])


class Poller:
    """Waits for input on sockets."""

    def __init__(self) -> None:
        self._descriptors: list[int] = []
        self._poll = select.poll() if hasattr(select, "poll") else None

    def add(self, descriptor: int) -> None:
        self._descriptors.append(descriptor)
        if self._poll:
            self._poll.register(descriptor, select.POLLIN)

    def remove(self, descriptor: int) -> None:
        self._descriptors.remove(descriptor)
        if self._poll:
            self._poll.unregister(descriptor)

    def wait(self, timeout_s: float) -> list[int]:
        if self._poll:
            return [descriptor for descriptor, _ in self._poll.poll(1e3 * timeout_s)]
        return select.select(self._descriptors, [], [], timeout_s)[0]


def forget_pages(mapping: mmap.mmap) -> None:
    """Pages of a file that were read count as this process's memory until then."""
    if hasattr(mmap, "MADV_DONTNEED"):
        mapping.madvise(mmap.MADV_DONTNEED)


class SharedMemory:
    """Zeroed memory that a child process can map too. Pages cost nothing until they are used.

    It has no name in any folder, so nothing is left behind. A child passes the parent's `handle`.
    """

    def __init__(self, size_bytes: int, handle: str | None = None) -> None:
        self.descriptors: list[int] = []
        if _WINDOWS:
            self.handle = handle or f"ddcbf-{secrets.token_hex(16)}"
            self.mapping = mmap.mmap(-1, size_bytes, self.handle)  # type: ignore[arg-type]
            return
        if sys.platform == "linux" and _limits_files_below(size_bytes):
            self.handle, self.mapping = _system_v_segment(size_bytes, handle)
            return
        if handle is None:
            if hasattr(os, "memfd_create"):
                descriptor = os.memfd_create("ddcbf")
            else:
                descriptor, path = tempfile.mkstemp()
                Path(path).unlink()
            os.ftruncate(descriptor, size_bytes)
        else:
            descriptor = int(handle)
        self.handle, self.descriptors = str(descriptor), [descriptor]
        self.mapping = mmap.mmap(descriptor, size_bytes)


def _limits_files_below(size_bytes: int) -> bool:
    """Says so, as `ulimit -f` does, which counts memory behind a descriptor as a file."""
    import resource

    return 0 <= resource.getrlimit(resource.RLIMIT_FSIZE)[0] < size_bytes


def _system_v_segment(size_bytes: int, handle: str | None) -> tuple[str, Any]:
    """It is removed at once, which on Linux takes effect when its last process has ended."""
    libc, private, remove = ctypes.CDLL(None, use_errno=True), 0, 0
    libc.shmat.restype = ctypes.c_ssize_t
    number = int(handle or libc.shmget(private, ctypes.c_size_t(size_bytes), 0o600))
    address, error = libc.shmat(number, None, 0), ctypes.get_errno()
    libc.shmctl(number, remove, None)
    if address == -1:
        raise OSError(error, "no shared memory for the planner")
    return str(number), memoryview((ctypes.c_ubyte * size_bytes).from_address(address)).cast("B")


def without_launcher(command: list[str]) -> tuple[list[str], dict[str, str]]:
    """Returns a Python command and its environment, which start the interpreter itself.

    In a virtual environment on Windows, python.exe only starts the real one as its child. A socket
    would be shared with the wrong process. Python's multiprocessing avoids it alike.
    """
    base = getattr(sys, "_base_executable", command[0])
    return [base, *command[1:]], dict(os.environ, __PYVENV_LAUNCHER__=command[0])


def start_child(
    command: list[str], descriptors: list[int], allowed: list[int]
) -> tuple[subprocess.Popen[bytes], socket.socket]:
    """Returns a process that gets no signal from the terminal, and a socket to its `parent_socket`.

    It runs on the `allowed` cores, even if this thread is pinned.
    """
    ours, theirs = socket.socketpair()
    with theirs:
        if _WINDOWS:
            command, environment = without_launcher(command)
            child = subprocess.Popen(
                command, stdin=subprocess.PIPE, env=environment, creationflags=0x200
            )
            assert child.stdin
            child.stdin.write(theirs.share(child.pid))  # type: ignore[attr-defined]
            child.stdin.close()
        else:
            child = subprocess.Popen(
                command, stdin=theirs.fileno(), pass_fds=descriptors, process_group=0
            )
    if can_pin():
        with suppress(OSError):  # it has ended already
            os.sched_setaffinity(child.pid, allowed)
    return child, ours


def parent_socket() -> socket.socket:
    """Returns the socket of a child of `start_child`.

    It reads as closed once the parent has gone.
    """
    if _WINDOWS:
        return socket.fromshare(sys.stdin.buffer.read())  # type: ignore[attr-defined]
    if sys.platform == "linux":  # this also ends a child that hangs, or has been stopped
        set_parent_death_signal, kill = 1, 9
        _libc().prctl(set_parent_death_signal, kill)
    return socket.socket(fileno=0)


def yield_to_replies() -> None:
    """Lets the responder and a local radio take the core from this process at once.

    Since Linux 6.12, a task that wakes up preempts one with a longer time slice. The idle class
    would do the same, but on a busy machine it would get no time at all.
    """
    with suppress(AttributeError, OSError):
        os.nice(10)
    _set_time_slice(100_000_000)


def preempt_planner() -> None:
    """Does the other half of `yield_to_replies`, for this thread and those that it starts."""
    _set_time_slice(100_000)


def _set_time_slice(slice_ns: int) -> None:
    sched_setattr = {"x86_64": 314, "aarch64": 274}.get(platform.machine())
    if sys.platform != "linux" or not sched_setattr:
        return
    with suppress(AttributeError):
        if os.sched_getscheduler(0) == os.SCHED_OTHER:  # a real-time class is the user's choice
            attributes = struct.pack("IIQiIQQQ", 48, 0, 0, os.nice(0), 0, slice_ns, 0, 0)
            _libc().syscall(sched_setattr, 0, attributes, 0)


def keep_freed_memory() -> None:
    """glibc would give each slot's large arrays back to the system, and fault them in again."""
    trim_threshold, mmap_threshold = -1, -3
    if sys.platform == "linux":
        with suppress(AttributeError):
            for option, size_bytes in [(trim_threshold, 32 << 20), (mmap_threshold, 8 << 20)]:
                _libc().mallopt(option, size_bytes)
