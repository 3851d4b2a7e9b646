"""Every user's link, from soundings and from the CSI of requests alike."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from ddcbf_agent.protocol.request import Request
from ddcbf_agent.protocol.sounding import Sounding
from ddcbf_agent.support import limits
from ddcbf_agent.tracking.forecast import Forecast
from ddcbf_agent.tracking.link import DEPTH, SPAN, Link
from ddcbf_agent.tracking.update import add_samples, batches, fit, new_link

_HISTORY_ENTRIES = 12_000_000  # of all links; beyond it each keeps fewer samples
_STRAYS_TO_TRUST = 3
_MOST_EARLY = 1024
# A user is forgotten when it has missed a few soundings, and either of the others has passed.
_MISSED_SOUNDINGS, _SILENT_REQUESTS, _SILENT_MS = 8, 400, 2000


class Tracker:
    def __init__(self, slot_ms: float | None = None) -> None:
        self._slot_ms = slot_ms
        self.links: dict[int, Link] = {}  # the longest unheard first
        self.version = 0  # changes with the links
        self._requests = 0
        self._heard_at: dict[int, int] = {}  # in requests
        self._last_request: int | None = None
        self._early: deque[Sounding] = deque()  # since the last request, and measured before it
        self._strays: dict[int, list[Sounding]] = {}  # far older than the user's other samples
        self._kept: tuple[tuple[object, ...], Forecast] | None = None

    def add(self, sounding: Sounding, for_restart: bool = True) -> None:
        """`for_restart` says whether it would survive a new run that the next request starts."""
        self.version += 1
        if for_restart and self._last_request is not None and sounding.time < self._last_request:
            self._early.append(sounding)
            while (
                len(self._early) > _MOST_EARLY
                or sum(s.shape.size for s in self._early) > limits.MAX_SOUNDING_ENTRIES
            ):
                self._early.popleft()
        changed, going_on = [], []
        for row, user in enumerate(sounding.users):
            link = self.links.get(user)
            if not sounding.level[row]:
                self._forget(user)  # the radio says that it does not hear this user
            elif link is None or link.shape != sounding.shape.shape[1:]:
                changed.append(self._start(sounding, row))
            elif link.period and sounding.time < link.times[-1] - SPAN * link.period:
                self._add_stray(sounding, row)
            elif link.times == [sounding.time]:
                changed.append(self._start(sounding, row))
            else:
                going_on.append((row, link))
        self._withdraw([link for _, link in going_on], sounding.time)
        for batch in batches(going_on, lambda item: item[1]):
            rows, links = [row for row, _ in batch], [link for _, link in batch]
            parts = (sounding.shape[rows], sounding.level[rows], sounding.error[rows])
            for row, link, taken in zip(rows, links, add_samples(links, sounding.time, *parts)):
                changed.append(
                    self._note(sounding, row, link) if taken else self._start(sounding, row)
                )
        self._fit(changed)

    def after_request(self, time: int) -> None:
        """Call it for each request. It forgets the users that are no longer sounded."""
        self._requests += 1
        self._last_request = time
        self._early.clear()
        for user, link in list(self.links.items()):
            silent = time - link.times[-1]
            if silent > _MISSED_SOUNDINGS * link.period and (
                self._requests - self._heard_at[user] > _SILENT_REQUESTS
                or silent * (self._slot_ms or 0) > _SILENT_MS
            ):
                self._forget(user)
                self.version += 1

    def restarted(self, time: int) -> "Tracker":
        """A tracker for a run that starts at `time`, with the soundings just sent for it."""
        fresh = Tracker(self._slot_ms)
        for sounding in self._early:
            if sounding.time <= time:
                fresh.add(sounding)
        return fresh

    def forecast(
        self, users: Sequence[int], shape: tuple[int, int], time: int, coming: int | None = None
    ) -> Forecast:
        """`shape` is (subbands, antennas). The last forecast is kept."""
        key = (self.version, list(users), shape, time, coming)
        if self._kept is None or self._kept[0] != key:
            self._kept = (
                key,
                Forecast([self.link(user, shape) for user in users], shape, time, coming),
            )
        return self._kept[1]

    def forecast_with(self, sounding: Sounding, time: int) -> Forecast:
        """As `forecast`, for a sample that is not stored: `channels` of the result takes it."""
        shape, newcomers = sounding.shape.shape[2:], {}
        links = [self.link(user, shape) for user in sounding.users]
        for row, link in enumerate(links):
            level = sounding.level[row]
            if not level:
                links[row] = None
            elif link is None or not link.accepts(sounding.time, sounding.shape[row], level):
                newcomers[row] = new_link(
                    sounding.time, sounding.shape[row], level, sounding.error[row]
                )
        if not newcomers and sounding.level.all():
            return self.forecast(sounding.users, shape, time, sounding.time)
        fit(list(newcomers.values()), 1)
        links = [newcomers.get(row, link) for row, link in enumerate(links)]
        return Forecast(links, shape, time, sounding.time)

    def shape_for(self, users: list[int]) -> tuple[int, int]:
        """(subbands, antennas) of the latest sounding of these users, or else of any."""
        wanted = set(users)
        links = [link for user, link in self.links.items() if user in wanted]
        latest = (links or list(self.links.values()))[-1:]
        return (latest[0].shape[1], latest[0].shape[2]) if latest else (1, 1)

    def link(self, user: int, shape: tuple[int, int]) -> Link | None:
        link = self.links.get(user)
        return link if link and link.shape[1:] == shape else None

    def _start(self, sounding: Sounding, row: int) -> Link:
        link = new_link(
            sounding.time, sounding.shape[row], sounding.level[row], sounding.error[row]
        )
        return self._note(sounding, row, link)

    def _note(self, sounding: Sounding, row: int, link: Link) -> Link:
        user = sounding.users[row]
        if sounding.time == link.times[-1]:
            exact = not sounding.error[row]
            link.exact = sounding.shape[row] * sounding.level[row] ** 0.5 if exact else None
        self._forget(user)
        self.links[user], self._heard_at[user] = link, self._requests
        return link

    def _withdraw(self, links: list[Link], time: int) -> None:
        """A second sample of one time replaces the first."""
        repeated = [link for link in links if time in link.times]
        for link in repeated:
            link.keep([index for index, other in enumerate(link.times) if other != time])
        fit(repeated, DEPTH)

    def _add_stray(self, sounding: Sounding, row: int) -> None:
        """It is very late, or from a radio that has restarted. Several in a row show the latter."""
        user, part = sounding.users[row], [row]
        arrays = (sounding.shape[part], sounding.level[part], sounding.error[part])
        strays = self._strays.setdefault(user, [])
        strays.append(Sounding(sounding.slot, sounding.time, [user], *arrays))
        if len(strays) == _STRAYS_TO_TRUST:
            self._forget(user)
            for stray in strays:
                self.add(stray, for_restart=False)

    def _forget(self, user: int) -> None:
        for table in (self.links, self._heard_at, self._strays):
            table.pop(user, None)

    def _fit(self, changed: list[Link]) -> None:
        entries = sum(link.z[0].size for link in self.links.values())
        while len(self.links) > limits.MAX_TRACKED_USERS or entries > limits.MAX_TRACKED_ENTRIES:
            user = next(iter(self.links))
            entries -= self.links[user].z[0].size
            self._forget(user)
        depth = max(1, min(DEPTH, _HISTORY_ENTRIES // max(1, entries)))
        # Links that are no longer sounded must shrink too, or they would keep the room.
        deep = [link for link in self.links.values() if len(link.times) > depth + 1]
        fit(list({id(link): link for link in changed + deep}.values()), depth)


def measurement_in(request: Request) -> Sounding:
    """A request's CSI is a sounding of one-port users."""
    assert request.csi is not None
    csi, age = np.ascontiguousarray(request.csi.swapaxes(0, 1))[:, None], request.csi_age
    return Sounding.of(
        request.slot - age, request.time - age, request.roster.users, csi, request.csi_error
    )
