"""Every user's link, from soundings and from the CSI of requests alike."""

from collections import deque
from collections.abc import Iterator

from ddcbf_agent.beams.native import ONE_THREAD, Threads
from ddcbf_agent.protocol.sounding import Sounding
from ddcbf_agent.support import limits
from ddcbf_agent.tracking.link import DEPTH, SPAN, Link, add_samples

_HISTORY_ENTRIES = 12_000_000  # of all links; beyond it each keeps fewer samples
_DEPTHS = (DEPTH, 12, 8, 4, 2, 1)
_STEP_ENTRIES = 10_000  # of a sounding, for each thread, between looks at the radio
_STRAYS_TO_TRUST = 3
_MOST_EARLY = 1024
# A user is forgotten when it has missed a few soundings, and either of the others has passed.
_MISSED_SOUNDINGS, _SILENT_REQUESTS, _SILENT_MS = 8, 400, 2000


class Tracker:
    def __init__(self, slot_ms: float | None = None, threads: Threads = ONE_THREAD) -> None:
        self._slot_ms, self.threads = slot_ms, threads
        self.links: dict[int, Link] = {}  # the longest unheard first
        self.version = 0  # changes once a whole sounding is in, or a user is forgotten
        self._entries = self._requests = 0
        self._depth = DEPTH
        self._heard_at: dict[int, int] = {}  # in requests
        self._last_request: int | None = None
        self._early: deque[Sounding] = deque()  # since the last request, and measured before it
        self._strays: dict[int, list[Sounding]] = {}  # far older than the user's other samples

    def add(self, sounding: Sounding, for_restart: bool = True) -> None:
        for _ in self.adding(sounding, for_restart=for_restart):
            pass

    def adding(
        self, sounding: Sounding, refit: bool = True, for_restart: bool = True
    ) -> Iterator[None]:
        """Takes a sounding in steps, between which the tracker may be used.

        `for_restart` says whether it would survive a new run that the next request starts.
        """
        if for_restart and self._last_request is not None and sounding.time < self._last_request:
            self._keep_for_restart(sounding)
        users = len(sounding.users)
        step = self.threads.count * max(1, _STEP_ENTRIES // max(1, sounding.shape[:1].size))
        for first in range(0, users, step):
            if first:
                yield
            part = sounding if step >= users else sounding.part(slice(first, first + step))
            links = [self._link_for(part, row) for row in range(len(part.users))]
            add_samples(links, part, refit, self.threads)
            self._make_room()
        self.version += 1

    def after_request(self, time: int) -> None:
        """Call it for each request. It forgets the users that are no longer sounded."""
        self._requests += 1
        self._last_request = time
        self._early.clear()
        for user, link in list(self.links.items()):
            silent = time - link.state.newest
            if silent > _MISSED_SOUNDINGS * link.state.period and (
                self._requests - self._heard_at[user] > _SILENT_REQUESTS
                or silent * (self._slot_ms or 0) > _SILENT_MS
            ):
                self._forget(user)
                self.version += 1

    def restarted(self, time: int) -> "Tracker":
        """A tracker for a run that starts at `time`, with the soundings just sent for it."""
        fresh = Tracker(self._slot_ms, self.threads)
        for sounding in self._early:
            if sounding.time <= time:
                fresh.add(sounding)
        return fresh

    def shape_for(self, users: list[int]) -> tuple[int, int]:
        """(subbands, antennas) of the latest sounding of these users, or else of any."""
        wanted = set(users)
        links = [link for user, link in self.links.items() if user in wanted]
        latest = (links or list(self.links.values()))[-1:]
        return (latest[0].shape[1], latest[0].shape[2]) if latest else (1, 1)

    def links_with(self, sounding: Sounding) -> list[Link | None]:
        """For a sounding that is not stored. A new user gets a link that is not kept either."""
        shape, heard = sounding.shape.shape[1:], sounding.level.tolist()
        known = [self.links.get(user) for user in sounding.users]
        new = [
            Link(shape, 1, 0) if level and not (link and link.shape == shape) else None
            for link, level in zip(known, heard)
        ]
        if any(new):
            add_samples(new, sounding, True, self.threads)
        return [
            first or second if level else None for first, second, level in zip(new, known, heard)
        ]

    def _link_for(self, sounding: Sounding, row: int) -> Link | None:
        """The link that is to take a row, if any."""
        user, shape = sounding.users[row], sounding.shape.shape[1:]
        if (link := self.links.get(user)) and link.shape != shape:
            link = None
        oldest = (
            link.state.newest - SPAN * link.state.period if link and link.state.period else None
        )
        if oldest is not None and sounding.time < oldest:
            self._add_stray(user, sounding.part([row]))
            return None
        self._forget(user)
        if not sounding.level[row]:
            return None  # the radio says that it does not hear this user
        if link is None or link.depth != self._depth:
            link = Link(shape, self._depth, user % 16, link)
        if not link.state.count or sounding.time >= link.state.newest:
            link.exact = None if sounding.error[row] else sounding.part([row])
        self.links[user], self._heard_at[user] = link, self._requests
        self._entries += link.entries
        return link

    def _keep_for_restart(self, sounding: Sounding) -> None:
        self._early.append(sounding)
        entries = sum(each.shape.size for each in self._early)
        while len(self._early) > _MOST_EARLY or entries > limits.MAX_SOUNDING_ENTRIES:
            entries -= self._early.popleft().shape.size

    def _add_stray(self, user: int, sounding: Sounding) -> None:
        """It is very late, or from a radio that has restarted. Several in a row show the latter."""
        strays = self._strays.setdefault(user, [])
        strays.append(sounding)
        if len(strays) == _STRAYS_TO_TRUST:
            self._forget(user)
            for stray in strays:
                self.add(stray, for_restart=False)

    def _forget(self, user: int) -> None:
        if link := self.links.pop(user, None):
            self._entries -= link.entries
            del self._heard_at[user]
            self._strays.pop(user, None)

    def _make_room(self) -> None:
        while (
            len(self.links) > limits.MAX_TRACKED_USERS or self._entries > limits.MAX_TRACKED_ENTRIES
        ):
            self._forget(next(iter(self.links)))
        depth = next((n for n in _DEPTHS if n * self._entries <= _HISTORY_ENTRIES), 1)
        if depth < self._depth:
            # Links that are no longer sounded must shrink too, or they would keep the room.
            for user, link in self.links.items():
                self.links[user] = Link(link.shape, min(depth, link.depth), user % 16, link)
        self._depth = depth
