"""Finds the runs in different stations' logs that were one run of the radio.

Slot numbers alone cannot tell, since every run may start at 0. The same slot must also have been
served at the same time.
"""

import statistics
from collections.abc import Iterator
from typing import NamedTuple

from ddcbf_datasets.logs.log_reader import Entry, Run

_SAME_SLOT_S = 1.0  # stations serve one slot within this, by clocks that agree
_CLOCK_ERROR_S = 0.05

Slot = list[Entry]  # one for each station


class _Placed(NamedTuple):
    time_s: float  # by the first station's clock
    run: int
    entry: Entry


class _Station:
    def __init__(self, runs: list[Run], offset_s: float) -> None:
        self.by_slot: dict[int, list[_Placed]] = {}
        self.spans_s = []
        for index, run in enumerate(runs):
            times_s = [entry.time_s - offset_s for entry in run.values()]
            self.spans_s.append((min(times_s), max(times_s)))
            for entry, time_s in zip(run.values(), times_s):
                self.by_slot.setdefault(entry.slot, []).append(_Placed(time_s, index, entry))

    def nearest(self, slot: int, time_s: float) -> _Placed | None:
        candidates = self.by_slot.get(slot, [])
        return min(candidates, key=lambda each: abs(each.time_s - time_s), default=None)


def paired(stations: list[list[Run]], align_clocks: bool) -> Iterator[dict[int, Slot]]:
    """For each run that all stations logged, its common slots by their time, in order."""
    offsets_s = [_offset_s(stations[0][0], runs[0]) if align_clocks else 0 for runs in stations]
    lead, *others = map(_Station, stations, offsets_s)
    for index, run in enumerate(stations[0]):
        together: dict[tuple[int, ...], dict[int, Slot]] = {}
        for time, entry in sorted(run.items()):
            slot, own = entry.slot, _Placed(entry.time_s, index, entry)
            partners = [found for each in others if (found := _partner(lead, each, slot, own))]
            if len(partners) == len(others):
                runs = tuple(partner.run for partner in partners)
                together.setdefault(runs, {})[time] = [entry, *(p.entry for p in partners)]
        yield from together.values()


def _partner(lead: _Station, other: _Station, slot: int, own: _Placed) -> _Placed | None:
    found = other.nearest(slot, own.time_s)
    if found is None or lead.nearest(slot, found.time_s) != own:
        return None
    starts_s, ends_s = zip(lead.spans_s[own.run], other.spans_s[found.run])
    overlap = max(starts_s) <= min(ends_s) + _CLOCK_ERROR_S
    return found if overlap and abs(found.time_s - own.time_s) <= _SAME_SLOT_S else None


def _offset_s(one: Run, other: Run) -> float:
    """How far the clock of `other` is ahead, given that both are the same run."""
    first, second = (
        {entry.slot: entry.time_s for entry in reversed(run.values())} for run in (one, other)
    )
    return statistics.median([second[slot] - first[slot] for slot in first.keys() & second] or [0])
