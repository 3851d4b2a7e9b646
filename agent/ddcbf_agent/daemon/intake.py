"""Digests soundings in short steps, so that a request never waits for a whole one."""

from collections import deque
from collections.abc import Iterator

from ddcbf_agent.daemon.radio_port import Arrival
from ddcbf_agent.protocol.sounding import Sounding
from ddcbf_agent.station import Station

_SHED_BEYOND_S = 0.02  # of waiting, with others behind it, after which a sounding gets no refit
_MOST_WAITING, _MOST_WAITING_BYTES = 256, 48 << 20


class Intake:
    def __init__(self, station: Station) -> None:
        self._station = station
        self._waiting: deque[tuple[Arrival, Sounding]] = deque()
        self._steps: Iterator[None] | None = None
        self._bytes = 0
        self.shedding = False  # whether the sounding in hand gets no refit

    def __len__(self) -> int:
        return len(self._waiting)

    def offer(self, arrival: Arrival, sounding: Sounding) -> bool:
        """Whether there was room for it."""
        size_bytes = len(arrival.payload) + sounding.shape.nbytes
        full = len(self) == _MOST_WAITING or self._bytes + size_bytes > _MOST_WAITING_BYTES
        if self._waiting and full:
            return False
        self._waiting.append((arrival, sounding))
        self._bytes += size_bytes
        return True

    def step(self, now_s: float) -> bool:
        """Does a step of the oldest sounding, and says whether that is now stored."""
        arrival, sounding = self._waiting[0]
        if self._steps is None:
            self.shedding = len(self) > 1 and now_s - arrival.at_s > _SHED_BEYOND_S
            self._steps = self._station.storing(sounding, refit=not self.shedding)
        return next(self._steps, True) is True

    def take(self) -> tuple[Arrival, Sounding]:
        """Removes the oldest sounding."""
        arrival, sounding = self._waiting.popleft()
        self._steps, self._bytes = None, self._bytes - len(arrival.payload) - sounding.shape.nbytes
        return arrival, sounding

    def begin_again(self) -> None:
        """For when the tracker that the sounding in hand was going to has been replaced."""
        self._steps = None
