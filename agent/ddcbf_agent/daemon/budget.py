"""Predicts whether a precoder that runs for a request itself will keep to the time budget."""

import statistics
import time
from collections import deque

from ddcbf_agent.protocol.request import Request
from ddcbf_agent.responder import Plans, Responder
from ddcbf_agent.scheduling.decision import Decision


def _work(request: Request) -> float:
    """Returns a rough cost, in which a small request is 1. It carries a timing to other sizes."""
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
        self._floor_s = deque([0.0], maxlen=5)  # of replies for which RZF had to be solved

    def answer(
        self, responder: Responder, plans: Plans, request: Request, spent_s: float
    ) -> Decision:
        """Returns the usual decision if it is likely to be in time, and else the simple beams."""
        start_s = time.perf_counter()
        if request.csi is None:
            floor_fits = statistics.median_low(self._floor_s) < self.budget_s
            decision = responder.decide(request, plans, floor_fits)
            if decision.fallback and decision.plan_age_slots == 0:
                self._floor_s.append(time.perf_counter() - start_s)
            return decision
        decision = responder.decide(request, plans, self.allows(request, spent_s))
        if not decision.fallback:
            self.observe(request, time.perf_counter() - start_s)
        return decision

    def rehearse(self, responder: Responder, plans: Plans, request: Request) -> None:
        """Makes a dry run, which lets the actor come back once it is fast enough again."""
        self.answer(responder, plans, request, -1e30)

    def allows(self, request: Request, spent_s: float) -> bool:
        return spent_s + self._unit_s * _work(request) <= self.budget_s

    def observe(self, request: Request, actor_s: float) -> None:
        self._recent_s.append(actor_s / _work(request))
        self._unit_s = statistics.median_high(self._recent_s)
