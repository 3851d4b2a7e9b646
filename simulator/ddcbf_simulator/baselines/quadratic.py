"""The step that WMMSE and both FP methods share: a quadratic under each station's power limit."""

import functools
from collections.abc import Callable
from typing import Concatenate, ParamSpec

import numpy as np

from ddcbf_agent.beams.algebra import power

Rest = ParamSpec("Rest")

_NEWTON_STEPS = 60


def in_user_space(
    method: Callable[Concatenate[np.ndarray, Rest], np.ndarray],
) -> Callable[Concatenate[np.ndarray, Rest], np.ndarray]:
    """Runs a method in the span of each station's channels, outside which power is wasted."""

    @functools.wraps(method)
    def reduced(h: np.ndarray, /, *args: Rest.args, **kwargs: Rest.kwargs) -> np.ndarray:
        if h.shape[-1] <= h.shape[-2]:
            return method(h, *args, **kwargs)
        basis = np.linalg.qr(h.conj().mT).Q
        return method(h @ basis, *args, **kwargs) @ basis.mT

    return reduced


def amplitudes(h: np.ndarray, select: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each user's wanted amplitude, and its interference plus noise, both [..., user]."""
    received = w @ h.mT
    rest = (power(received) * (1 - select.real)).sum((-3, -2))
    return (received * select).sum((-3, -2)), 1 + rest


def best_response(
    h: np.ndarray, select: np.ndarray, penalty: np.ndarray, gain: np.ndarray
) -> np.ndarray:
    """Maximises sum_k 2 Re(conj(gain_k) h_k w_k) - sum_u penalty_u sum_k |h_u w_k|^2.

    `penalty` and `gain` are [..., user].
    """
    values, vectors = np.linalg.eigh((h.conj().mT * penalty[..., None, None, :]) @ h)
    values = np.maximum(values, 0)[..., None, :]
    target = (((select * gain.conj()[..., None, None, :]) @ h) @ vectors).conj()
    return target / (values + power_price(values, power(target))) @ vectors.mT


def power_price(values: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """The least mu [..., 1, 1] for which sum energy / (values + mu)^2 over two axes is at most 1.

    Newton's method on the inverse square root, which is concave and nearly linear in mu, rises
    to the root from any lower bound in a few steps.
    """
    axes = (-2, -1)
    # The floor keeps rounding errors in a null space from taking power.
    floor = 1e-15 * values.max(axes, keepdims=True) + 1e-100
    mu = np.maximum((np.sqrt(energy) - values).max(axes, keepdims=True), floor)
    for _ in range(_NEWTON_STEPS):
        inverse = 1 / (values + mu)
        terms = energy * inverse**2
        spent = terms.sum(axes, keepdims=True)
        if (spent <= 1 + 1e-11).all():
            break
        slope = (terms * inverse).sum(axes, keepdims=True) + 1e-300
        mu = mu + spent * np.maximum(np.sqrt(spent) - 1, 0) / slope
    return mu
