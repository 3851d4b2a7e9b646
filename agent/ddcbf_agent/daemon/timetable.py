"""When to prepare for the next request.

A plan is out of date as soon as a sounding or a message comes. So it waits for those that usually
come. If they have lately left time to plan, it waits as long as they may take. Otherwise it starts
when the request would have to wait for it.
"""

import math
import statistics
from collections import deque

_MARGIN_S = 1e-3


class Timetable:
    """Times are those of `time.perf_counter`."""

    def __init__(self) -> None:
        self.request_at_s = self._news_at_s = -math.inf
        self.unprepared = False
        self._gaps_s: deque[float] = deque(maxlen=8)
        self._quiet_s: deque[float] = deque([0.0], maxlen=8)  # from the last news to a request
        self._took_s: deque[float] = deque([0.0], maxlen=8)
        self._soundings = self._usual_soundings = 0

    def note_request(self, at_s: float) -> None:
        if math.isfinite(self.request_at_s):
            self._gaps_s.append(at_s - self.request_at_s)
            self._quiet_s.append(at_s - self._news_at_s)
        self.request_at_s = self._news_at_s = at_s
        self._soundings, self._usual_soundings, self.unprepared = 0, self._soundings, True

    def note_news(self, at_s: float, sounding: bool = False) -> None:
        self._soundings += sounding
        self._news_at_s, self.unprepared = at_s, True

    def note_prepared(self, took_s: float) -> None:
        self._took_s.append(took_s)
        self.unprepared = False

    def due_at_s(self, awaits_messages: bool) -> float:
        if not self.unprepared:
            return math.inf
        if not self._gaps_s or not (awaits_messages or self._soundings < self._usual_soundings):
            return -math.inf
        took_s = statistics.median(self._took_s)
        if statistics.median_low(self._quiet_s) > took_s:
            return self.request_at_s + max(self._gaps_s) - took_s
        return self.request_at_s + min(self._gaps_s) - 1.5 * took_s - _MARGIN_S
