"""Beamformers that use one station's own CSI."""

import numpy as np

from ddcbf_agent.beams.algebra import directions, max_slnr, max_slnr_action, power, with_power
from ddcbf_simulator.baselines.quadratic import in_user_space


def mrt(h: np.ndarray, select: np.ndarray) -> np.ndarray:
    """Maximum ratio transmission with equal power."""
    return with_power((select @ h).conj(), max_slnr_action(h, select)[1])


def zero_forcing(h: np.ndarray, select: np.ndarray) -> np.ndarray:
    """Equal power. Nulls every heard user if the antennas allow it, else the station's own."""
    heard = h.any(-1)
    everyone = heard.sum(-1, keepdims=True) <= h.shape[-1]
    nulled = h * (everyone | select.any(-2))[..., None]
    # Rows of one length keep weak users above the pseudo-inverse's cut-off.
    inverse = np.linalg.pinv(with_power(nulled, np.ones(heard.shape)), rtol=1e-12)
    return with_power(select @ inverse.mT, max_slnr_action(h, select)[1])


@in_user_space
def zero_gradient(h: np.ndarray, select: np.ndarray, iterations: int = 50) -> np.ndarray:
    """A reconstruction of the zero-gradient (ZG) method from its abstract.

    Each station maximises sum_own log|h_k w_k|^2 - sum_all log I_m, where I_m is the noise plus
    its own other beams at user m. The gradient in w_k is zero where
    w_k = (sum_{m != k} h_m^H h_m / I_m + mu I)^-1 h_k^H / conj(h_k w_k).
    """
    wanted, w = select.real, max_slnr(h, select)
    for _ in range(iterations):
        received = power(w @ h.mT)  # [..., bs, beam, user]
        leakage = received * (1 - wanted)
        rest = 1 + leakage.sum(-2)
        has_beam = (received * wanted).sum(-1) > 0
        # Multiplying each condition by w_k^H gives cost_k + mu p_k = 1, whose sum gives mu.
        cost = (leakage / rest[..., None, :]).sum(-1)
        mu = np.maximum((has_beam - cost).sum(-1, keepdims=True), 1e-9)
        unit = with_power(directions(h, select, 1 / (rest * mu)), has_beam)
        price = (power(unit @ h.mT) * (1 - wanted) / rest[..., None, :]).sum(-1)
        beam_power = has_beam / (price + mu)
        w = with_power(unit, beam_power / np.maximum(beam_power.sum(-1, keepdims=True), 1e-300))
    return w
