"""WMMSE with global CSI (Shi, Razaviyayn, Luo and He, 2011)."""

import numpy as np

from ddcbf_agent.beams.algebra import max_slnr, power
from ddcbf_simulator.baselines.local import mrt, zero_forcing
from ddcbf_simulator.baselines.quadratic import amplitudes, best_response, in_user_space
from ddcbf_simulator.radio.rates import user_rates

ITERATIONS = 200
_SETTLED = 1e-7  # change in the sum of log v, in nats


def wmmse_from(
    w: np.ndarray, h: np.ndarray, select: np.ndarray, weights: np.ndarray, iterations: int
) -> np.ndarray:
    previous = np.array(-np.inf)
    for _ in range(iterations):
        wanted, rest = amplitudes(h, select, w)
        total = rest + power(wanted)
        receiver, v = wanted / total, total / rest
        objective = (weights * np.log(v)).sum(-1)
        settled = abs(objective - previous) < _SETTLED
        if settled.all():
            break
        step = best_response(h, select, weights * v * power(receiver), weights * v * receiver)
        w, previous = np.where(settled[..., None, None, None], w, step), objective
    return w


@in_user_space
def warm_wmmse(
    h: np.ndarray, select: np.ndarray, weights: np.ndarray, iterations: int = ITERATIONS
) -> np.ndarray:
    """Returns the result of one start, from max-SLNR."""
    return wmmse_from(max_slnr(h, select), h, select, weights, iterations)


@in_user_space
def wmmse(
    h: np.ndarray, select: np.ndarray, weights: np.ndarray, iterations: int = ITERATIONS
) -> np.ndarray:
    """Returns the best result of three starts: max-SLNR, matched filters and zero-forcing.

    This is the yardstick. In a loaded cell, any one start can end some percent below another.
    """
    starts = (start(h, select) for start in (max_slnr, mrt, zero_forcing))
    return best_of(
        [wmmse_from(w, h, select, weights, iterations) for w in starts], h, select, weights
    )


def best_of(
    candidates: list[np.ndarray], h: np.ndarray, select: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Returns, for each network, the beams with the highest weighted sum rate."""
    rates = [(weights * user_rates(h, select, w)).sum(-1) for w in candidates]
    return np.choose(np.argmax(rates, 0)[..., None, None, None], candidates)


def random_start(h: np.ndarray, select: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Gaussian beams that use each station's whole power."""
    w = rng.normal(size=(*select.shape[:-1], 2 * h.shape[-1])).view(complex)
    w = w * select.any(-1, keepdims=True)
    return w / np.sqrt(power(w).sum((-2, -1), keepdims=True) + 1e-300)


def wmmse_random_runs(
    h: np.ndarray,
    select: np.ndarray,
    weights: np.ndarray,
    starts: int,
    rng: np.random.Generator,
    iterations: int = ITERATIONS,
) -> tuple[np.ndarray, np.ndarray]:
    """The best beams of `starts` random starts, and the best sum rate after each, [start, ...]."""
    basis = np.linalg.qr(h.conj().mT).Q
    reduced, best_w, best = h @ basis, np.zeros(1, complex), [np.array(-np.inf)]
    for _ in range(starts):
        # The start is drawn over all antennas, as in the paper; only its projection is heard.
        w = wmmse_from(
            random_start(h, select, rng) @ basis.conj(), reduced, select, weights, iterations
        )
        rate = (weights * user_rates(reduced, select, w)).sum(-1)
        best_w = np.where((rate > best[-1])[..., None, None, None], w, best_w)
        best.append(np.maximum(rate, best[-1]))
    return best_w @ basis.mT, np.stack(best[1:])
