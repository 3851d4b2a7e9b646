"""What is known of one user's channel, and what follows from it for another time.

Functions take a list of links of one shape and depth, so that numpy can treat them at once.
Axes: L links, T samples, P ports, D delays, M directions.
"""

import itertools
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ddcbf_agent.tracking import doppler
from ddcbf_agent.tracking.basis import Bases

DEPTH = 20  # samples kept
SPAN = 40  # usual gaps, beyond which a sample is dropped
_HORIZON = 24  # usual gaps, beyond which a prediction is held

# Coefficients of about the same power over the noise share a filter.
_STEP_DB, _LOWEST_DB = 1.5, -36
GAINS = 10 ** (np.arange(_LOWEST_DB, 100, _STEP_DB) / 10)


def grade_of(gain: np.ndarray) -> np.ndarray:
    """The nearest of `GAINS`."""
    steps = (10 * np.log10(gain + 1e-30) - _LOWEST_DB) / _STEP_DB + 0.5
    return steps.clip(0, len(GAINS) - 1).astype(np.uint8)


def _slow_spectra() -> np.ndarray:
    return np.tile(doppler.SLOW_SPECTRUM, (doppler.TIERS, 1))


@dataclass
class Record:
    """How a link's recent samples were foreseen, as shares of their energy that were missed."""

    predicted: float = 0.0
    claimed: float = 0.0  # what the model expected to miss
    latest: float = 0.0  # what the sample before would have missed
    count: int = 0

    def add(self, predicted: float, claimed: float, latest: float) -> None:
        self.count += 1
        rate = max(0.2, 1 / self.count)
        self.predicted += rate * (predicted - self.predicted)
        self.claimed += rate * (claimed - self.claimed)
        self.latest += rate * (latest - self.latest)

    @property
    def doubt(self) -> float:
        """From 0 to 1: how far the latest sample takes the place of the prediction."""
        return min(1.0, max(0.0, 5 * (self.predicted / (self.latest + 1e-9) - 0.95)))

    @property
    def overconfidence(self) -> float:
        return min(30.0, max(1.0, self.predicted / (self.claimed + 1e-9)))


@dataclass
class Link:
    """Samples are stored by delay and direction, free of timing offsets, in units of `unit`."""

    unit: float  # an amplitude
    noise: float  # the variance of a sample's error, in units
    times: list[int]  # ascending
    z: np.ndarray  # [T, P, D, M], complex64
    left: np.ndarray  # its `Bases`
    right: np.ndarray
    log_gain: np.ndarray  # [T], of the calibrated fit
    spectrum: np.ndarray = field(default_factory=_slow_spectra)  # [G, F], of that fit
    raw_spectrum: np.ndarray = field(default_factory=_slow_spectra)
    coherent: bool = False  # whether the samples are best taken as they came, with `raw_spectrum`
    grade: np.ndarray = field(default_factory=lambda: np.zeros(0, np.uint8))  # [D, M]
    tier: np.ndarray = field(default_factory=lambda: np.zeros(len(GAINS), np.intp))  # by grade
    modes: tuple[np.ndarray, ...] = ()  # of `doppler.modes`
    record: Record = field(default_factory=Record)
    samples: int = 1  # ever taken
    exact: np.ndarray | None = None  # [P, subband, antenna]: the newest sample, if it had no error

    @property
    def shape(self) -> tuple[int, ...]:
        return self.z.shape[1:]

    @property
    def period(self) -> int:
        """The usual gap between samples; 0 while there is only one."""
        recent = self.times[-6:]
        return statistics.median_low([b - a for a, b in itertools.pairwise(recent)] or [0])

    @property
    def model_spectrum(self) -> np.ndarray:
        return self.raw_spectrum if self.coherent else self.spectrum

    def accepts(self, time: int, sample: np.ndarray, level: float) -> bool:
        """Whether a sample could be of the same channel, and near enough in time to be joined."""
        near = abs(time - self.times[-1]) <= SPAN * self.period or not self.period
        return near and sample.shape == self.shape and 1e-6 < level / self.unit**2 < 1e6

    def keep(self, kept: slice | list[int]) -> None:
        """Drops the other samples. The link must then be fitted again."""
        self.times = np.array(self.times)[kept].tolist()
        self.z, self.log_gain = self.z[kept], self.log_gain[kept]


def bases_of(links: Sequence[Link]) -> Bases:
    return Bases(np.array([link.left for link in links]), np.array([link.right for link in links]))


def lags(links: Sequence[Link], time: int) -> np.ndarray:
    """[L, T]: each sample's time from `time`, in the link's usual gaps."""
    rows = []
    for link in links:
        # With one sample there is no telling what is slow, so any wait counts as half a gap.
        period = link.period or 2 * abs(time - link.times[0]) or 1
        held = min(max(time, link.times[0] - _HORIZON * period), link.times[-1] + _HORIZON * period)
        rows.append([(sample - held) / period for sample in link.times])
    return np.array(rows)


@dataclass(frozen=True)
class Filter:
    """From the samples to the channel at one time."""

    taps: np.ndarray  # [L, T, grade], complex64, for the samples as they are stored
    error: np.ndarray  # [L, grade]: the variance that is left, over the noise

    @classmethod
    def at(
        cls, links: Sequence[Link], time: int, *, coming: int | None = None, checked: bool = True
    ) -> "Filter":
        """With `coming`, there is a last tap for a calibrated sample of that time.

        A `checked` filter allows for how the link's earlier predictions turned out.
        """
        spectrum, lag = np.array([link.model_spectrum for link in links]), lags(links, time)
        logs = np.array([link.log_gain * (not link.coherent) for link in links])
        if coming is None:
            values, vectors = map(np.array, zip(*(link.modes for link in links)))
        else:
            ahead = [
                (coming - time) / (link.period or abs(coming - link.times[0])) for link in links
            ]
            ahead_lag = np.clip(ahead, -_HORIZON, _HORIZON)[:, None]
            if len(links[0].times) == 1:
                lag = np.sign([[link.times[0] - coming] for link in links]).astype(float)
            else:
                lag = lags(links, coming)
            lag, logs = np.hstack([lag + ahead_lag, ahead_lag]), np.pad(logs, [(0, 0), (0, 1)])
            values, vectors = doppler.modes(spectrum, lag)
        correlation = spectrum @ doppler.waves(lag).mT
        taps, unknown = doppler.wiener_filter(values, vectors, correlation, GAINS)
        tier = np.array([link.tier for link in links])[:, None]
        taps = np.take_along_axis(taps, tier[:, None], 1)[:, 0]
        unknown = np.take_along_axis(unknown, tier, 1)[:, 0]
        if checked:
            taps, unknown = _checked(links, taps, unknown, correlation[:, 0, -1], abs(lag[:, -1]))
        return cls((taps * np.exp(logs)[..., None]).astype(np.complex64), unknown * GAINS)

    def apply(self, links: Sequence[Link]) -> tuple[np.ndarray, np.ndarray]:
        """The stored samples' share [L, P, D, M], and the error's variance [L, D, M], in units."""
        mean = np.empty((len(links), *links[0].shape), np.complex64)
        for link, taps, out in zip(links, self.taps, mean):
            np.sum(link.z * taps[: len(link.z), None, link.grade], 0, out=out)
        variance = [error[link.grade] * link.noise for link, error in zip(links, self.error)]
        return mean, np.array(variance)


def _checked(
    links: Sequence[Link],
    taps: np.ndarray,
    unknown: np.ndarray,
    correlation: np.ndarray,
    horizon: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Fades to the latest sample where that has done as well, and owns up to the errors seen."""
    doubt, excess, missed, unforeseen = np.array(
        [
            [r.doubt, r.overconfidence, r.latest, r.predicted]
            for r in (link.record for link in links)
        ]
    ).T[..., None]
    reach = np.minimum(horizon[:, None], 1)
    lasting = np.maximum(1 - missed * reach, 0.02)
    latest = GAINS / (1 + GAINS) * lasting**0.5 * np.exp(-1j * np.angle(correlation))[:, None]
    taps = taps * (1 - doubt[..., None])
    taps[:, -1] += doubt * latest
    unknown = np.minimum(1, unknown * excess**reach)
    unknown = (1 - doubt) * unknown + doubt * (1 - lasting * GAINS / (1 + GAINS))
    # A channel that is new at every sample may be far faster than the samples can show.
    aliased = unforeseen**3 * (reach > 0)
    return taps * (1 - aliased[..., None]) ** 0.5, np.maximum(unknown, aliased)
