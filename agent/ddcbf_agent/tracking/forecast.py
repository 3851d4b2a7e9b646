"""The channels of some users at one time, with the covariance of their errors.

All but a request's own CSI is worked out when a forecast is made, which can be between slots.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ddcbf_agent.beams.algebra import power
from ddcbf_agent.protocol.sounding import Sounding
from ddcbf_agent.tracking.basis import Bases, antenna_grid, to_subbands
from ddcbf_agent.tracking.doppler import GAIN_PRECISION
from ddcbf_agent.tracking.link import Filter, Link, bases_of
from ddcbf_agent.tracking.update import aligned, batches


@dataclass
class Uncertainty:
    """The error of each user's estimate. It is taken to be alike on all ports and subbands."""

    bases: Bases
    variance: np.ndarray  # [user, direction]

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        """[user, antenna, antenna]: a beam w leaks conj(w) @ covariance @ w through the error."""
        return self.bases.covariance(self.variance)


@dataclass
class _Coming:
    """What is needed to take in samples that the links have not seen. Each is [L, P, D, M]."""

    expected: np.ndarray
    weighted: np.ndarray  # that over its variance
    tap: np.ndarray


class _Batch:
    def __init__(self, rows: list[int], links: list[Link], time: int, coming: int | None) -> None:
        self.rows, self._links, self.bases = rows, links, bases_of(links)
        self._unit = np.array([link.unit for link in links])
        wiener = Filter.at(links, time, coming=coming)
        self._known, variance = wiener.apply(links)
        self.variance = variance.mean(1) * self._unit[:, None] ** 2
        self._coming = None
        if coming is not None:
            expected, variance = Filter.at(links, coming, checked=False).apply(links)
            variance += np.array([link.noise for link in links])[:, None, None]
            tap = np.array([taps[-1, link.grade] for link, taps in zip(links, wiener.taps)])
            self._coming = _Coming(expected, expected / variance[:, None], tap[:, None])
            self._certainty = (power(expected) / variance[:, None]).sum((1, 2, 3))
            self._calibrated = np.array([not link.coherent for link in links])

    def channels(self, sounding: Sounding | None) -> np.ndarray:
        """[L, port, subband, antenna]"""
        z = self._known
        if self._coming and sounding:
            sample = aligned(
                self._links, sounding.shape[self.rows], self._coming.expected, self.bases
            )
            scale = np.sqrt(sounding.level[self.rows]) / self._unit
            seen = (self._coming.weighted.conj() * sample).sum((1, 2, 3)) * scale
            log_gain = np.log((self._certainty + 1e-30) / (seen + 1e-30))
            trust = self._certainty / (self._certainty + 4 * GAIN_PRECISION)
            log_gain.real = (log_gain.real * trust).clip(-0.5, 0.5)
            factor = scale * np.exp(log_gain * self._calibrated)
            z = z + self._coming.tap * sample * factor[:, None, None, None]
        return self.bases.to_antennas(to_subbands(z)) * self._unit[:, None, None, None]


class Forecast:
    """For `links` of one number of subbands and antennas; None stands for a user not heard.

    `coming` is the time of a sample of each that `channels` will be given.
    """

    def __init__(
        self, links: Sequence[Link | None], shape: tuple[int, int], time: int, coming: int | None
    ) -> None:
        self.ports = np.array([link.shape[0] if link else 1 for link in links], np.intp)
        self._shape = (shape[0], len(links), int(self.ports.max(initial=1)), shape[1])
        self._exact: list[tuple[int, np.ndarray]] = []
        waiting: dict[int | None, list[tuple[int, Link]]] = {None: [], coming: []}
        for row, link in enumerate(links):
            if link is None:
                continue
            if coming is not None and coming not in link.times:
                waiting[coming].append((row, link))
            elif link.exact is not None and link.times[-1] == time:
                self._exact.append((row, link.exact))
            else:
                waiting[None].append((row, link))
        self._batches = [
            _Batch([row for row, _ in batch], [link for _, link in batch], time, sample_time)
            for sample_time, items in waiting.items()
            for batch in batches(items, lambda item: item[1])
        ]
        self.uncertainty = self._uncertainty() if self._batches else None

    def _uncertainty(self) -> Uncertainty:
        _, users, _, antennas = self._shape
        left, right = (np.zeros((users, n, n), complex) for n in antenna_grid(antennas))
        variance = np.zeros((users, antennas))
        for batch in self._batches:
            left[batch.rows], right[batch.rows] = batch.bases.left, batch.bases.right
            variance[batch.rows] = batch.variance
        return Uncertainty(Bases(left, right), variance)

    def channels(self, sounding: Sounding | None = None) -> np.ndarray:
        """[subband, user, port, antenna]. `sounding` has a row for each link."""
        h = np.zeros(self._shape, complex)
        for row, sample in self._exact:
            h[:, row, : len(sample)] = sample.swapaxes(0, 1)
        for batch in self._batches:
            part = batch.channels(sounding)
            h[:, batch.rows, : part.shape[1]] = part.transpose(2, 0, 1, 3)
        return h
