"""Shares work out among threads. The kernels run without the interpreter's lock."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")


class Threads:
    def __init__(self, count: int = 1) -> None:
        self.count = count
        self._pool = ThreadPoolExecutor(count - 1) if count > 1 else None

    def each(self, work: Callable[[Item], object], items: Sequence[Item]) -> None:
        """Calls `work` on all items, which must not depend on each other."""
        waiting = iter(items)

        def drain() -> None:
            for item in waiting:
                work(item)

        helpers = min(self.count, len(items)) - 1
        others = [self._pool.submit(drain) for _ in range(helpers)] if self._pool else []
        try:
            drain()
        finally:
            for other in others:
                other.result()


ONE_THREAD = Threads()
