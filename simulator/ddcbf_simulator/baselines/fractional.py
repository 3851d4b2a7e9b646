"""Fractional programming with global CSI (Shen and Yu, 2018), started from max-SLNR."""

import numpy as np
import scipy.optimize

from ddcbf_agent.beams.algebra import max_slnr, power
from ddcbf_simulator.baselines.quadratic import (
    amplitudes,
    best_response,
    in_user_space,
    power_price,
)
from ddcbf_simulator.baselines.wmmse import ITERATIONS


@in_user_space
def closed_form_fp(
    h: np.ndarray, select: np.ndarray, weights: np.ndarray, iterations: int = ITERATIONS
) -> np.ndarray:
    """The Lagrangian dual transform, then the quadratic transform. Equivalent to WMMSE."""
    w = max_slnr(h, select)
    for _ in range(iterations):
        wanted, rest = amplitudes(h, select, w)
        root = np.sqrt(weights * (1 + power(wanted) / rest))
        y = root * wanted / (rest + power(wanted))
        w = best_response(h, select, power(y), root * y)
    return w


@in_user_space
def direct_fp(
    h: np.ndarray, select: np.ndarray, weights: np.ndarray, iterations: int = 20
) -> np.ndarray:
    """The quadratic transform inside each logarithm, with a convex problem in each iteration."""
    w = max_slnr(h, select)
    for _ in range(iterations):
        w = direct_fp_step(w, h, select, weights)
    return w


def direct_fp_step(
    w: np.ndarray, h: np.ndarray, select: np.ndarray, weights: np.ndarray, evaluations: int = 15
) -> np.ndarray:
    """Maximises sum weights log z over the beams, with z = 1 + 2 Re(conj(y) a) - |y|^2 I.

    Here a is a user's wanted amplitude, I its interference plus noise, and y = a / I at `w`.
    As log z = min over q of q z - log q - 1, the dual has one variable a user, and its inner
    problem is a quadratic with a closed form. L-BFGS minimises it in log q.
    """
    wanted, rest = amplitudes(h, select, w)
    y, z = wanted / rest, 1 + power(wanted) / rest
    best_w, best = w, (weights * np.log(z)).sum(-1)

    def dual(offset: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best_w, best
        log_q = offset.reshape(z.shape) - np.log(z)
        price = weights * np.exp(log_q)
        trial = _response_to_interference(h, select, price * power(y), price * y)
        wanted, rest = amplitudes(h, select, trial)
        reached = 1 + 2 * (y.conj() * wanted).real - power(y) * rest
        primal = (weights * np.log(np.maximum(reached, 1e-300))).sum(-1)
        # Keeping the best feasible point makes the ascent monotone however early the search ends.
        best_w = np.where((primal > best)[..., None, None, None], trial, best_w)
        best = np.maximum(primal, best)
        return (price * reached - weights * log_q).sum(), (price * reached - weights).ravel()

    options = {"maxfun": evaluations, "ftol": 1e-14, "gtol": 1e-7}
    bounds = scipy.optimize.Bounds(-20, 20)
    scipy.optimize.minimize(
        dual, np.zeros(z.size), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return best_w


def _response_to_interference(
    h: np.ndarray, select: np.ndarray, penalty: np.ndarray, gain: np.ndarray
) -> np.ndarray:
    """`best_response` with no penalty on a beam at its own user: a matrix for each beam."""
    others = penalty[..., None, None, :] * (1 - select.real)  # [..., bs, beam, user]
    each = h[..., None, :, :]
    values, vectors = np.linalg.eigh((each.conj().mT * others[..., None, :]) @ each)
    values = np.maximum(values, 0)
    own = (select * gain.conj()[..., None, None, :]) @ h
    target = (own[..., None, :] @ vectors)[..., 0, :].conj()
    scaled = target / (values + power_price(values, power(target)))
    return (vectors @ scaled[..., None])[..., 0]
