"""Loads, checks and warms a new actor while the old one serves."""

import queue
import threading
from collections.abc import Callable

from ddcbf_agent.actors.actor import Actor
from ddcbf_agent.actors.policy import Policy
from ddcbf_agent.support.errors import UserError

Loaded = tuple[Actor, Policy]


class Reloader:
    def __init__(self, load: Callable[[], Loaded]) -> None:
        self._load = load
        self._results: queue.SimpleQueue[Loaded | str] = queue.SimpleQueue()
        self._wanted = self._busy = False

    def request(self) -> None:
        """Asks for a reload, which is safe in a signal handler."""
        self._wanted = True

    def poll(self) -> Loaded | str | None:
        """Starts a wanted load, and returns a finished one: the new actor, or why there is none."""
        if self._busy and not self._results.empty():
            self._busy = False
            return self._results.get()
        if self._wanted and not self._busy:
            self._wanted, self._busy = False, True
            threading.Thread(target=self._run).start()
        return None

    def _run(self) -> None:
        try:
            self._results.put(self._load())
        except (UserError, OSError, MemoryError) as error:
            self._results.put(str(error))
