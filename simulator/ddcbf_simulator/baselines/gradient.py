"""Gradient ascent on the solution structure's parameters, with global CSI."""

import numpy as np
import torch

from ddcbf_agent.beams.algebra import max_slnr, max_slnr_action, structured_beams
from ddcbf_simulator.baselines.quadratic import in_user_space
from ddcbf_simulator.radio.rates import user_rates


@in_user_space
def gradient_ascent(
    h: np.ndarray, select: np.ndarray, weights: np.ndarray, iterations: int = 300
) -> np.ndarray:
    """Adam on each station's own log leakage weights and log powers, from max-SLNR."""
    best_w = max_slnr(h, select)
    best = (weights * user_rates(h, select, best_w)).sum(-1)
    base_weight, base_power = map(torch.tensor, max_slnr_action(h, select))
    channels, selected, priority = (torch.tensor(x) for x in (h, select, weights))
    offsets = [torch.zeros_like(x, requires_grad=True) for x in (base_weight, base_power)]
    idle = torch.full_like(base_power[..., :1], -3, requires_grad=True)
    optimiser = torch.optim.Adam([*offsets, idle], betas=(0.9, 0.99))
    for step in range(iterations):
        leakage_weight, share = (x.clamp(-16, 16).exp() for x in offsets)
        share = share * base_power
        share = share / (share.sum(-1, keepdim=True) + idle.exp())
        w = structured_beams(channels, selected, base_weight * leakage_weight, share)
        rate = (priority * user_rates(channels, selected, w)).sum(-1)
        reached = rate.detach().numpy()
        best_w = np.where((reached > best)[..., None, None, None], w.detach().numpy(), best_w)
        best = np.maximum(reached, best)
        optimiser.zero_grad()
        (-rate.sum()).backward()
        optimiser.param_groups[0]["lr"] = 0.3 * min(1, 2 * (1 - step / iterations))
        optimiser.step()
    return best_w
