"""The channels for a request: its own CSI as it is, or what the tracker makes of it all."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ddcbf_agent.beams.native import ONE_THREAD, Threads
from ddcbf_agent.protocol.clock import Cadence
from ddcbf_agent.protocol.request import Request, Roster
from ddcbf_agent.protocol.sounding import Sounding
from ddcbf_agent.support.errors import RequestError
from ddcbf_agent.tracking.channels import Channels
from ddcbf_agent.tracking.link import await_samples
from ddcbf_agent.tracking.tracker import Tracker

_MOST_PROTECTED = 64


@dataclass(frozen=True)
class Audience:
    """Who has been served lately, as far as the messages tell."""

    here: frozenset[int]
    elsewhere: frozenset[int] | None  # None while no neighbour is heard


class ChannelSource:
    def __init__(self, cadence: Cadence, threads: Threads = ONE_THREAD) -> None:
        self._cadence, self._threads = cadence, threads
        self.forget()

    def forget(self) -> None:
        self.tracker = Tracker(self._cadence.clock.slot_ms, self._threads)
        self._unstored: Request | None = None  # its CSI waits for a quiet moment
        self._tracking = False  # whether the last request's CSI was old or noisy
        self._measured = (0, 0)  # the time and the age of the last new CSI in a request
        self._ever_served: set[int] = set()
        self._kept: tuple[object, Channels] | None = None

    def adding(self, sounding: Sounding, refit: bool = True) -> Iterator[None]:
        self._store()
        return self.tracker.adding(sounding, refit)

    def check(self, request: Request) -> None:
        for user, count in zip(request.roster.serve, request.layers or []):
            if (link := self.tracker.links.get(user)) and count > link.shape[0]:
                raise RequestError(
                    "layers", f"layers gives user {user} {count}, and it has {link.shape[0]} ports"
                )

    def channels(self, request: Request, audience: Callable[[int], Audience]) -> Channels:
        """`audience` is asked with the request's time, if the request does not name the users."""
        if request.exact:
            return Channels.as_sent(request)
        self._store()
        tracker = self.tracker
        if self._cadence.starts_run(request.time):
            tracker = tracker.restarted(request.time)
        if request.csi is not None:
            fresh, shape = _measurement_in(request), request.csi.shape[::2]
            links = tracker.links_with(fresh)
            return Channels.estimated(request, request.roster, links, shape, self._threads, fresh)
        shape = tracker.shape_for(request.roster.serve)
        users, own = self._scope(request.roster.serve, shape, tracker, audience(request.time))
        key = (
            tracker,
            tracker.version,
            request.time,
            users,
            own,
            request.power_dbm,
            request.noise_dbm,
        )
        if self._kept is None or self._kept[0] != key:
            links = [tracker.links[user] for user in users]
            self._kept = (
                key,
                Channels.estimated(request, Roster(users, own), links, shape, self._threads),
            )
        return self._kept[1]

    def note_request(self, request: Request) -> None:
        """Call it for each request that was served, before the cadence takes note."""
        self._store()
        if self._cadence.starts_run(request.time):
            fresh = self.tracker.restarted(request.time)
            self.forget()
            self.tracker = fresh
        # A radio that refreshes its CSI every few slots has an age of zero now and then.
        if request.csi is not None and (self._tracking or not request.exact):
            self._unstored = request
        self._tracking = not request.exact
        self.tracker.after_request(request.time)
        if self.tracker.links:
            self._ever_served = self.tracker.links.keys() & {
                *self._ever_served,
                *request.roster.serve,
            }

    def prepare(self, expected: Request, audience: Callable[[int], Audience]) -> Channels:
        """The channels of a request without CSI. For one with, all that does not need that CSI."""
        if expected.csi is None:
            return self.channels(expected, audience)
        self._store()
        links = [self.tracker.links.get(user) for user in expected.roster.users]
        if self._tracking and (link := next(filter(None, links), None)):
            measured, age = self._measured
            following = measured + (link.state.period or expected.time - measured - age)
            await_samples(
                links, expected.time, following if following + age <= expected.time else measured
            )
        return Channels.as_sent(expected)

    def _store(self) -> None:
        if request := self._unstored:
            self._unstored, sounding = None, _measurement_in(request)
            if sounding.time != self._measured[0]:
                self._measured = sounding.time, request.csi_age
            self.tracker.add(sounding, for_restart=False)

    def _scope(
        self, serve: list[int], shape: tuple[int, int], tracker: Tracker, audience: Audience
    ) -> tuple[list[int], list[int]]:
        """The users to plan for, and those of them that may be served.

        A scheduler mostly offers some of those that it offered lately. Planning for all of those
        makes the plan independent of the request.
        """
        links = {user: link for user, link in tracker.links.items() if link.shape[1:] == shape}
        offered, lately = links.keys() & serve, links.keys() & audience.here
        own = lately if offered <= lately else offered
        # With no word from a neighbour, any user that was never served here may be one of theirs.
        others = (
            links.keys() - self._ever_served if audience.elsewhere is None else audience.elsewhere
        )
        heard = (links.keys() & others) - own - lately
        strongest = sorted(heard, key=lambda user: (-links[user].state.level, user))[
            :_MOST_PROTECTED
        ]
        return sorted(own) + sorted(strongest), sorted(own)


def _measurement_in(request: Request) -> Sounding:
    """A request's CSI is a sounding of one-port users."""
    assert request.csi is not None
    csi, age = request.csi.transpose(1, 2, 0)[:, None], request.csi_age
    return Sounding.of(
        request.slot - age, request.time - age, request.roster.users, csi, request.csi_error
    )
