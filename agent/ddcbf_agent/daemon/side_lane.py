"""Gives an outsized request its fallback on another thread, so that others need not wait."""

import queue
import threading
from collections.abc import Callable, Iterator

import numpy as np

from ddcbf_agent.actors.decision import Decision, plain_decision
from ddcbf_agent.daemon.radio_port import Arrival
from ddcbf_agent.protocol.request import Request

_MOST_WAITING = 4

Outcome = tuple[Arrival, Request, Decision | Exception]


class SideLane:
    """Its thread calls `on_done` after each request."""

    def __init__(self, on_done: Callable[[], None]) -> None:
        self._on_done, self._waiting = on_done, 0
        self._requests: queue.SimpleQueue[tuple[Arrival, Request]] = queue.SimpleQueue()
        self._outcomes: queue.SimpleQueue[Outcome] = queue.SimpleQueue()
        threading.Thread(target=self._run, daemon=True).start()

    def offer(self, arrival: Arrival, request: Request) -> bool:
        """Whether there was room for it."""
        if self._waiting == _MOST_WAITING:
            return False
        self._waiting += 1
        self._requests.put((arrival, request))
        return True

    def ready(self) -> bool:
        return not self._outcomes.empty()

    def finished(self) -> Iterator[Outcome]:
        while self.ready():
            self._waiting -= 1
            yield self._outcomes.get()

    def _run(self) -> None:
        np.seterr(all="ignore")
        while True:
            self._outcomes.put(_outcome(*self._requests.get()))
            self._on_done()


def _outcome(arrival: Arrival, request: Request) -> Outcome:
    try:
        return arrival, request, plain_decision(request)
    except Exception as error:  # a request gets its reply whatever happens
        return arrival, request, error
