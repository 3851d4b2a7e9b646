"""The radio's clock: slot numbers that may wrap, and requests that come at any cadence.

A *slot* is a number on the wire. A *time* is a slot with its wraps undone. A *round* is all the
requests of one slot or, if the length of a slot is known, of `ROUND_MS`. Whatever is recent or
periodic in an agent counts rounds, so a radio that asks more often loses nothing by it.
"""

import itertools
from collections import deque
from dataclasses import dataclass

from ddcbf_agent.support import limits
from ddcbf_agent.support.errors import RequestError
from ddcbf_agent.support.toml_file import number_in

ROUND_MS = 4.0  # it holds the downlink slots of a TDD period of 5 ms; prices move no faster
_REMEMBERED_TIMES = 8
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
        """Makes one from a user's values. Raises `UserError`."""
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

    def slots_in(self, duration_ms: float) -> float:
        """Returns how many slots last that long, or 0 if the length of a slot is not known."""
        return duration_ms / self.slot_ms if self.slot_ms else 0.0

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


class Rhythm:
    """Keeps the last few times of something that recurs, and expects the next one."""

    def __init__(self) -> None:
        self.times: deque[int] = deque(maxlen=_REMEMBERED_TIMES)
        self.stride = 0  # the slots from the last time to the next; 0 before the second

    def note(self, time: int) -> None:
        """The gaps may follow a pattern, as they do under TDD."""
        self.times.append(time)
        gaps = [later - earlier for earlier, later in itertools.pairwise(self.times)]
        lengths = (n for n in range(1, len(gaps) // 2 + 1) if gaps[n:] == gaps[:-n])
        self.stride = gaps[-next(lengths, 1)] if gaps else 0

    @property
    def expected(self) -> int:
        """The next time, once there has been one."""
        return self.times[-1] + (self.stride or 1)


class Cadence:
    """Knows when the radio has asked in this run, and counts its rounds.

    The metrics thread reads it too, which is why loops run over copies.
    """

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self._present: tuple[int, int] | None = None  # a time, and its slot number
        self.start_run()

    def start_run(self) -> None:
        self.requests, self.rounds = Rhythm(), Rhythm()  # a round's time is its first request's
        self.round_count = 0
        self.round_slots = 0  # from the first request of the last whole round to its last one
        self.last_slot: int | None = None  # of the last request

    @property
    def last(self) -> int | None:
        """The time of the last request."""
        return self.requests.times[-1] if self.requests.times else None

    def time_of(self, slot: int) -> int:
        """Returns the time of a slot number that is nearest to the present."""
        time, number = self._present or (slot, slot)
        return time + self.clock.between(number, slot)

    def anchor(self, slot: int) -> int:
        """Does as `time_of`, for a time that is kept: the first one fixes what all others mean."""
        self._present = self._present or (slot, slot)
        return self.time_of(slot)

    def note_sounding(self, slot: int) -> int:
        """Returns its time. Soundings move the present on while there are no requests."""
        time = self.anchor(slot)
        self._present = time, slot
        if self.last_slot is not None and time < self.requests.times[-1]:
            self._present = self.requests.times[-1], self.last_slot
        return time

    def starts_run(self, time: int) -> bool:
        return bool(self.requests.times) and time < self.requests.times[-1]

    def starts_round(self, time: int) -> bool:
        if not self.rounds.times:
            return True
        return time - self.rounds.times[-1] >= max(1, self.clock.slots_in(ROUND_MS))

    def round_of(self, time: int) -> int:
        """Returns the number of the round of a request that is yet to be noted."""
        return self.round_count + self.starts_round(time)

    def note_request(self, slot: int) -> bool:
        """Returns whether the request has started a round."""
        if self.starts_run(time := self.time_of(slot)):
            self.start_run()
        if starts := self.starts_round(time):
            if self.rounds.times:
                self.round_slots = self.requests.times[-1] - self.rounds.times[-1]
            self.rounds.note(time)
            self.round_count += 1
        if time != self.last:
            self.requests.note(time)
        self._present, self.last_slot = (time, slot), slot
        return starts

    def age_in_rounds(self, time: int) -> int:
        """Returns the age at the last request, which must exist.

        It is negative for a later time.
        """
        if time < (last := self.requests.times[-1]):
            return self.rounds_between(time, last)
        starts = tuple(self.rounds.times)
        return (last - time) * max(1, len(starts) - 1) // max(1, starts[-1] - starts[0])

    def rounds_between(self, earlier: int, now: int) -> int:
        """Returns how many rounds old `earlier` is at `now`, or 0 unless it is before that."""
        if earlier >= now:
            return 0
        count, reached, gap = 0, now, 0
        for time in reversed(tuple(self.rounds.times)):
            if time < now:
                count, reached, gap = count + 1, time, min(gap or reached - time, reached - time)
                if time <= earlier:
                    return count
        # Before the first remembered round, the radio is taken to have asked as often.
        return count - (earlier - reached) // max(gap, int(self.clock.slots_in(ROUND_MS)), 1)
