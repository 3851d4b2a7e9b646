"""Every user's links, and the channels that they predict."""

import itertools
import math
import statistics
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ddcbf_agent.csi.channels import Channels
from ddcbf_agent.csi.directory import Forget, Update
from ddcbf_agent.csi.tracking import compiled
from ddcbf_agent.csi.tracking.link import SPAN, Forecast, Link, Part, Sample
from ddcbf_agent.csi.tracking.model import DEPTH
from ddcbf_agent.csi.tracking.predictor import Predictor
from ddcbf_agent.csi.tracking.steps import Task
from ddcbf_agent.native.library import Structure
from ddcbf_agent.native.threads import ONE_THREAD, Threads
from ddcbf_agent.protocol.sounding import Shape, Sounding
from ddcbf_agent.support.units import decibels

_HISTORY_ENTRIES = 12_000_000  # of all links; beyond it each keeps fewer samples
_DEPTHS = (DEPTH, 12, 8, 4, 2, 1)
_WIDEST = 72  # subbands of a link; its Fourier matrix costs their square


@dataclass
class User:
    shape: Shape
    turn: int  # it counts its soundings, from a start that staggers the users
    links: dict[Part, Link] = field(default_factory=dict)  # the longest unheard first
    statistical: "UserForecast | None" = None  # until its next sample

    @property
    def entries(self) -> int:
        return self.shape.antennas * sum(part.ports * part.subbands for part in self.links)


class UserForecast(NamedTuple):
    """The powers are those of an entry, at the true scale."""

    parts: list[tuple[Part, Link, Forecast]]
    known: float
    error: float
    size: float  # ports times subbands, of all parts
    covariance: np.ndarray | None = None  # of a statistical one, at a power of one


class Figures(NamedTuple):
    """For the status."""

    link_faults: int = 0
    tracking_gain_db: float | None = None  # of the prediction over the latest sample


class Tracker:
    def __init__(self, predictor: Predictor | None = None, threads: Threads = ONE_THREAD) -> None:
        self.predictor, self._threads = predictor, threads
        self.users: dict[int, User] = {}
        self.faults = 0  # links that were given up
        self._depth = DEPTH
        self._turns = itertools.count()

    def take(self, updates: Iterable[Update], statistical_every: int = 1) -> list[Link]:
        """Returns the links that got samples. Their models stay as they are until `refit`.

        Of a sounding's `statistical` users, one sample in `statistical_every` is taken.
        """
        links: list[Link] = []
        for item in updates:
            if isinstance(item, Forget):
                for user in item.users:
                    self.users.pop(user, None)
            else:
                links += self._add(item, statistical_every)
        return links

    def refit(self, links: Sequence[Link], every: int = 1) -> None:
        """Fits those of `links` whose turn it is, at one fit in `every` samples."""
        distinct = dict.fromkeys(links)
        compiled.run([link.refitting() for link in distinct if link.is_due(every)], self._threads)
        fitted = [link for link in distinct if not link.unfitted]
        if self.predictor:
            self.predictor.correct(fitted)
        else:
            for link in fitted:
                link.correct(None)

    def _takes(self, sounding: Sounding, name: int, statistical_every: int) -> bool:
        user = self.users.get(name)
        if not (user and user.links and name in sounding.statistical):
            return True
        # Parts take turns of their own, so one that is passed over might never come.
        if not sounding.sent.shape[1:4] == sounding.shape == user.shape:
            return True
        user.turn += 1
        return user.turn % statistical_every == 0

    def _add(self, sounding: Sounding, statistical_every: int) -> list[Link]:
        taken = [
            place
            for place, name in enumerate(sounding.users)
            if self._takes(sounding, name, statistical_every)
        ]
        values, amplitude, level, error = sounding.scaled(taken)
        ports, count = values.shape[1::2]
        pieces = -(-count // _WIDEST)
        edges = [count * piece // pieces for piece in range(pieces + 1)]
        jobs: list[tuple[User, Part, Sample, int]] = []
        for row, name in enumerate(sounding.users[place] for place in taken):
            if not level[row] > 1e-200:
                continue
            if name not in self.users or self.users[name].shape != sounding.shape:
                self.users[name] = User(sounding.shape, next(self._turns))
            user = self.users[name]
            user.statistical = None
            for first, last in itertools.pairwise(edges):
                part = Part(
                    sounding.first_port, ports, sounding.first_subband + first, last - first
                )
                piece = np.ascontiguousarray(values[row, ..., first:last])
                scale = amplitude[row], level[row], error[row]
                sample = Sample(sounding.time, piece, *scale, sounding.gain_db is not None)
                jobs.append((user, part, sample, 7 * name + 3 * part.first_port))
        if new := [sample for user, part, sample, _ in jobs if part not in user.links]:
            self._make_room(sum(sample.values.size for sample in new))
        compiled.run([self._adding(*job) for job in jobs], self._threads)
        links = []
        for user, part, _, _ in jobs:
            if link := user.links.pop(part, None):
                user.links[part] = link
                links.append((user, link))
        for user, link in links:
            _drop_outdated(user, link)
        return [link for _, link in links]

    def _adding(self, user: User, part: Part, sample: Sample, turn: int) -> Task:
        try:
            if (link := user.links.get(part)) is None:
                user.links[part] = link = Link(self._depth, turn)
                yield from link.starting(sample)
                return
            if link.depth != self._depth:
                link.keep(self._depth)
            yield from link.adding(sample)
        except (ArithmeticError, ValueError):
            self.faults += 1
            del user.links[part]

    def _make_room(self, new_entries: int) -> None:
        entries = new_entries + sum(user.entries for user in self.users.values())
        self._depth = next((n for n in _DEPTHS if n * entries <= _HISTORY_ENTRIES), 1)
        for user in self.users.values():
            for link in user.links.values():
                if link.depth > self._depth:
                    link.keep(self._depth)
                    user.statistical = None

    def forecasts(
        self,
        users: Sequence[int | None],
        time: int,
        stride: int = 0,
        statistical: Collection[int] = (),
    ) -> list[UserForecast]:
        """Predicts the users.

        `stride` is that of the times that will be asked next, which saves work.

        Of the users that are `statistical`, only the covariance will be used. A user that is None,
        or is not tracked, gets an empty forecast.
        """
        tasks = []
        for name in users:
            if name is None or not (user := self.users.get(name)):
                continue
            if name not in statistical:
                tasks += [link.predicting(time, stride) for link in user.links.values()]
            elif user.statistical is None:
                tasks += [link.predicting(link.next_time) for link in user.links.values()]
        compiled.run(tasks, self._threads)
        found = []
        for name in users:
            if name is None or name not in self.users:
                found.append(self._forecast({}, time))
            elif name in statistical:
                found.append(self._statistical(self.users[name]))
            else:
                found.append(self._forecast(self.users[name].links, time))
        return found

    def _forecast(self, links: dict[Part, Link], time: int | None) -> UserForecast:
        """With no `time`, each link is taken at its next sample."""
        parts = []
        known = error = size = 0.0
        for part, link in list(links.items()):
            forecast = link.at(link.next_time if time is None else time)
            if not math.isfinite(forecast.known + forecast.error):
                self.faults += 1
                del links[part]
                continue
            parts.append((part, link, forecast))
            known += forecast.known * part.ports * part.subbands
            error += forecast.error * part.ports * part.subbands
            size += part.ports * part.subbands
        return UserForecast(parts, known / (size or 1), error / (size or 1), size)

    def _statistical(self, user: User) -> UserForecast:
        """The estimate and its error together hardly change from one sample to the next."""
        if user.statistical is None:
            found = self._forecast(user.links, None)
            out = _channel_arrays(0, 1, user.shape[1:], 1)
            self._write([(0, found, (found.known + found.error + 1e-300) ** -0.5)], out)
            user.statistical = found._replace(covariance=out.covariance[0])
        return user.statistical

    def channels(
        self,
        users: list[int],
        forecasts: Sequence[UserForecast],
        instantaneous: int,
        width: tuple[int, int],
        scale: float,
    ) -> Channels:
        """Returns the channels.

        The first `instantaneous` users get rows in `h`. `width` is (antennas, subbands).
        """
        ends = [
            max((part.first_port + part.ports for part, _, _ in each.parts), default=0)
            for each in forecasts[:instantaneous]
        ]
        uncertain = any(each.error for each in forecasts)
        out = _channel_arrays(instantaneous, max(1, *ends), width, len(forecasts) * uncertain)
        gain = scale**2
        level = [gain * (each.known + each.error) for each in forecasts]
        unknown = [gain * each.error for each in forecasts[:instantaneous]] + level[instantaneous:]
        fresh = []
        for row, each in enumerate(forecasts):
            if each.covariance is None:
                fresh.append((row, each, scale))
            elif uncertain:
                np.multiply(each.covariance, level[row], out.covariance[row])
        self._write(fresh, out)
        ends += [out.ports] * (len(forecasts) - instantaneous)
        sounded = None
        if any(
            part.subbands < width[1]
            for each in forecasts[:instantaneous]
            for part, _, _ in each.parts
        ):
            sounded = out.h.any((1, 2))
        covariance = out.covariance if uncertain else None
        return Channels(users, out.h, covariance, np.array(level), np.array(unknown), ends, sounded)

    def _write(self, users: Iterable[tuple[int, UserForecast, float]], out: Structure) -> None:
        """Each user has its row in `out`, its forecast and its scale."""
        writings, stand_ins, uncertain = [], [], len(out.covariance) > 0
        for row, found, scale in users:
            instantaneous = row < out.users
            for part, link, forecast in found.parts:
                if forecast.row is not None:
                    weight = uncertain * part.ports * part.subbands / found.size
                    writings.append(link.writing(forecast, row, instantaneous, part, scale, weight))
                if instantaneous and (forecast.row is None or forecast.held):
                    stand_ins.append((row, part, link.stand_in(forecast, scale)))
        compiled.write_channels(writings, out, self._threads)
        for row, part, values in stand_ins:
            h = out.h[row, part.first_port :, :, part.first_subband :]
            h[: part.ports, :, : part.subbands] = values

    def figures(self, users: Sequence[int]) -> Figures:
        """The metrics thread may call this."""
        tracked = [each for user in users if (each := self.users.get(user))]
        links = [link for user in tracked for link in list(user.links.values()) if link.checks]
        gains = [(link.latest_nmse + 1e-9) / (link.measured_nmse + 1e-9) for link in links]
        return Figures(self.faults, decibels(statistics.median(gains)) if gains else None)


def _channel_arrays(users: int, ports: int, width: tuple[int, int], covariances: int) -> Structure:
    antennas, subbands = width
    h = np.zeros((users, ports, antennas, subbands), np.complex64)
    covariance = np.zeros((covariances, antennas, antennas), np.float32)
    return Structure(
        "ChannelArrays", users=users, ports=ports, subbands=subbands, h=h, covariance=covariance
    )


def _drop_outdated(user: User, newest: Link) -> None:
    """Parts that are no longer sounded go, as do those that overlapping parts have crowded out."""
    while len(user.links) > 1:
        part, oldest = next(iter(user.links.items()))
        period = max(newest.period, oldest.period)
        silent = period and newest.times[-1] - oldest.times[-1] > SPAN * period
        if not silent and user.entries <= 2 * math.prod(user.shape):
            return
        del user.links[part]
