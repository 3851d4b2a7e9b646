"""Looks up a neighbour's host name without making the daemon wait."""

import queue
import threading
import time

from ddcbf_agent.protocol import endpoints

_AGAIN_AFTER_S = 2.0


class Lookup:
    def __init__(self, endpoint: str) -> None:
        self._endpoint, self._due_at = endpoint, 0.0
        self._results: queue.SimpleQueue[str | OSError] = queue.SimpleQueue()

    def poll(self) -> str | None:
        """Starts a lookup if one is due, and returns a finished one. Raises its `OSError`."""
        if time.monotonic() >= self._due_at:
            self._due_at = float("inf")
            threading.Thread(target=self._run, daemon=True).start()
        if self._results.empty():
            return None
        self._due_at = time.monotonic() + _AGAIN_AFTER_S
        if isinstance(result := self._results.get(), OSError):
            raise result
        return result

    def _run(self) -> None:
        try:
            self._results.put(endpoints.resolved(self._endpoint))
        except OSError as error:
            self._results.put(error)
