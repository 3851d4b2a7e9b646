"""Which users have been sounded, and when each is forgotten. It holds no channels.

It stays with whoever answers the radio, and tells the tracker what to do in a list of `News`.
"""

import math
from collections import Counter, deque
from dataclasses import dataclass
from typing import NamedTuple

from ddcbf_agent.protocol.sounding import Shape, Sounding
from ddcbf_agent.support import limits

_MOST_EARLY = 1024
# A user is forgotten when it has missed a few soundings, and either of the others has passed.
_MISSED_SOUNDINGS, _SILENT_REQUESTS, _SILENT_MS = 8, 400, 2000


class Forget(NamedTuple):
    users: list[int]


News = Sounding | Forget


@dataclass(slots=True)
class Listing:
    shape: Shape
    newest: int  # the time of its last sounding
    request: int  # how many had come by then
    gap: int = 0  # between its last two times


class Directory:
    def __init__(self, slot_ms: float | None = None) -> None:
        self._slot_ms = slot_ms or 0
        self.users: dict[int, Listing] = {}  # the longest unheard first
        self._shapes: Counter[Shape] = Counter()  # of those
        self._entries = self._requests = 0
        self._last_request: int | None = None
        self._early: deque[Sounding] = deque()  # since the last request, and measured before it

    def add(self, sounding: Sounding) -> list[News]:
        if self._last_request is not None and sounding.time < self._last_request:
            self._keep_for_restart(sounding)
        return self._list(sounding)

    def _list(self, sounding: Sounding) -> list[News]:
        whole, gone = sounding.sent.shape[1:4] == sounding.shape, []
        for user, heard in zip(sounding.users, sounding.heard):
            known = self.users.get(user)
            if known and (whole or heard) and (not heard or known.shape != sounding.shape):
                gone += self._forget([user])
                known = None
            if heard:
                if not known:
                    self._entries += math.prod(sounding.shape)
                    self._shapes[sounding.shape] += 1
                gap = abs(sounding.time - known.newest) or known.gap if known else 0
                self.users.pop(user, None)
                self.users[user] = Listing(sounding.shape, sounding.time, self._requests, gap)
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

    def _forget(self, users: list[int]) -> list[News]:
        for user in users:
            shape = self.users.pop(user).shape
            self._entries -= math.prod(shape)
            self._shapes -= Counter([shape])
        return [Forget(users)] if users else []

    def restart(self, time: int) -> list[News]:
        """For a run that starts at `time`. It keeps the soundings that were just sent for it."""
        news = self._forget(list(self.users))
        for sounding in self._early:
            if sounding.time <= time:
                news += self._list(sounding)
        return news

    def after_request(self, time: int) -> list[News]:
        self._requests += 1
        self._last_request = time
        self._early.clear()
        silent = [
            user
            for user, known in self.users.items()
            if time - known.newest > _MISSED_SOUNDINGS * known.gap
            and (
                self._requests - known.request > _SILENT_REQUESTS
                or (time - known.newest) * self._slot_ms > _SILENT_MS
            )
        ]
        return self._forget(silent)

    def sounded(self, users: list[int]) -> tuple[tuple[int, int], list[int]]:
        """The (antennas, subbands) that most of these users have, and those that have them.

        If none of them is listed, it is what most of all users have.
        """
        known = list(filter(self.users.__contains__, users))
        if len(self._shapes) == 1:
            return next(iter(self._shapes))[1:], known
        counts = Counter(self.users[user].shape[1:] for user in known or self.users)
        width = max(counts, key=lambda width: (counts[width], width), default=(1, 1))
        return width, [user for user in known if self.users[user].shape[1:] == width]
