"""Keeps each user's recent CSI, and estimates the channel at the time of transmission.

The work is done between slots for the request that is expected next. If it comes, the reply path
only adds the newest measurement's share.
"""

from dataclasses import dataclass, fields

import numpy as np

from ddcbf_agent.beams.algebra import power
from ddcbf_agent.protocol.request import Request, Roster
from ddcbf_agent.support.ids import locate
from ddcbf_agent.tracking.link_model import (
    BROAD_SPECTRUM,
    MAX_SPAN,
    LinkModels,
    fit_links,
    wiener_filter,
)

DEPTH = 24  # measurements kept
_MAX_HISTORY_ENTRIES = 1 << 20  # large requests get a shorter history
_REFIT_EVERY = 3  # measurements; links take turns
_ESTABLISHED = 6  # samples after which a link's spectrum informs new links


@dataclass
class _Plan:
    """The estimate for one (slot, time of measurement), for all users with a history."""

    key: tuple[int, int]
    known: np.ndarray  # [user, subband, M]: the history's share, by direction
    newest: np.ndarray  # [user, 1, M]: the taps on the measurement still to come
    error: np.ndarray  # [user]
    stranger_correlation: complex  # between measurement and transmission, for a new user


class Predictor:
    """Serves requests of one shape of subbands and antennas, in one run of slots."""

    def __init__(self, subbands: int, antennas: int) -> None:
        self.shape = (subbands, antennas)
        self._ids = np.zeros(0, np.int64)  # ascending
        self._times = np.zeros(0, np.int64)
        self._history = np.zeros((0, 0, subbands, antennas), complex)  # [user, time, ...]
        self._seen = np.zeros((0, 0), bool)
        self._models: LinkModels | None = None
        self._prior, self._unit, self._count = BROAD_SPECTRUM, 1, 0
        self._fresh_age = 0  # of the last new measurement when it came
        self._unabsorbed: Request | None = None
        self._plan: _Plan | None = None
        self._filter: tuple[bytes, np.ndarray, np.ndarray, np.ndarray] | None = None
        self._refitted = np.zeros(0, bool)
        self._view: tuple[Roster, _Plan, _View] | None = None

    def observe(self, request: Request) -> None:
        """Notes a request that was served. The costly part waits for `prepare`."""
        self._absorb()
        self._unabsorbed = request

    def prepare(self, last: Request, slot: int) -> None:
        """Gets ready for a request in `slot` that follows the rhythm of measurements so far."""
        self._absorb()
        measured = last.time - last.csi_age
        gaps = np.diff(self._times[-2:])
        following = measured + (int(gaps[0]) if len(gaps) else slot - last.time)
        self._view_for(
            last.roster, slot, following if following + self._fresh_age <= slot else measured
        )

    def estimate(self, request: Request) -> tuple[np.ndarray, np.ndarray]:
        """The channels [subband, user, antenna] in the request's slot, and their error [user]."""
        self._absorb()
        view = self._view_for(request.roster, request.time, request.time - request.csi_age)
        csi = request.csi.swapaxes(0, 1)
        if view.complete:
            h = view.predict(csi)
            error = view.error
        else:
            kept = abs(view.stranger_correlation) ** 2
            # One sample gives no direction of change, so a new user keeps its measured channel.
            h, error = csi.copy(), (1 - kept) * power(csi).mean((1, 2)) + request.csi_error
            if view.found.any():
                h[view.found], error[view.found] = view.predict(csi[view.found]), view.error
        if not (heard := np.asarray(csi.any((1, 2)))).all():
            h, error = h * heard[:, None, None], error * heard
        return np.ascontiguousarray(h.swapaxes(0, 1)), error

    def _absorb(self) -> None:
        if (request := self._unabsorbed) is None:
            return
        self._unabsorbed, measured = None, request.time - request.csi_age
        csi = request.csi.swapaxes(0, 1)
        heard = csi.any((1, 2))
        ids, csi = request.roster.ids[heard], csi[heard]
        repeated = measured in self._times
        if repeated:
            found, rows = locate(self._ids, ids)
            column = self._times.searchsorted(measured)
            if found.all() and np.array_equal(self._history[rows, column], csi):
                return
        else:
            self._fresh_age = request.csi_age
        self._count += 1
        old_ids, old_unit = self._ids, self._unit
        self._store(ids, csi, measured)
        self._refit(old_ids if self._unit == old_unit else old_ids[:0], request.csi_error)
        self._plan = None

    def _store(self, ids: np.ndarray, csi: np.ndarray, measured: int) -> None:
        """Adds a measurement, and evicts what is too old and users that have departed."""
        times = np.union1d(self._times, [measured])
        self._unit = int(np.median(np.diff(times[-6:]))) if len(times) > 1 else 1
        depth = max(2, min(DEPTH, _MAX_HISTORY_ENTRIES // (2 * max(1, csi.size))))
        times = times[times > times[-1] - MAX_SPAN * self._unit * 3 // 4][-depth:]
        old_kept, old_columns = locate(times, self._times)
        last_seen = (self._seen[:, old_kept] * (1 + old_columns)).max(1, initial=0)
        last_seen[np.isin(self._ids, ids)] = 0
        # Absent users may take as much room as the present ones; the longest gone leave first.
        absent = np.argsort(-last_seen, kind="stable")[: max(len(ids), 8)]
        users = np.union1d(ids, self._ids[absent[last_seen[absent] > 0]])

        history = np.zeros((len(users), len(times), *self.shape), complex)
        seen = np.zeros(history.shape[:2], bool)
        staying, rows = locate(users, self._ids)
        target, source = np.ix_(rows, old_columns), np.ix_(staying, old_kept)
        history[target], seen[target] = self._history[source], self._seen[source]
        if measured >= times[0]:
            place = (users.searchsorted(ids), times.searchsorted(measured))
            history[place], seen[place] = csi, True
        self._ids, self._times, self._history, self._seen = users, times, history, seen

    def _refit(self, old_ids: np.ndarray, csi_error: float) -> None:
        if not len(self._ids):
            self._models = None
            return
        known, old_rows = locate(old_ids, self._ids)
        samples = self._seen.sum(1)
        turn = (np.arange(len(known)) + self._count) % _REFIT_EVERY == 0
        due = ~known | turn | (samples < 2 * _ESTABLISHED)
        due[0] |= not due.any()
        times = (self._times - self._times[-1]) / self._unit
        new = fit_links(self._history[due], self._seen[due], times, csi_error, self._prior)
        merged = {}
        for field in fields(new):
            values = getattr(new, field.name)
            merged[field.name] = np.empty((len(due), *values.shape[1:]), values.dtype)
            if known.any():
                merged[field.name][known] = getattr(self._models, field.name)[old_rows]
            merged[field.name][due] = values
        self._models = LinkModels(**merged)
        if not np.array_equal(old_ids, self._ids):
            self._filter = None
        self._refitted = due if self._filter is None else self._refitted | due
        if (established := samples >= _ESTABLISHED).any():
            shapes = self._models.spectrum[established]
            usual = (shapes / shapes.sum(1, keepdims=True)).mean(0)
            self._prior = 0.9 * usual + 0.1 * BROAD_SPECTRUM

    def _view_for(self, roster: Roster, slot: int, measured: int) -> "_View":
        if self._plan is None or self._plan.key != (slot, measured):
            self._plan = self._make_plan(slot, measured)
        plan = self._plan
        if self._view is None or self._view[0] is not roster or self._view[1] is not plan:
            self._view = (
                roster,
                plan,
                _View(roster.ids, self._ids[: len(plan.error)], plan, self._models),
            )
        return self._view[2]

    def _make_plan(self, slot: int, measured: int) -> _Plan:
        horizon = min(MAX_SPAN, (slot - measured) / self._unit)
        turn = np.exp(2j * np.pi * horizon * np.fft.fftfreq(len(self._prior)))
        correlation = complex(self._prior @ turn)
        usable = (self._times != measured) & (abs(self._times - slot) < MAX_SPAN * self._unit)
        if self._models is None or not usable.any() or horizon >= MAX_SPAN:
            return _Plan((slot, measured), np.zeros(0), np.zeros(0), np.zeros(0), correlation)
        times = (np.append(self._times[usable], measured) - slot) / self._unit
        seen = np.pad(self._seen[:, usable], ((0, 0), (0, 1)), constant_values=True)
        taps, error = self._taps(self._models, seen, times)
        known = (self._models.to_directions(self._history[:, usable]) * taps[:, :-1, None]).sum(1)
        return _Plan((slot, measured), known, taps[:, -1:].copy(), error.copy(), correlation)

    def _taps(
        self, models: LinkModels, seen: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A link's filter is designed again only if its model or its pattern of samples changed."""
        if self._filter is None or self._filter[0] != times.tobytes():
            taps, error = wiener_filter(models, seen, times)
        else:
            _, old_seen, taps, error = self._filter
            if (changed := self._refitted | (seen != old_seen).any(1)).any():
                taps[changed], error[changed] = wiener_filter(
                    models.of(changed), seen[changed], times
                )
        self._filter, self._refitted = (
            (times.tobytes(), seen, taps, error),
            np.zeros(len(seen), bool),
        )
        return taps, error


class _View:
    """A plan in the row order of one request."""

    def __init__(
        self, wanted: np.ndarray, ids: np.ndarray, plan: _Plan, models: LinkModels | None
    ) -> None:
        self.found, rows = locate(ids, wanted)
        self.complete = bool(len(rows)) and bool(self.found.all())
        self.stranger_correlation = plan.stranger_correlation
        if models is not None and len(rows):
            self._left, self._right = models.left[rows, None], models.right[rows, None]
            self._left_back, self._right_back = (
                np.ascontiguousarray(basis.conj().mT) for basis in (self._left, self._right)
            )
            self._grid = (len(rows), -1, self._left.shape[-1], self._right.shape[-1])
            self._known, self._newest = (
                x[rows].reshape(self._grid) for x in (plan.known, plan.newest)
            )
            self.error = plan.error[rows]

    def predict(self, csi: np.ndarray) -> np.ndarray:
        """[user, subband, antenna] from the newest measurement of the users that were found."""
        z = self._left @ csi.reshape(self._grid) @ self._right
        z *= self._newest
        z += self._known
        return (self._left_back @ z @ self._right_back).reshape(csi.shape)
