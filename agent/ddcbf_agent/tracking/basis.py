"""The directions and delays in which a link is sparse.

A link is a few clusters of rays. A ray's response on any regular array is a product over the
factors of the antenna count, so the eigenvectors along those two axes gather its energy whatever
the array's true shape. A Fourier transform does the same across subbands.
"""

import math
from dataclasses import dataclass

import numpy as np

_LARGEST_FACTOR = 32
_SLOPE_OVERSAMPLING = 16


def antenna_grid(antennas: int) -> tuple[int, int]:
    """The squarest factors."""
    fast = max(n for n in range(1, math.isqrt(antennas) + 1) if antennas % n == 0)
    return antennas // fast, fast


@dataclass(frozen=True)
class Bases:
    """For L links. A sample y on the antenna grid has the directions left @ y @ right."""

    left: np.ndarray  # [L, slow, slow]
    right: np.ndarray  # [L, fast, fast]

    @classmethod
    def fitted(cls, y: np.ndarray) -> "Bases":
        """The eigenvectors of `y` [L, ..., antenna] along each axis of the grid."""
        slow, fast = antenna_grid(y.shape[-1])
        grid = y.reshape(len(y), -1, slow, fast)
        left = _eigenvectors(grid.mT.reshape(len(y), -1, slow)).mT
        return cls(np.ascontiguousarray(left), _eigenvectors(grid.reshape(len(y), -1, fast)))

    def after(self, earlier: "Bases") -> "Bases":
        return Bases(self.left @ earlier.left, earlier.right @ self.right)

    def to_directions(self, y: np.ndarray) -> np.ndarray:
        """[L, ..., antenna] to the same shape."""
        return _transform(self.left, y, self.right)

    def to_antennas(self, z: np.ndarray) -> np.ndarray:
        return _transform(self.left.conj().mT, z, self.right.conj().mT)

    def covariance(self, variance: np.ndarray) -> np.ndarray:
        """E[y^H y], [L, antenna, antenna], of independent directions of `variance` [L, antenna]."""
        (links, antennas), slow, fast = variance.shape, self.left.shape[1], self.right.shape[1]
        right = self.right[:, None]
        inner = (right * variance.reshape(links, slow, 1, fast)) @ right.conj().mT
        outer = (self.left[..., None] * self.left.conj()[:, :, None]).reshape(links, slow, -1)
        product = (outer.mT @ inner.reshape(links, slow, -1)).reshape(links, slow, slow, fast, fast)
        return product.swapaxes(2, 3).reshape(links, antennas, antennas)


def _eigenvectors(rows: np.ndarray) -> np.ndarray:
    if rows.shape[-1] > _LARGEST_FACTOR:
        return np.tile(np.eye(rows.shape[-1], dtype=complex), (len(rows), 1, 1))
    return np.linalg.eigh((rows.conj().mT @ rows).astype(complex)).eigenvectors


def _transform(left: np.ndarray, y: np.ndarray, right: np.ndarray) -> np.ndarray:
    links, slow, fast = len(y), left.shape[-1], right.shape[-1]
    half = (y.reshape(links, -1, fast) @ right.astype(y.dtype)).reshape(links, -1, slow, fast)
    return (left.astype(y.dtype)[:, None] @ half).reshape(y.shape)


def to_delays(y: np.ndarray) -> np.ndarray:
    """[..., subband, antenna] to the same shape."""
    return y if y.shape[-2] == 1 else np.fft.ifft(y, axis=-2, norm="ortho")


def to_subbands(z: np.ndarray) -> np.ndarray:
    return z if z.shape[-2] == 1 else np.fft.fft(z, axis=-2, norm="ortho")


def timing_ramp(overlap: np.ndarray, steady: np.ndarray) -> np.ndarray:
    """The phases [L, subband] that remove a sample's timing offset.

    `overlap` [L, subband] is the sample's inner product with what was expected. A `steady` [L]
    link has so far come from a coherent radio, and is left alone unless the offset is plain.
    """
    (links, subbands), size = overlap.shape, _SLOPE_OVERSAMPLING * overlap.shape[1]
    match = abs(np.fft.fft(overlap, size)) + 1e-30
    # Where the channel has changed much, other paths can line up; small offsets are more likely.
    is_peak = (match >= np.roll(match, 1, 1)) & (match >= np.roll(match, -1, 1))
    peak = (match * is_peak * (3 + np.cos(2 * np.pi * np.arange(size) / size))).argmax(1)
    before, at, after = (match[np.arange(links), (peak + step) % size] for step in (-1, 0, 1))
    shift = (0.5 * (after - before) / np.maximum(2 * at - before - after, 1e-9 * at)).clip(-1, 1)
    turns = ((peak + shift) / size + 0.5) % 1 - 0.5
    turns[steady & (at < 1.02 * match[:, 0])] = 0
    offsets = np.arange(subbands) - (subbands - 1) / 2
    return np.exp(-2j * np.pi * turns[:, None] * offsets).astype(np.complex64)
