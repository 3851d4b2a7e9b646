"""The channels for a request: its own CSI as it is, or what the tracker makes of it all."""

from collections.abc import Callable
from dataclasses import dataclass

from ddcbf_agent.protocol.clock import Cadence
from ddcbf_agent.protocol.request import Request, Roster
from ddcbf_agent.protocol.sounding import Sounding
from ddcbf_agent.support.errors import RequestError
from ddcbf_agent.tracking.channels import Channels
from ddcbf_agent.tracking.forecast import Forecast
from ddcbf_agent.tracking.tracker import Tracker, measurement_in

_MOST_PROTECTED = 64


@dataclass(frozen=True)
class Audience:
    """Who has been served lately, as far as the messages tell."""

    here: frozenset[int]
    elsewhere: frozenset[int] | None  # None while no neighbour is heard


class ChannelSource:
    def __init__(self, cadence: Cadence) -> None:
        self._cadence = cadence
        self.forget()

    def forget(self) -> None:
        self.tracker = Tracker(self._cadence.clock.slot_ms)
        self._unstored: Request | None = None  # its CSI waits for a quiet moment
        self._tracking = False  # whether the last request's CSI was old or noisy
        self._measured = (0, 0)  # the time and the age of the last new CSI in a request
        self._ever_served: set[int] = set()
        self._kept: tuple[Forecast, object, Channels] | None = None

    def add(self, sounding: Sounding) -> None:
        self._store()
        self.tracker.add(sounding)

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
            sounding = measurement_in(request)
            forecast = tracker.forecast_with(sounding, request.time)
            return Channels.estimated(request, request.roster, forecast, sounding)
        shape = tracker.shape_for(request.roster.serve)
        users, own = self._scope(request.roster.serve, shape, tracker, audience(request.time))
        forecast = tracker.forecast(users, shape, request.time)
        key, kept = (own, request.power_dbm, request.noise_dbm), self._kept
        if kept is None or kept[0] is not forecast or kept[1] != key:
            channels = Channels.estimated(request, Roster(users, own), forecast)
            kept = self._kept = forecast, key, channels
        return kept[2]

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
        users, shape = expected.roster.users, expected.csi.shape[::2]
        if self._tracking and users and (link := self.tracker.link(users[0], shape)):
            measured, age = self._measured
            following = measured + (link.period or expected.time - measured - age)
            coming = following if following + age <= expected.time else measured
            forecast = self.tracker.forecast(users, shape, expected.time, coming)
            if forecast.uncertainty and expected.fits_layers:
                _ = forecast.uncertainty.covariance
            return Channels.estimated(expected, expected.roster, forecast)
        return Channels.as_sent(expected)

    def _store(self) -> None:
        if request := self._unstored:
            self._unstored, sounding = None, measurement_in(request)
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
        strongest = sorted(heard, key=lambda user: (-links[user].unit, user))[:_MOST_PROTECTED]
        return sorted(own) + sorted(strongest), sorted(own)
