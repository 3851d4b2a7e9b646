"""The solution structure: from a leakage weight and a power per user to beams.

Channels are scaled to unit transmit power and unit noise, and y = h @ w^T. Every function takes
any leading axes and runs on numpy arrays and torch tensors alike, so the simulator, the trainer
and the agent share one definition. Axes: U heard users, K beams, M antennas.
"""

import sys
from typing import Any

import numpy as np

Tensor = Any  # a numpy array or a torch tensor

_TINY = 1e-300
_LOADING = 3e-14  # of a diagonal: keeps a solve regular for equal channels and any weights
# An antenna's load falls with up to the square of its price, so a step of 1 would oscillate.
_PRICE_STEPS = (0.5, 0.8, 0.8)


def namespace(x: Tensor) -> Any:
    return np if isinstance(x, np.ndarray) else sys.modules["torch"]


def like(array: np.ndarray, model: Tensor) -> Tensor:
    """Returns a numpy array as the same kind of tensor as `model`, on its device."""
    return (
        array
        if isinstance(model, np.ndarray)
        else namespace(model).tensor(array, device=model.device)
    )


def constant(x: Tensor) -> Tensor:
    """Returns `x`, with no gradient flowing through it."""
    return x if isinstance(x, np.ndarray | np.generic) else x.detach()


def as_array(x: Tensor) -> np.ndarray:
    return x if isinstance(x, np.ndarray) else x.detach().resolve_conj().cpu().numpy()


def power(x: Tensor) -> Tensor:
    """Returns |x|^2, with a gradient that is defined at zero."""
    return x.real**2 + x.imag**2


def identity(size: int, like: Tensor) -> Tensor:
    return namespace(like).eye(size, dtype=like.real.dtype, device=like.device)


def with_power(directions: Tensor, beam_power: Tensor) -> Tensor:
    """Returns `directions` [..., K, M] scaled to `beam_power` [..., K]; a zero direction stays
    zero.
    """
    norm = (power(directions).sum(-1) + _TINY) ** 0.5
    return directions / norm[..., None] * ((beam_power + _TINY) ** 0.5)[..., None]


def directions(h: Tensor, select: Tensor, leakage_weight: Tensor) -> Tensor:
    """Returns (H^H diag(leakage_weight) H + I)^-1 h_k^H for each beam, solved in the smaller
    dimension.

    h [..., U, M]; select [..., K, U], complex, has a one at each beam's user, or a zero row for
    no beam; leakage_weight [..., U] is positive. Returns [..., K, M], of arbitrary length.
    """
    solve, (users, antennas), adjoint = namespace(h).linalg.solve, h.shape[-2:], h.conj().mT
    if users <= antennas:
        gram = h @ adjoint + identity(users, h) / leakage_weight[..., None]
        return (adjoint @ solve(gram * (1 + _LOADING * identity(users, h)), select.mT)).mT
    covariance = (adjoint * leakage_weight[..., None, :]) @ h + identity(antennas, h)
    return solve(covariance * (1 + _LOADING * identity(antennas, h)), adjoint @ select.mT).mT


def structured_beams(
    h: Tensor,
    select: Tensor,
    leakage_weight: Tensor,
    beam_power: Tensor,
    antenna_limit: float | None = None,
) -> Tensor:
    """Beams [..., K, M] of `beam_power` [..., K], with at most `antenna_limit` on any antenna.

    Under an antenna limit each antenna gets its own noise weight, which is the dual variable of
    its constraint. Raising it moves power to other antennas and keeps the nulls.
    """
    w = with_power(directions(h, select, leakage_weight), beam_power)
    if antenna_limit is None:
        return w
    budget = antenna_limit * h.shape[-1]
    beam_power = beam_power * min(1.0, budget)
    w = w * min(1.0, budget) ** 0.5
    # With room to spare, the price of an idle antenna must stay near the actor's noise weight.
    floor = max(0.02, 1 - 1 / budget)
    price = 1.0
    for step in _PRICE_STEPS:
        load = power(w).sum(-2)[..., None, :] / antenna_limit + 1e-12
        price = (price * load**step).clip(floor, 1e6)
        shrink = price**-0.5
        w = with_power(directions(h * shrink, select, leakage_weight) * shrink, beam_power)
    return scale_to_antenna_limit(w, antenna_limit)


def scale_to_antenna_limit(w: Tensor, antenna_limit: float) -> Tensor:
    """Returns `w` [..., K, M] scaled down until its busiest antenna is within the limit."""
    peak = namespace(w).amax(power(w).sum(-2), -1)[..., None, None]
    return w * (antenna_limit / peak.clip(antenna_limit, None)) ** 0.5


def max_slnr_action(h: Tensor, select: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the leakage weights [..., U] and beam powers [..., K] of equal-power max-SLNR.

    A user whose channel is zero cannot be reached, so it takes no share of the power.
    """
    reachable = (select.real * power(h).sum(-1)[..., None, :]).sum(-1) > 0
    ones = namespace(h).ones_like(h[..., 0].real)
    share = ones[..., :1] / reachable.sum(-1)[..., None].clip(1, None)
    return ones * share, reachable * share


def max_slnr(h: Tensor, select: Tensor) -> Tensor:
    """Returns equal-power max-SLNR beams [..., K, M]."""
    return structured_beams(h, select, *max_slnr_action(h, select))


def delivered(h: Tensor, select: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the signal and the interference power, each [..., U], that one station's beams
    deliver.
    """
    received, wanted = power(h @ w.mT), select.real.mT
    return (received * wanted).sum(-1), (received * (1 - wanted)).sum(-1)
