"""A Gaussian model of each link over time and space, and the Wiener filter that follows from it.

A link is a few clusters of rays, so it fills few spatial directions and part of the Doppler band.
The model has a spatial basis, a gain for each direction, and one Doppler spectrum. All three are
fitted to the link's own noisy history, with no knowledge of the speed or of the array's shape.

Axes: L links, T samples, B subbands, M antennas or directions, F Doppler bins. Times are in units
of the usual gap between measurements.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from ddcbf_agent.beams.algebra import power

BINS = 128
MAX_SPAN = BINS // 2  # the bins repeat after twice this time

_DOPPLER = np.fft.fftfreq(BINS)
_SPECTRUM_ROUNDS, _GAIN_ROUNDS = 5, 3
_DYNAMIC_RANGE = 1e6  # of power; even exact CSI is taken to have this much noise
_LARGEST_FACTOR = 32

BROAD_SPECTRUM = 1 / (1 + (_DOPPLER / 0.15) ** 4)
BROAD_SPECTRUM /= BROAD_SPECTRUM.sum()


def antenna_grid(antennas: int) -> tuple[int, int]:
    """The squarest factors. A ray's response on any regular array is a product over them."""
    fast = max(n for n in range(1, math.isqrt(antennas) + 1) if antennas % n == 0)
    return antennas // fast, fast


@dataclass
class LinkModels:
    left: np.ndarray  # [L, slow, slow] and
    right: np.ndarray  # [L, fast, fast]: a sample y on the grid has directions left @ y @ right
    spectrum: np.ndarray  # [L, F], over the noise
    gain: np.ndarray  # [L, M]
    noise: np.ndarray  # [L]: the variance of a sample's error

    def to_directions(self, y: np.ndarray) -> np.ndarray:
        """[L, ..., M] to the same shape."""
        return _transform(self.left, y, self.right)

    def to_antennas(self, z: np.ndarray) -> np.ndarray:
        return _transform(self.left.conj().mT, z, self.right.conj().mT)

    def of(self, links: np.ndarray) -> "LinkModels":
        return LinkModels(*(values[links] for values in vars(self).values()))


def _transform(left: np.ndarray, y: np.ndarray, right: np.ndarray) -> np.ndarray:
    links, slow, fast = len(y), left.shape[-1], right.shape[-1]
    half = (y.reshape(links, -1, fast) @ right).reshape(links, -1, slow, fast)
    return (left[:, None] @ half).reshape(y.shape)


def fit_links(
    history: np.ndarray, seen: np.ndarray, times: np.ndarray, error: float, prior: np.ndarray
) -> LinkModels:
    """Fits `history` [L, T, B, M], which is zero where `seen` [L, T] is false.

    `error` is the variance of each entry's noise, and `prior` [F] is the spectrum to start from.
    """
    links, samples, _, antennas = history.shape
    count = np.maximum(seen.sum(-1), 1)
    level = power(history).mean((2, 3)).sum(-1) / count
    noise = np.maximum(np.maximum(level / _DYNAMIC_RANGE, error), 1e-200)
    left, right = _spatial_bases(history)
    z = _transform(left, history, right) / np.sqrt(noise)[:, None, None, None]
    energy = power(z).mean(2).sum(1) / count[:, None]

    # The strongest directions show the Doppler spectrum; the others would mostly add noise.
    top = np.argsort(-energy)[:, : max(min(antennas, 4), antennas // 4)]
    strong = np.take_along_axis(z, top[:, None, None], -1).reshape(links, samples, -1)
    scatter = strong @ strong.conj().mT / strong.shape[-1]
    signal = np.maximum(scatter.diagonal(0, 1, 2).real.sum(-1) / count - 1, 0.1)
    sampling = _sampling(tuple(times))
    spectrum = _fit_spectrum(prior * signal[:, None], scatter, seen, sampling)

    values, vectors = _modes(spectrum, seen, sampling)
    observed = power(vectors.conj().mT @ z.reshape(links, samples, -1)).reshape(z.shape).mean(2)
    gain = np.maximum(energy - 1, 0.1) / spectrum.sum(-1, keepdims=True)
    for _ in range(_GAIN_ROUNDS):
        # The likelihood's fixed point, with a weak pull towards the previous value.
        inverse = 1 / (1 + values * gain[:, None])
        expected = values * inverse
        pull = 0.3 * np.minimum(1, 0.1 * values.sum(1))
        gain *= ((observed * expected * inverse).sum(1) + pull) / (expected.sum(1) + pull + 1e-300)
    return LinkModels(left, right, spectrum, gain, noise)


def _spatial_bases(history: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvectors of each link's covariance along the two axes of the antenna grid."""
    links, (slow, fast) = len(history), antenna_grid(history.shape[-1])
    grid = history.reshape(links, -1, slow, fast)

    def eigenvectors(rows: np.ndarray) -> np.ndarray:
        if rows.shape[-1] > _LARGEST_FACTOR:
            return np.tile(np.eye(rows.shape[-1], dtype=complex), (links, 1, 1))
        return np.linalg.eigh(rows.conj().mT @ rows).eigenvectors

    left = eigenvectors(grid.mT.reshape(links, -1, slow)).mT
    return np.ascontiguousarray(left), eigenvectors(grid.reshape(links, -1, fast))


class _Sampling:
    """A set of sample times. Covariances depend on lags alone, and there are few of those."""

    def __init__(self, times: tuple[float, ...]) -> None:
        lags, self._lag_of = np.unique(
            np.subtract.outer(times, times).round(9), return_inverse=True
        )
        self._order = self._lag_of.ravel().argsort(kind="stable")
        self._starts = self._lag_of.ravel()[self._order].searchsorted(np.arange(len(lags)))
        self.waves, self._lag_waves = (
            np.exp(2j * np.pi * np.outer(_DOPPLER, t)) for t in (times, lags)
        )

    def covariance(self, spectrum: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """[L, T, T] of the signal, with zeros for samples that were not seen."""
        return (spectrum @ self._lag_waves)[:, self._lag_of] * (seen[:, None] & seen[..., None])

    def response(self, matrix: np.ndarray) -> np.ndarray:
        """[L, F]: a^H matrix a for the wave a of each bin."""
        by_lag = np.add.reduceat(matrix.reshape(len(matrix), -1)[:, self._order], self._starts, 1)
        return (by_lag.conj() @ self._lag_waves.T).real


_sampling = functools.lru_cache(8)(_Sampling)


def _fit_spectrum(
    spectrum: np.ndarray, scatter: np.ndarray, seen: np.ndarray, sampling: _Sampling
) -> np.ndarray:
    """Steps towards the most likely spectrum. Stopping early keeps it smooth."""
    identity = np.eye(seen.shape[1])
    for _ in range(_SPECTRUM_ROUNDS):
        inverse = np.linalg.inv(sampling.covariance(spectrum, seen) + identity) * seen[:, None]
        found, expected = map(sampling.response, (inverse @ scatter @ inverse, inverse))
        spectrum = spectrum * np.clip(found / (expected + 1e-300), 1e-3, 1e3) ** 1.3
    return spectrum


def _modes(
    spectrum: np.ndarray, seen: np.ndarray, sampling: _Sampling
) -> tuple[np.ndarray, np.ndarray]:
    """The temporal eigenvalues [L, T, 1] and eigenvectors, which all directions share."""
    values, vectors = np.linalg.eigh(sampling.covariance(spectrum, seen))
    return np.maximum(values, 0)[..., None], vectors


def wiener_filter(
    models: LinkModels, seen: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Taps [L, T, M] for each direction's value at time zero, and the error variance [L] left."""
    sampling = _sampling(tuple(times))
    values, vectors = _modes(models.spectrum, seen, sampling)
    cross = vectors.conj().mT @ ((models.spectrum @ sampling.waves) * seen)[..., None]
    weight = models.gain[:, None] / (1 + values * models.gain[:, None])
    unexplained = models.spectrum.sum(-1, keepdims=True) - (power(cross) * weight).sum(1)
    error = models.noise * (models.gain * np.maximum(unexplained, 0)).mean(-1)
    return (vectors @ (cross * weight)).conj(), error
