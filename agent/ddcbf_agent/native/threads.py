"""Lets several threads work in one kernel, which runs without the interpreter's lock."""

import threading
import weakref
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

from ddcbf_agent.native.library import table

_LEAST_ENTRIES = 8192  # of the channels, for each thread; less work does not pay for waking it

# Whoever takes the lock first has the offer: a helper to work, or its maker to withdraw it.
_Offer = tuple[Any, Callable[..., None], tuple[Any, ...]]


class Threads:
    """A pool of futures would spend as long in Python as most of these kernels take."""

    def __init__(self, count: int = 1) -> None:
        self._count = count
        self._offers: SimpleQueue[_Offer | None] = SimpleQueue()
        for _ in range(count - 1):
            threading.Thread(target=_help, args=(self._offers,), daemon=True).start()
            weakref.finalize(self, self._offers.put, None)

    def share(self, entries: int, kernel: Callable[..., None], *arguments: Any) -> None:
        """The kernel's last argument counts the turns that its threads have taken.

        A thread that starts late takes fewer, and the results do not depend on who took which.
        """
        arguments += (table("Size", [0]),)
        locks = [threading.Lock() for _ in range(min(self._count, entries // _LEAST_ENTRIES) - 1)]
        try:
            for lock in locks:
                self._offers.put((lock, kernel, arguments))
            kernel(*arguments)
        finally:  # helpers must not outlast the arrays
            for lock in locks:
                lock.acquire()


def _help(offers: SimpleQueue[_Offer | None]) -> None:
    for lock, kernel, arguments in iter(offers.get, None):
        if lock.acquire(blocking=False):
            try:
                kernel(*arguments)
            finally:
                lock.release()


ONE_THREAD = Threads()
