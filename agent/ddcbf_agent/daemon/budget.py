"""Predicts whether the actor will answer a request with CSI within the time budget."""

import statistics
import time
from collections import deque

from ddcbf_agent.protocol.request import Request
from ddcbf_agent.responding.decision import Decision
from ddcbf_agent.responding.responder import Responder


def _work(request: Request) -> float:
    """A rough cost, in which a small request is 1. It carries a timing over to other sizes."""
    assert request.csi is not None
    subbands, users, antennas = request.csi.shape
    work = 1 + subbands * (0.3 + users * users * (users + antennas) / 2e5)
    return work if request.antenna_limit is None else 4 * work


class Budget:
    """The median of recent timings decides, so one slow slot does not turn the actor off."""

    def __init__(self, budget_s: float) -> None:
        self.budget_s = budget_s
        self._recent_s: deque[float] = deque(maxlen=5)
        self._unit_s = 0.0

    def answer(self, responder: Responder, request: Request, spent_s: float) -> Decision:
        """The actor's decision if it is likely to be in time, else the fallback."""
        start_s = time.perf_counter()
        decision = responder.with_csi(request, self.allows(request, spent_s))
        if decision.source == "actor":
            self.observe(request, time.perf_counter() - start_s)
        return decision

    def rehearse(self, responder: Responder, request: Request) -> None:
        """A dry run, which lets the actor come back once it is fast enough again."""
        self.answer(responder, request, -1e30)

    def allows(self, request: Request, spent_s: float) -> bool:
        return spent_s + self._unit_s * _work(request) <= self.budget_s

    def observe(self, request: Request, actor_s: float) -> None:
        self._recent_s.append(actor_s / _work(request))
        self._unit_s = statistics.median_high(self._recent_s)
