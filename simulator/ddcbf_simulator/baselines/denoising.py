"""What a good base station makes of one link's soundings, without predicting them.

The link's long-term covariance R = V diag(s + noise) V^H comes from its recent soundings. Given the
latest one y, the linear MMSE estimate of the channel at the time of use, and its error, are

    h = rho y V diag(s / (s + noise)) V^H,    C = V diag(s - rho^2 s^2 / (s + noise)) V^H,

where rho is the channel's correlation over the sounding's age. The link's modes are the dominant
eigenvectors of the expected Gram matrix h^H h + ports C. So a link that is weak, or that changes
fast, ends up with the beams of its covariance.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from ddcbf_agent.beams.algebra import power

_WINDOW = 20  # soundings in the covariance, as many as the agents keep
_REFRESH = 4  # soundings from one eigendecomposition of a full-rank covariance to the next
_PAIRS = 4  # of successive soundings, from which their correlation is measured


class Estimate(NamedTuple):
    modes: np.ndarray  # [subband, port, antenna]: orthogonal rows, the strongest first
    level: float  # the power of an entry of the channel
    unknown: float  # the part of that which the estimate misses

    def scaled(self, factor: float) -> "Estimate":
        return Estimate(self.modes * factor, self.level * factor**2, self.unknown * factor**2)


class Denoiser:
    """`staleness` is the mean age of a sounding when it is used, in sounding periods."""

    def __init__(self, staleness: float) -> None:
        self._staleness, self._noise, self._unused = staleness, 0.0, 0
        self._soundings: deque[np.ndarray] = deque(maxlen=_WINDOW)
        self._basis: tuple[np.ndarray, np.ndarray] | None = None
        self._estimate: Estimate | None = None

    def add(self, sounding: np.ndarray, noise: float) -> None:
        """Takes [subband, port, antenna] and its error's variance. Idle links cost no more."""
        if self._soundings and sounding.shape != self._soundings[-1].shape:
            self._soundings.clear()
        self._soundings.append(sounding.astype(complex))
        self._noise, self._estimate, self._unused = noise, None, self._unused + 1

    def estimate(self) -> Estimate:
        self._estimate = self._estimate or self._estimated()
        return self._estimate

    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the covariance's eigenvalues without the noise, and its eigenvectors."""
        antennas = self._soundings[0].shape[-1]
        count = len(self._soundings) * self._soundings[0].size // antennas
        young = len(self._soundings) < _REFRESH or count < 2 * antennas
        if young or self._basis is None or self._unused >= _REFRESH:
            rows = np.concatenate(self._soundings).reshape(count, antennas)
            self._basis, self._unused = np.linalg.eigh(rows.conj().T @ rows / count), 0
        values, vectors = self._basis
        # Few samples spread the noise's eigenvalues upwards (Marchenko and Pastur).
        return (values - self._noise * (1 + antennas / count)).clip(0), vectors

    def _correlation(self, signal: np.ndarray, vectors: np.ndarray) -> float:
        """Returns rho^2. It falls with the square of the age at first, as in Clarke's model."""
        recent = np.array(list(self._soundings)[-_PAIRS - 1 :])
        if not self._staleness or len(recent) < 2 or not signal.any():
            return 1.0
        gain = signal / (signal + self._noise + 1e-300)
        filtered = recent @ vectors * np.sqrt(gain)
        # Each port and subband is compared on its own, since soundings share no phase or timing.
        overlap = power(np.vecdot(filtered[:-1], filtered[1:])).sum()
        energy = power(filtered).sum(-1)
        alike = overlap / ((energy[:-1] * energy[1:]).sum() + 1e-300)
        chance = min((signal**2).sum() / signal.sum() ** 2, 0.9)
        noiseless = ((gain * signal).sum() / signal.sum()) ** 2
        return float(
            np.clip((alike - chance) / (noiseless * (1 - chance)), 0, 1) ** self._staleness**2
        )

    def _estimated(self) -> Estimate:
        latest = self._soundings[-1]
        subbands, ports, antennas = latest.shape
        rows, error = latest, np.zeros(antennas)
        if self._noise or self._staleness:
            signal, vectors = self._spectrum()
            gain = (signal + 1e-300) / (signal + self._noise + 1e-300)
            kept = self._correlation(signal, vectors)
            rows = (latest @ vectors * (gain * kept**0.5)) @ vectors.conj().T
            error = signal * (1 - kept * gain)
        level, unknown = float(power(rows).mean() + error.mean()), float(error.mean())
        if unknown:
            strongest = np.argsort(error)[-ports:]
            usual = (vectors[:, strongest] * np.sqrt(ports * error[strongest])).conj().T
            rows = np.concatenate([rows, np.tile(usual, (subbands, 1, 1))], 1)
        combining = np.linalg.eigh(rows @ rows.conj().mT).eigenvectors[..., ::-1][..., :ports]
        return Estimate(combining.conj().mT @ rows, level, unknown)
