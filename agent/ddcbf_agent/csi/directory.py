"""Knows which users have been sounded, keeps their newest soundings, and forgets silent ones.

It stays with whoever answers the radio, and tells the tracker what to do in a list of updates.
"""

import math
from collections import Counter, deque
from dataclasses import dataclass, field
from typing import NamedTuple

from ddcbf_agent.csi.newest import Part
from ddcbf_agent.protocol.clock import Clock
from ddcbf_agent.protocol.sounding import Shape, Sounding
from ddcbf_agent.support import limits

_MOST_EARLY = 1024
_LARGEST_SHARED_BYTES = 1 << 19  # of a sounding that one of its users may keep alive whole
# A user is forgotten when all of these have passed without a sounding of it.
_SILENT_PERIODS, _SILENT_ROUNDS, _SILENT_MS = 8, 400, 2000


class Forget(NamedTuple):
    users: list[int]


Update = Sounding | Forget


@dataclass(slots=True)
class Listing:
    shape: Shape
    newest: int  # the time of the sounding that came last
    round: int  # how many rounds had begun by then
    period: int = 0  # between its last two times
    parts: dict[tuple[int, ...], Part] = field(default_factory=dict)  # the oldest first

    def keep(self, sounding: Sounding, row: int) -> None:
        """Takes this user's `row` of a sounding. Parts that later ones have crowded out go."""
        if sounding.sent.nbytes > _LARGEST_SHARED_BYTES and len(sounding.users) > 1:
            sounding, row = Sounding.joined([(sounding, row)]), 0
        place = sounding.first_port, sounding.first_subband, *sounding.sent.shape[1:4]
        before = self.parts.pop(place, None)
        part = before.followed_by(sounding, row) if before else Part(sounding, row)
        if place[2:] == self.shape and part is not before:
            self.parts.clear()
        self.parts[place] = part
        while len(self.parts) > 1 and self._entries() > 2 * math.prod(self.shape):
            del self.parts[next(iter(self.parts))]

    def _entries(self) -> int:
        return sum(math.prod(place[2:]) for place in self.parts)

    @property
    def gain(self) -> float:
        """The mean power gain of an entry of its channel, at its newest sounding."""
        part = next(reversed(self.parts.values()))
        return part.sounding.gain(part.row)


class Directory:
    def __init__(self, clock: Clock) -> None:
        self._silent_slots = clock.slots_in(_SILENT_MS)
        self.users: dict[int, Listing] = {}  # the longest unheard first
        self._shapes: Counter[Shape] = Counter()  # of those
        self._entries = self._rounds = 0
        self._last_request: int | None = None
        self._early: deque[Sounding] = deque()  # since the last request, and measured before it

    def add(self, sounding: Sounding) -> list[Update]:
        if self._last_request is not None and sounding.time < self._last_request:
            self._keep_for_restart(sounding)
        return self._list(sounding)

    def _list(self, sounding: Sounding) -> list[Update]:
        whole, gone = sounding.sent.shape[1:4] == sounding.shape, []
        for row, (user, heard) in enumerate(zip(sounding.users, sounding.heard)):
            known = self.users.get(user)
            if known and (whole or heard) and (not heard or known.shape != sounding.shape):
                gone += self._forget([user])
            if not heard:
                continue
            if not (known := self.users.pop(user, None)):
                known = Listing(sounding.shape, sounding.time, 0)
                self._entries += math.prod(sounding.shape)
                self._shapes[sounding.shape] += 1
            known.period = abs(sounding.time - known.newest) or known.period
            known.newest, known.round = sounding.time, self._rounds
            known.keep(sounding, row)
            self.users[user] = known
        crowded_out = []
        while (
            len(self.users) > limits.MAX_TRACKED_USERS or self._entries > limits.MAX_TRACKED_ENTRIES
        ):
            crowded_out += self._forget([next(iter(self.users))])
        return [*gone, sounding, *crowded_out]

    def _keep_for_restart(self, sounding: Sounding) -> None:
        self._early.append(sounding)
        entries = sum(each.sent.size for each in self._early)
        while len(self._early) > _MOST_EARLY or entries > 2 * limits.MAX_SOUNDING_ENTRIES:
            entries -= self._early.popleft().sent.size

    def _forget(self, users: list[int]) -> list[Update]:
        for user in users:
            shape = self.users.pop(user).shape
            self._entries -= math.prod(shape)
            self._shapes -= Counter([shape])
        return [Forget(users)] if users else []

    def restart(self, time: int) -> list[Update]:
        """Starts a run at `time`, and keeps only the soundings that were just sent for it."""
        updates = self._forget(list(self.users))
        for sounding in self._early:
            if sounding.time <= time:
                updates += self._list(sounding)
        return updates

    def newest_soundings(self) -> list[Sounding]:
        """Returns all that it holds, from which a new tracker can start."""
        parts = (part for each in self.users.values() for part in each.parts.values())
        return [Sounding.joined([(part.sounding, part.row)]) for part in parts]

    def after_request(self, time: int, starts_round: bool) -> list[Update]:
        self._last_request = time
        self._early.clear()
        if not starts_round:
            return []
        self._rounds += 1
        silent = []
        for user, known in self.users.items():
            if self._rounds - known.round <= _SILENT_ROUNDS:
                break
            if time - known.newest > max(_SILENT_PERIODS * known.period, self._silent_slots):
                silent.append(user)
        return self._forget(silent)

    def sounded(self, users: list[int]) -> tuple[tuple[int, int], list[int]]:
        """Returns the (antennas, subbands) that most of these users have, and those who have them.

        If none of them is listed, the width is what most of all users have.
        """
        known = list(filter(self.users.__contains__, users))
        if len(self._shapes) == 1:
            return next(iter(self._shapes))[1:], known
        counts = Counter(self.users[user].shape[1:] for user in known or self.users)
        width = max(counts, key=lambda width: (counts[width], width), default=(1, 1))
        return width, [user for user in known if self.users[user].shape[1:] == width]
