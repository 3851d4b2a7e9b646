"""Lets several threads work in one kernel, which runs without the interpreter's lock."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from ddcbf_agent.native.library import table

_LEAST_ENTRIES = 8192  # of the channels, for each thread; less work does not pay for waking it


class Threads:
    def __init__(self, count: int = 1) -> None:
        self._count = count
        self._pool = ThreadPoolExecutor(count - 1) if count > 1 else None

    def share(self, entries: int, kernel: Callable[..., None], *arguments: Any) -> None:
        """The kernel's last argument counts the turns that its threads have taken.

        A thread that starts late takes fewer, and the results do not depend on who took which.
        """
        turns = table("Size", [0])
        helpers = range(min(self._count, entries // _LEAST_ENTRIES) - 1)
        others = [self._pool.submit(kernel, *arguments, turns) for _ in helpers if self._pool]
        try:
            kernel(*arguments, turns)
        finally:  # they must not outlast the arrays
            for other in others:
                if not other.cancel():
                    other.result()


ONE_THREAD = Threads()
