"""Learns from feedback and CQI what soundings cannot show.

A user's SINR falls short of its forecast through its *noise* N, which stands for interference from
outside the network and for a wrong gain too, and through the reciprocity error. That adds eps G to
the interference, where G is the power that the station would deliver with a random beam. So the
shortfall in dB is shared between the two in the ratio N : eps G, and each takes a step of its part.
N is the user's own, and eps is the station's. A CQI shows N directly, as the user's gain over it.
Feedback then only corrects what the CQI says, as the outer loop of link adaptation does.

What feedback has taught fades if the reports stop, so that a burst of bad ones does no lasting
harm.
"""

import statistics
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ddcbf_agent.protocol.sounding import Feedback
from ddcbf_agent.scheduling.plan import OwnUsers
from ddcbf_agent.support import limits
from ddcbf_agent.support.units import decibels

Bounds = tuple[float, float]


@dataclass(frozen=True)
class FeedbackTuning:
    """The steps were tuned on the throughput of `tools/benchmarks/sectors.py`."""

    noise_step: float = 0.5  # of a shortfall
    calibration_step: float = 0.1
    cqi_step: float = 0.15  # of the way to what a CQI implies; it averages 2 dB of error to 0.6
    longest_step_db: float = 10.0
    usual_jump_db: float = 4.0  # between a user's shortfalls, for reports that are good to 2 dB
    first_calibration_db: float = -25.0  # once there is feedback; arrays reach about -20 dB
    noise_range_db: Bounds = (-9.0, 30.0)  # a handset's power, and so its gain, is held to 9 dB
    calibration_range_db: Bounds = (-45.0, -12.0)
    sinr_range_db: Bounds = (-10.0, 40.0)  # link adaptation sees nothing beyond its MCS table
    plausible_db: Bounds = (-40.0, 70.0)
    remembered_rounds: int = 64  # for which a decision can be reported on
    silent_rounds: int = 40  # without a report, from which on what was learnt fades
    silent_periods: int = 8  # the same, in the reports' own periods, if that is longer
    fading_rounds: int = 100  # its time constant: half a second under TDD


TUNING = FeedbackTuning()


class Forecast(NamedTuple):
    """Holds what one decision expected.

    Most are never reported on, so nothing is worked out yet.
    """

    sinr_db: dict[int, float | None]  # by user; a report takes its user out
    own: OwnUsers
    level: list[float]  # of each of those users' channels
    sent: np.ndarray  # [layer, subband], in shares of the power


@dataclass(slots=True)
class _Silence:
    """Counts the rounds in which a report could have come."""

    rounds: int = 0
    period: int = 0

    def end(self) -> None:
        self.period, self.rounds = self.rounds or self.period, 0

    def has_lasted(self) -> bool:
        """Counts one more round, and says whether the reports seem to have stopped."""
        self.rounds += 1
        return self.rounds > max(TUNING.silent_rounds, TUNING.silent_periods * self.period)


@dataclass(slots=True)
class _User:
    silence: _Silence
    noise_db: float = 0.0
    cqi_noise_db: float = 0.0  # what the CQI alone implies
    cqi_count: int = 0
    shortfall_db: float | None = None  # at its last report


def _held(value: float, bounds: Bounds) -> float:
    return min(max(value, bounds[0]), bounds[1])


class FeedbackLoop:
    def __init__(self, calibration_error_db: float | None) -> None:
        self.calibration_error_db = self._stated_db = calibration_error_db
        self._users: dict[int, _User] = {}  # the longest unreported first
        self._forecasts: dict[int, tuple[int, list[Forecast]]] = {}  # by time, with their round
        self._round, self._silence = 0, _Silence()
        self._jumps_db: deque[float] = deque([0.0], maxlen=31)
        self.shortfalls_db: deque[float] = deque(maxlen=31)

    @property
    def calibration_error(self) -> float:
        return 0.0 if self.calibration_error_db is None else 10 ** (self.calibration_error_db / 10)

    def noise(self, user: int) -> float:
        return 10 ** (self._users[user].noise_db / 10) if user in self._users else 1.0

    @property
    def median_noise_db(self) -> float | None:
        learnt = list(self._users.values())
        return statistics.median(each.noise_db for each in learnt) if learnt else None

    def _user(self, name: int) -> _User:
        self._users[name] = user = self._users.pop(name, None) or _User(_Silence())
        if len(self._users) > limits.MAX_TRACKED_USERS:
            del self._users[next(iter(self._users))]
        return user

    def forget(self, users: Iterable[int]) -> None:
        for user in users:
            self._users.pop(user, None)

    def add_cqi(self, name: int, noise_db: float) -> None:
        """Takes the noise that a user's CQI implies, over the nominal one."""
        user, noise_db = self._user(name), _held(noise_db, TUNING.noise_range_db)
        user.cqi_count += 1
        step = max(TUNING.cqi_step, 1 / user.cqi_count)
        step_db = step * (noise_db - user.cqi_noise_db)
        user.cqi_noise_db += step_db
        user.noise_db = _held(user.noise_db + step_db, TUNING.noise_range_db)

    def start_round(self, offered: set[int]) -> None:
        """Takes the users that were `offered` in the round that has ended."""
        self._round += 1
        while self._forecasts:
            time, (then, _) = next(iter(self._forecasts.items()))
            if self._round - then < TUNING.remembered_rounds:
                break
            del self._forecasts[time]
        for user in (self._users[name] for name in offered if name in self._users):
            if user.silence.has_lasted():
                user.noise_db += (user.cqi_noise_db - user.noise_db) / TUNING.fading_rounds
        if offered and self.calibration_error_db is not None and self._silence.has_lasted():
            away_db = self._usual_calibration_db - self.calibration_error_db
            self.calibration_error_db += away_db / TUNING.fading_rounds
            self.shortfalls_db.clear()

    @property
    def _usual_calibration_db(self) -> float:
        return TUNING.first_calibration_db if self._stated_db is None else self._stated_db

    def note_decision(self, time: int, forecast: Forecast) -> None:
        of_slot = self._forecasts.setdefault(time, (self._round, []))[1]
        of_slot[: -limits.MAX_LAYERED_USERS] = []
        of_slot.append(forecast)

    def add(self, time: int, feedback: Feedback) -> None:
        _, groups = self._forecasts.get(time, (0, []))
        for user, sinr_db in zip(feedback.users, feedback.sinr_db):
            forecast = next((each for each in reversed(groups) if user in each.sinr_db), None)
            if not forecast or not TUNING.plausible_db[0] < sinr_db < TUNING.plausible_db[1]:
                continue
            # Taking it out makes a report that is sent twice count once.
            forecast_db, forecast.sinr_db[user] = forecast.sinr_db[user], None
            if forecast_db is not None:
                row, seen = forecast.own.ids.index(user), TUNING.sinr_range_db
                self._learn(
                    self._user(user),
                    _held(forecast_db, seen) - _held(sinr_db, seen),
                    decibels(forecast.own.noise[row]),
                    float(forecast.sent.sum(0).mean()) * forecast.level[row],
                )

    def _learn(self, user: _User, shortfall_db: float, assumed_db: float, received: float) -> None:
        """The forecast had `assumed_db` for the user's noise, and `received` is G."""
        self.shortfalls_db.append(shortfall_db)
        if user.shortfall_db is not None:
            self._jumps_db.append(abs(shortfall_db - user.shortfall_db))
        user.shortfall_db = shortfall_db
        user.silence.end()
        self._silence.end()
        # Reports that jump about say little, and a late one may have been acted on already.
        trust = min(1.0, TUNING.usual_jump_db / (statistics.median(self._jumps_db) + 1e-9)) ** 2
        open_db = shortfall_db - (user.noise_db - assumed_db)
        step_db = trust * _held(open_db, (-TUNING.longest_step_db, TUNING.longest_step_db))
        if (error_db := self.calibration_error_db) is None:
            error_db = self._usual_calibration_db
        leaked = received * 10 ** (error_db / 10)
        share = leaked / (leaked + 10 ** (user.noise_db / 10))
        lowest_db, highest_db = TUNING.calibration_range_db
        self.calibration_error_db = _held(
            error_db + TUNING.calibration_step * share * step_db,
            (lowest_db, max(error_db, highest_db)),
        )
        noise_db = user.noise_db + TUNING.noise_step * (1 - share) * step_db
        user.noise_db = _held(noise_db, TUNING.noise_range_db)
