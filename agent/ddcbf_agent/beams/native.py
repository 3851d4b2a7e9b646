"""Loads the compiled kernels, and lends them scratch memory and threads."""

import ctypes
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from ddcbf_agent.support.errors import UserError
from ddcbf_agent.support.system import LIBRARY_SUFFIX

SIZE, REAL, POINTER = ctypes.c_int64, ctypes.c_double, ctypes.c_void_p

_FOLDER = Path(__file__).parents[1]
_thread = threading.local()
_pointer_at, _HEADER_BYTES = POINTER.from_address, object.__basicsize__


def load(variant: str, keep_lock: bool = False) -> ctypes.CDLL:
    """With `keep_lock`, no other thread takes a turn during a call."""
    path = (
        variant if Path(variant).is_absolute() else _FOLDER / f"libkernel_{variant}{LIBRARY_SUFFIX}"
    )
    try:
        return (ctypes.PyDLL if keep_lock else ctypes.CDLL)(str(path))
    except OSError as error:
        raise UserError(
            f"the compiled kernel does not load ({error}); install ddcbf again"
        ) from None


# Those that this processor can run, the fastest first. The tests name others.
VARIANTS = os.environ.get("DDCBF_KERNELS", "").split() or [
    *["portable", "avx2", "avx512"][load("portable").vector_level() :: -1]
]
_library = load(VARIANTS[0])


def function(name: str, result: Any, *arguments: Any) -> Any:
    found = _library[name]
    found.restype, found.argtypes = result, arguments
    return found


def structure(**fields: Any) -> type[ctypes.Structure]:
    return type("Structure", (ctypes.Structure,), {"_fields_": list(fields.items())})


def address(array: np.ndarray) -> int:
    # An array's data pointer follows its object's header. Asking numpy takes ten times as long.
    return _pointer_at(id(array) + _HEADER_BYTES).value or 0


def scratch(size_bytes: int) -> int:
    """The address of this thread's scratch memory, which is valid until it asks again."""
    if getattr(_thread, "size_bytes", -1) < size_bytes:
        _thread.memory = np.zeros(size_bytes, np.uint8)
        _thread.size_bytes, _thread.address = size_bytes, address(_thread.memory)
    return int(_thread.address)


class Threads:
    """Shares a kernel's work out, in parts that do not depend on each other."""

    def __init__(self, count: int = 1) -> None:
        self.count = count
        self._pool = ThreadPoolExecutor(count - 1) if count > 1 else None

    def run(self, work: Callable[[int, int], Any], items: int) -> list[Any]:
        """Calls `work(part, parts)` for each part, with no more parts than `items`."""
        parts = max(1, min(self.count, items))
        others = (
            [self._pool.submit(work, part, parts) for part in range(1, parts)] if self._pool else []
        )
        try:
            first = work(0, parts)
        finally:
            rest = [each.result() for each in others]
        return [first, *rest]

    def start(self) -> None:
        """Makes all threads now, since a new one would inherit its maker's pinning."""
        barrier = threading.Barrier(self.count)
        self.run(lambda *_: barrier.wait(), self.count)


ONE_THREAD = Threads()
