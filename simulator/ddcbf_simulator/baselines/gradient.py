"""Gradient ascent on the solution structure's parameters, with global CSI."""

import numpy as np
import torch

from ddcbf_agent.beams.algebra import max_slnr, max_slnr_action, structured_beams
from ddcbf_simulator.baselines.quadratic import in_user_space
from ddcbf_simulator.baselines.wmmse import best_of, wmmse
from ddcbf_simulator.radio.rates import user_rates

_STARTS, _ROUNDS = 4, 3


@in_user_space
def gradient_ascent(
    h: np.ndarray, select: np.ndarray, weights: np.ndarray, iterations: int = 300
) -> np.ndarray:
    """Adam on each station's own log leakage weights and log powers.

    The local optima differ in who is switched off. So there are several rounds of several starts,
    each of which switches a few more users off or on, from max-SLNR and then from the best so far.
    Where WMMSE does better, its beams stand.
    """
    best_w, rng = max_slnr(h, select), np.random.default_rng(0)
    rates: np.ndarray = user_rates(h, select, best_w)
    best, off = (weights * rates).sum(-1), np.zeros(rates.shape, bool)
    for _ in range(_ROUNDS):
        # Users that get little are the likeliest to be better left out.
        odds: np.ndarray = np.where(off, 0.25, np.exp(-weights / weights.max() * rates / 3))
        chance = rng.random((_STARTS, *[1] * (off.ndim - 1), len(weights)))
        starts = off ^ (chance < odds * np.linspace(0, 1, _STARTS).reshape(-1, *[1] * off.ndim))
        for w in _ascend(h, select, weights, starts, iterations):
            reached = user_rates(h, select, w)
            better = (weights * reached).sum(-1) > best
            best_w = np.where(better[..., None, None, None], w, best_w)
            rates = rates + better[..., None] * (reached - rates)
            best, off = (weights * rates).sum(-1), np.less(rates, 0.05)
    return best_of([best_w, wmmse(h, select, weights, iterations)], h, select, weights)


def _ascend(
    h: np.ndarray, select: np.ndarray, weights: np.ndarray, off: np.ndarray, iterations: int
) -> np.ndarray:
    """Beams [start, ...] from max-SLNR without the users of `off` [start, ..., user]."""
    base_weight, base_power = map(torch.tensor, max_slnr_action(h, select))
    channels, selected, priority = (torch.tensor(x) for x in (h, select, weights))
    muted = -10.0 * off[..., None, :] * np.ones(base_weight.shape)
    offsets = [
        torch.tensor(x, requires_grad=True)
        for x in (muted, np.vecdot(select.real, muted[..., None, :]))
    ]
    idle = torch.full_like(offsets[1][..., :1], -3, requires_grad=True)
    optimiser = torch.optim.Adam([*offsets, idle], betas=(0.9, 0.99))
    for step in range(iterations):
        leakage_weight, share = (x.clamp(-16, 16).exp() for x in offsets)
        share = share * base_power
        share = share / (share.sum(-1, keepdim=True) + idle.exp())
        w = structured_beams(channels, selected, base_weight * leakage_weight, share)
        optimiser.zero_grad()
        (-(priority * user_rates(channels, selected, w)).sum()).backward()
        optimiser.param_groups[0]["lr"] = 0.3 * min(1, 2 * (1 - step / iterations))
        optimiser.step()
    return w.detach().numpy()
