"""Predicts whether the actor will answer within the time budget."""

import math
import statistics
import time
from collections import deque

from ddcbf_agent.actors.decision import Decision
from ddcbf_agent.protocol.request import Request
from ddcbf_agent.station import Station

_TOLERATED_STALL_S = 5e-3


def _work(request: Request) -> float:
    """A rough cost, in which a small request is 1. It carries a timing over to other sizes."""
    if request.csi is None:
        return 1
    subbands, users, antennas = request.csi.shape
    work = 1 + subbands * (0.3 + users * users * (users + antennas) / 2e5)
    return work if request.antenna_limit is None else 4 * work


class Budget:
    """The median of recent timings decides, so one slow slot does not turn the actor off."""

    def __init__(self, budget_s: float) -> None:
        self.budget_s = budget_s
        self._recent_s: deque[float] = deque(maxlen=5)
        self._unit_s = 0.0
        self._from_soundings_s = {ready: deque([0.0], maxlen=5) for ready in (False, True)}
        self._recent_work: deque[float] = deque([0.0] * 5, maxlen=5)

    def answer(self, station: Station, request: Request, arrived_at_s: float) -> Decision:
        """The actor's decision if it is likely to be in time, else the fallback."""
        if request.csi is None:
            return self._from_soundings(station, request, arrived_at_s)
        start_s = 0.0

        def in_time() -> bool:
            nonlocal start_s
            start_s = time.perf_counter()
            return self.allows(request, start_s - arrived_at_s)

        decision = station.answer(request, in_time)
        if decision.source == "actor":
            self.observe(request, time.perf_counter() - start_s)
        return decision

    def rehearse(self, station: Station, request: Request) -> None:
        """A dry run, which lets the actor come back once it is fast enough again."""
        if request.csi is not None:
            self.answer(station, request, math.inf)

    def _from_soundings(self, station: Station, request: Request, arrived_at_s: float) -> Decision:
        """Nearly all the time goes into the plan, so the fallback is the last one that was made."""
        start_s, timings = time.perf_counter(), self._from_soundings_s
        ready, left_s = station.is_ready_for(request), self.budget_s + arrived_at_s - start_s
        decision = None
        if statistics.median_low(timings[ready]) > left_s:
            decision = station.answer_from_last_plan(request)
        if decision:
            ready = True  # it was the same work
        else:
            decision = station.answer(request, lambda: left_s > 0)
        timings[ready].append(time.perf_counter() - start_s)
        return decision

    def allows(self, request: Request, spent_s: float) -> bool:
        return spent_s + self._unit_s * _work(request) <= self.budget_s

    def outsized(self, request: Request) -> bool:
        """Whether it would hold up others. Ask once a request: a size that recurs becomes usual."""
        self._recent_work.append(work := _work(request))
        if self._unit_s * work <= self.budget_s + _TOLERATED_STALL_S:
            return False
        return work > 4 * sorted(self._recent_work)[2]

    def observe(self, request: Request, actor_s: float) -> None:
        self._recent_s.append(actor_s / _work(request))
        self._unit_s = sorted(self._recent_s)[len(self._recent_s) // 2]
