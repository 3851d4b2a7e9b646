"""WMMSE for users with several ports. The shapes are those of `zero_forcing.py`."""

import numpy as np

from ddcbf_agent.beams.algebra import power
from ddcbf_agent.protocol.rate_models import SHANNON
from ddcbf_simulator.baselines.quadratic import power_price
from ddcbf_simulator.baselines.wmmse import ITERATIONS
from ddcbf_simulator.baselines.zero_forcing import Eigenmodes, RzfSettings, of_own_users
from ddcbf_simulator.radio.rates import receivers, throughput

_SETTLED = 1e-5  # change in the sum of log v, in nats


def wmmse_starts(
    h: np.ndarray, select: np.ndarray, weights: np.ndarray, layers: int
) -> list[np.ndarray]:
    """Returns max-SLNR, matched filters and zero-forcing, on at most `layers` a station."""
    modes, strongest = Eigenmodes(h, select), 1 + power(h).sum(-1).max()
    settings = [(1, True), (1e3 * strongest, False), (1e-3, False)]
    return [modes.rzf(RzfSettings(layers, *each), weights) for each in settings]


def wmmse(
    h: np.ndarray,
    select: np.ndarray,
    weights: np.ndarray,
    layers: int,
    iterations: int = ITERATIONS,
) -> np.ndarray:
    """Returns, for each subband, the best result of `wmmse_starts` by Shannon's rate."""
    starts = wmmse_starts(h, select, weights, layers)
    ends = np.stack([wmmse_from(w, h, select, weights, iterations) for w in starts])
    best = np.argmax([throughput(h, select, w, SHANNON) @ weights for w in ends], 0)
    return ends[best, np.arange(len(h))]


def wmmse_from(
    w: np.ndarray, h: np.ndarray, select: np.ndarray, weights: np.ndarray, iterations: int
) -> np.ndarray:
    """It uses global CSI, and maximises Shannon's rate."""
    flat, previous = (*h.shape[:2], -1, h.shape[-1]), -np.inf
    for _ in range(iterations):
        filters, v = receivers(h, select, w)
        if abs((objective := (weights[:, None] * np.log(v)).sum() / len(h)) - previous) < _SETTLED:
            break
        seen, previous = filters.conj().mT[:, None] @ h, objective
        weighted = seen * (weights[:, None] * v)[:, None, ..., None]
        values, vectors = np.linalg.eigh(seen.reshape(flat).conj().mT @ weighted.reshape(flat))
        values = np.maximum(values, 0)[..., None, :]
        target = (of_own_users(weighted, select).reshape(flat) @ vectors).conj()
        w = (target / (values + power_price(values, power(target))) @ vectors.mT).reshape(w.shape)
    return w
