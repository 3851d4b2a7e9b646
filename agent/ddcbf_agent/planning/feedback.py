"""Learns from what the beams achieved, which soundings cannot show.

A user's SINR falls short of its forecast through its *noise* N, which stands for interference from
outside the network and for a wrong gain too, and through the reciprocity error. That adds eps G to
the interference, where G is the power that the station would deliver with a random beam. So the
shortfall in dB is shared between the two in the ratio N : eps G, and each takes a step of its part.
N is the user's own, and eps is the station's. The neighbours learn of both through the prices and
the interference in the station's messages.
"""

import statistics
from collections import deque
from typing import NamedTuple

import numpy as np

from ddcbf_agent.planning.plan import OwnUsers
from ddcbf_agent.protocol.sounding import Feedback
from ddcbf_agent.support import limits
from ddcbf_agent.support.units import decibels

REMEMBERED_REQUESTS = 64
# The steps were tuned on the throughput of `tools/benchmarks/sectors.py`.
_NOISE_STEP, _CALIBRATION_STEP = 0.3, 0.1
_FIRST_CALIBRATION_DB = -25.0  # once there is feedback; arrays are calibrated to about -20 dB
_NOISE_RANGE_DB, _CALIBRATION_RANGE_DB = (-6.0, 30.0), (-45.0, -12.0)
_SINR_RANGE_DB = (-10.0, 40.0)  # link adaptation sees nothing beyond its lowest and highest MCS
_PLAUSIBLE_DB = (-40.0, 70.0)
_LONGEST_STEP_DB = 10.0
_USUAL_JUMP_DB = 4.0  # between a user's successive shortfalls, for reports that are good to 2 dB
_STALE_REQUESTS = 2000  # after which a user's noise is forgotten


class Promise(NamedTuple):
    """What one decision expected. Most radios never report on it, so nothing is worked out yet."""

    sinr_db: dict[int, float | None]  # by user; a report takes its user out
    own: OwnUsers
    level: list[float]  # of each of those users' channels
    sent: np.ndarray  # [layer, subband]


class _Expected(NamedTuple):
    """Of one user in one decision."""

    sinr_db: float
    noise_db: float
    received: float  # G, over the nominal noise


class _Learnt(NamedTuple):
    noise_db: float
    shortfall_db: float
    request: int


def _held(value: float, bounds: tuple[float, float]) -> float:
    return min(max(value, bounds[0]), bounds[1])


class FeedbackLoop:
    def __init__(self, calibration_error_db: float | None) -> None:
        self.calibration_error_db = calibration_error_db
        self._users: dict[int, _Learnt] = {}  # the longest unreported first
        self._promises: dict[int, Promise] = {}  # by time
        self._requests = 0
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

    def note_decision(self, time: int, promise: Promise) -> None:
        self._requests += 1
        self._promises[time] = promise
        if len(self._promises) > REMEMBERED_REQUESTS:
            del self._promises[next(iter(self._promises))]
        while self._users:
            user, oldest = next(iter(self._users.items()))
            recent = self._requests - oldest.request < _STALE_REQUESTS
            if recent and len(self._users) <= limits.MAX_TRACKED_USERS:
                break
            del self._users[user]

    def add(self, time: int, feedback: Feedback) -> None:
        if not (promise := self._promises.get(time)):
            return
        spent = float(promise.sent.sum()) / promise.sent.shape[1]
        for user, sinr_db in zip(feedback.users, feedback.sinr_db):
            if not _PLAUSIBLE_DB[0] < sinr_db < _PLAUSIBLE_DB[1]:
                continue
            # Taking it out makes a report that is sent twice count once.
            if (forecast_db := promise.sinr_db.pop(user, None)) is not None:
                row = promise.own.ids.index(user)
                noise_db, received = decibels(promise.own.noise[row]), spent * promise.level[row]
                self._learn(user, _Expected(forecast_db, noise_db, received), sinr_db)

    def _learn(self, user: int, then: _Expected, sinr_db: float) -> None:
        known = self._users.pop(user, None)
        noise_db = known.noise_db if known else 0.0
        shortfall_db = _held(then.sinr_db, _SINR_RANGE_DB) - _held(sinr_db, _SINR_RANGE_DB)
        self.shortfalls_db.append(shortfall_db)
        if known:
            self._jumps_db.append(abs(shortfall_db - known.shortfall_db))
        # Reports that jump about say little, and a late one may have been acted on already.
        trust = min(1.0, _USUAL_JUMP_DB / (statistics.median(self._jumps_db) + 1e-9)) ** 2
        open_db = shortfall_db - (noise_db - then.noise_db)
        step_db = trust * _held(open_db, (-_LONGEST_STEP_DB, _LONGEST_STEP_DB))
        error_db = (
            _FIRST_CALIBRATION_DB
            if self.calibration_error_db is None
            else self.calibration_error_db
        )
        leaked = then.received * 10 ** (error_db / 10)
        share = leaked / (leaked + 10 ** (noise_db / 10))
        bounds = (_CALIBRATION_RANGE_DB[0], max(error_db, _CALIBRATION_RANGE_DB[1]))
        self.calibration_error_db = _held(error_db + _CALIBRATION_STEP * share * step_db, bounds)
        noise_db = _held(noise_db + _NOISE_STEP * (1 - share) * step_db, _NOISE_RANGE_DB)
        self._users[user] = _Learnt(noise_db, shortfall_db, self._requests)
