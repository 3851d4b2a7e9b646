"""The radio's clock: slot numbers that may wrap, and requests that come at any cadence.

A *slot* is a number on the wire. A *time* is a slot with its wraps undone.
"""

import itertools
from collections import deque
from dataclasses import dataclass

from ddcbf_agent.support import limits
from ddcbf_agent.support.errors import RequestError
from ddcbf_agent.support.toml_file import number_in

_REMEMBERED_REQUESTS = 8
# NR's 1024 frames, in slots, at subcarrier spacings from 15 to 960 kHz (TS 38.211, section 4.3).
_NR_WRAPS = [10240 << numerology for numerology in range(7)]
# Two numbers on either side of such a wrap are taken to have crossed it if they would then be
# within this share of it, which is 640 ms. That allows for the longest usual sounding period.
_NEAR_WRAP = 1 / 16


@dataclass(frozen=True)
class Clock:
    slot_ms: float | None = None
    slot_wrap: int | None = None

    @classmethod
    def checked(cls, slot_ms: object = None, slot_wrap: object = None) -> "Clock":
        """From a user's values. Raises `UserError`."""
        return cls(
            None if slot_ms is None else number_in(slot_ms, "slot_ms", 1e-3, 1e6),
            None
            if slot_wrap is None
            else number_in(slot_wrap, "slot_wrap", 16, limits.MAX_INTEGER, whole=True),
        )

    def between(self, earlier: int, later: int) -> int:
        """Slots from one number to the other, the shortest way round."""
        wrap = self.slot_wrap or _crossed_wrap(earlier, later)
        if wrap is None:
            return later - earlier
        return (later - earlier + wrap // 2) % wrap - wrap // 2

    def check(self, slot: int) -> None:
        if self.slot_wrap and slot >= self.slot_wrap:
            raise RequestError(
                "slot",
                f"slot is {slot}, and slot_wrap is {self.slot_wrap}; "
                "set slot_wrap in the network file to where the radio's numbers return to 0",
            )


def _crossed_wrap(one: int, other: int) -> int | None:
    """Returns the wrap of NR's frame number that lies between two slot numbers, if one does."""
    if (distance := abs(one - other)) < _NR_WRAPS[0] // 2:
        return None
    wrap = next((each for each in _NR_WRAPS if each > max(one, other)), None)
    return wrap if wrap and wrap - distance <= _NEAR_WRAP * wrap else None


class Cadence:
    """When the radio has asked in this run. All that is recent is measured against it.

    The metrics thread reads it too, which is why loops run over copies.
    """

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self._present: tuple[int, int] | None = None  # a time, and its slot number
        self.last_slot: int | None = None  # of the last request
        self._asked: deque[int] = deque(maxlen=_REMEMBERED_REQUESTS)
        self.stride = 0  # the slots from the last request to the next; 0 before the second

    @property
    def last(self) -> int | None:
        return self._asked[-1] if self._asked else None

    def time_of(self, slot: int) -> int:
        """The time of a slot number that is nearest to the present."""
        time, number = self._present or (slot, slot)
        return time + self.clock.between(number, slot)

    def anchor(self, slot: int) -> int:
        """As `time_of`, for a time that is kept: the first one fixes what all others mean."""
        self._present = self._present or (slot, slot)
        return self.time_of(slot)

    def note_sounding(self, slot: int) -> int:
        """Its time. Soundings move the present on while there are no requests."""
        time = self.anchor(slot)
        self._present = time, slot
        if self.last_slot is not None and time < self._asked[-1]:
            self._present = self._asked[-1], self.last_slot
        return time

    def starts_run(self, time: int) -> bool:
        return bool(self._asked) and time < self._asked[-1]

    def start_run(self) -> None:
        self._asked.clear()
        self.stride, self.last_slot = 0, None

    def note_request(self, slot: int) -> None:
        if self.starts_run(time := self.time_of(slot)):
            self.start_run()
        if time != self.last:
            self._asked.append(time)
            self.stride = self._next_gap()
        self._present, self.last_slot = (time, slot), slot

    @property
    def expected(self) -> int:
        """The time of the next request, once there has been one."""
        return self._asked[-1] + (self.stride or 1)

    def _next_gap(self) -> int:
        """If the gaps repeat, as they do under a TDD pattern."""
        gaps = [later - earlier for earlier, later in itertools.pairwise(self._asked)]
        for length in range(1, len(gaps) // 2 + 1):
            if gaps[length:] == gaps[:-length]:
                return gaps[-length]
        return gaps[-1] if gaps else 0

    def age_in_requests(self, time: int) -> int:
        """At the last request, of which there must be one. It is negative for a later time."""
        if time < (last := self._asked[-1]):
            return self.requests_between(time, last)
        asked = tuple(self._asked)
        return (last - time) * max(1, len(asked) - 1) // max(1, last - asked[0])

    def requests_between(self, earlier: int, now: int) -> int:
        """How many requests old `earlier` is at a request at `now`; 0 unless it is before it."""
        if earlier >= now:
            return 0
        count, reached, gap = 0, now, 0
        for time in reversed(tuple(self._asked)):
            if time < now:
                count, reached, gap = count + 1, time, min(gap or reached - time, reached - time)
                if time <= earlier:
                    return count
        # Before the first remembered request, the radio is taken to have asked as often.
        return count - (earlier - reached) // (gap or 1)
