"""Predicts whether a precoder that runs for a request itself will keep to the time budget."""

import statistics
import time
from collections import deque

from ddcbf_agent.protocol.request import Request
from ddcbf_agent.responder import LATE, Plans, Responder
from ddcbf_agent.scheduling.decision import Decision

_CORRECTED_SHARE = 0.85  # of the budget; a late reply loses more than an uncorrected one
_RETRY_EVERY = 8  # uncorrected replies, after which the corrector is timed again


def _work(request: Request) -> float:
    """Returns a rough cost, in which a small request is 1. It carries a timing to other sizes."""
    assert request.csi is not None
    subbands, users, antennas = request.csi.shape
    work = 1 + subbands * (0.3 + users * users * (users + antennas) / 2e5)
    return work if request.antenna_limit is None else 4 * work


class Budget:
    """The median of recent timings decides, so one slow slot does not turn the actor off.

    A request with CSI that has no time for the actor's corrector gets plain pricing. One that has
    no time for that either gets max-SLNR.
    """

    def __init__(self, budget_s: float) -> None:
        self.budget_s = budget_s
        # For a request of unit work, with the corrector and without.
        self._recent_s = {corrected: deque[float](maxlen=5) for corrected in (True, False)}
        self._unit_s = {True: 0.0, False: 0.0}
        self._cut_short = 0  # requests with CSI in a row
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
        may_correct = self.allows(request, spent_s, True) or not responder.corrects(request)
        decision = self._timed(
            responder, plans, request, may_correct, self.allows(request, spent_s, False)
        )
        self._cut_short = 0 if may_correct and decision.fallback != LATE else self._cut_short + 1
        return decision

    def recover(self, responder: Responder, plans: Plans, decision: Decision) -> None:
        """Now and then makes a dry run of what was left out, so that it can come back."""
        if decision.fallback == LATE and self._cut_short % 2:
            self._timed(responder, plans, decision.request, False)
        elif (
            decision.request.csi is not None and self._cut_short % _RETRY_EVERY == _RETRY_EVERY - 1
        ):
            self.rehearse(responder, plans, decision.request)

    def rehearse(self, responder: Responder, plans: Plans, request: Request) -> None:
        self._timed(responder, plans, request, True)

    def _timed(
        self,
        responder: Responder,
        plans: Plans,
        request: Request,
        corrected: bool,
        in_time: bool = True,
    ) -> Decision:
        start_s = time.perf_counter()
        decision = responder.decide(request, plans, in_time, corrected)
        if not decision.fallback:
            took_s = time.perf_counter() - start_s
            self.observe(request, took_s, corrected and responder.corrects(request))
        return decision

    def observe(self, request: Request, took_s: float, corrected: bool = False) -> None:
        self._recent_s[corrected].append(took_s / _work(request))
        self._unit_s[corrected] = statistics.median_high(self._recent_s[corrected])

    def allows(self, request: Request, spent_s: float, corrected: bool = False) -> bool:
        share = _CORRECTED_SHARE if corrected else 1
        return spent_s + self._unit_s[corrected] * _work(request) <= share * self.budget_s
