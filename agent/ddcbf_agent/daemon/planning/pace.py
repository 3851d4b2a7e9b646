"""Decides when the next plan starts, which round it is for, and how much effort it gets.

A period is the time from one round to the next, or from one request to the next where requests wait
for their plans. Times in seconds are those of `time.perf_counter`.
"""

import math
import statistics
from collections import deque

from ddcbf_agent.planner import FULL, LEAN

_MARGIN, _MARGIN_S = 1.15, 2e-4  # on a job's usual time, for its spread
_HANDOVER_S = 1e-3  # to wake both processes
_BEFORE_REQUEST_S = 5e-4  # about what it takes to set a problem
_SILENT_PERIODS = 8  # after which the radio has stopped, and nothing more is planned ahead
_BETWEEN_REQUESTS = 1.5  # periods a plan, from which most plans serve two requests
_PERIODS_PER_CHOICE = 12  # of work
# Periods a plan, above which the lean effort pays, and below which the full one has room again.
_LEAN_ABOVE, _FULL_BELOW = 1.0, 0.7
_MOST_AWAITED_S = 5e-3  # of tracking that may wait, where a request will wait for it
_MOST_BEHIND = 16  # periods of it, where no request will


class Pace:
    def __init__(self, budget_s: float) -> None:
        self._budget_s, self._request_at_s = budget_s, -math.inf
        self._gaps_s: deque[float] = deque(maxlen=32)
        self._plans_s = deque([0.0], maxlen=5)
        self.period_s, self._plan_s = math.inf, 0.0
        self._sounding_s = 0.0  # to track one
        self._soundings = self._usual_soundings = 0
        self._sounding_rate = 0.0  # a period
        self.effort, self._worked_s = FULL, 0.0
        self.blocking = self._has_room_for_plan()  # whether a request waits for a fresh plan

    def note_period(self, at_s: float) -> None:
        if math.isfinite(self._request_at_s):
            self._gaps_s.append(max(at_s - self._request_at_s, 1e-5))
            self.period_s = sum(self._gaps_s) / len(self._gaps_s)  # requests may come in bursts
            self._sounding_rate += 0.1 * (
                min(self._soundings, 4 * self._usual_soundings) - self._sounding_rate
            )
        self._request_at_s, self._usual_soundings, self._soundings = at_s, self._soundings, 0

    def note_sounding(self) -> None:
        self._soundings += 1

    def note_job(self, soundings: int, tracking_s: float, planning_s: float | None) -> None:
        if soundings:
            self._sounding_s += (1 - 0.93**soundings) * (tracking_s / soundings - self._sounding_s)
        if planning_s is not None:
            self._plans_s.append(planning_s)
            self._plan_s = statistics.median_high(self._plans_s)
        self._worked_s += tracking_s + (planning_s or 0)
        self.blocking = self._has_room_for_plan()
        if self.blocking:
            self.effort = FULL
        elif self._worked_s > _PERIODS_PER_CHOICE * self.period_s:
            self._worked_s = 0.0
            limit = _LEAN_ABOVE if self.effort is FULL else _FULL_BELOW
            self.effort = LEAN if self.cycle > limit else FULL

    def _has_room_for_plan(self) -> bool:
        # The first plans of a run are slow, and a machine can stall, so the quickest one counts.
        return self._budget_s > 3 * (min(self._plans_s) + self._sounding_s + _HANDOVER_S)

    @property
    def complete(self) -> bool:
        """Whether the usual soundings have come since the last request."""
        return self._soundings >= self._usual_soundings

    def is_behind(self, waiting: int) -> bool:
        """Says whether so many soundings wait that some should be skipped."""
        return not self.blocking and waiting * self._sounding_s > _MOST_BEHIND * self.period_s

    def holds_up_request(self, waiting: int) -> bool:
        """Says whether a request would wait too long for the soundings before the newest."""
        return self.blocking and (waiting - 1) * self._sounding_s > _MOST_AWAITED_S

    @property
    def cycle(self) -> float:
        """Periods from one plan to the next, for a planner that never rests."""
        spare = max(0.1, 1 - self._sounding_rate * self._sounding_s / self.period_s)
        return (self._plan_s + _HANDOVER_S / 2) / (self.period_s * spare)

    def next_plan(self, now_s: float, waiting: int, messages_in: bool) -> tuple[float, float]:
        """Returns for how many periods ahead to plan, and when to start, which may be infinity.

        `waiting` soundings are yet to be tracked. Late soundings cost much throughput, and late
        messages next to none. So a plan starts when the usual soundings are in.
        """
        if math.isinf(self.period_s):  # one request does not say when the next will come
            return 1, math.inf
        if self.blocking:
            return 1, now_s if self.complete and messages_in else math.inf
        took_s = _MARGIN * (self._plan_s + waiting * self._sounding_s) + _MARGIN_S
        since_s = now_s - self._request_at_s
        if since_s > _SILENT_PERIODS * self.period_s:
            return 1, math.inf
        ready = min((since_s + took_s / _MARGIN) / self.period_s, _SILENT_PERIODS)
        if (cycle := min(self.cycle, 8)) > 1:
            # A request that is about to come would have to wait, and its reply could be late.
            if -_BEFORE_REQUEST_S < since_s - self.period_s < _MARGIN_S:
                return 1, now_s + 2 * _HANDOVER_S
            # For the middle of the time in which it will be used. The links predict a grid of
            # times at once, so that stays on the requests, or half way between them.
            offset = 0.5 * (cycle > _BETWEEN_REQUESTS)
            return max(1, round(ready + cycle / 2 - offset)) + offset, now_s
        first = math.ceil(ready)
        # A plan that would miss the next request waits for it, and so knows whom it has offered.
        if first > 1 and since_s > self.period_s / 2 and took_s < self.period_s:
            return 1, math.inf
        if first > 1 or self.complete:
            return first, now_s
        return first, self._request_at_s + first * self.period_s - took_s - _HANDOVER_S
