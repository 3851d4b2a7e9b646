"""Gradient ascent on any rate model, with global CSI. The shapes are those of `mimo.py`."""

import numpy as np
import torch

from ddcbf_agent.beams.algebra import power, with_power
from ddcbf_agent.protocol.rate_models import RateModel
from ddcbf_simulator.baselines.mimo import wmmse
from ddcbf_simulator.baselines.zero_forcing import of_own_users
from ddcbf_simulator.radio.rates import receivers, throughput


def gradient_ascent(
    h: np.ndarray,
    select: np.ndarray,
    weights: np.ndarray,
    layers: int,
    model: RateModel,
    iterations: int = 200,
) -> np.ndarray:
    """Adam on WMMSE's own parameters, from its result: receivers, their weights, and powers."""
    best_w = wmmse(h, select, weights, layers)
    best = throughput(h, select, best_w, model) @ weights
    filters, v = receivers(h, select, best_w)
    emphasis = weights[:, None] * v * power(filters).sum(-2)
    used = power(best_w).sum(-1).any(0)
    # The price of power, from the stationarity of WMMSE's result.
    price = of_own_users(np.repeat(emphasis[:, None], len(select), 1), select).real.sum((2, 3))
    starts = [
        with_power(filters.conj().mT + 1e-9 * np.eye(h.shape[3]), np.ones(v.shape)),
        np.log(emphasis[:, None] / (price[..., None, None] + 1e-12) + 1e-12),
        np.log(power(best_w).sum(-1) + 1e-4),
        np.full((*h.shape[:2], 1, 1), -5.0),
    ]
    rows, log_weight, log_power, idle = (torch.tensor(x, requires_grad=True) for x in starts)
    groups = [
        {"params": [rows], "peak": 0.02},
        {"params": [log_weight, log_power, idle], "peak": 0.2},
    ]
    optimiser = torch.optim.Adam(groups, betas=(0.9, 0.99))
    channels, selected, priority = (torch.tensor(x) for x in (h, select, weights))
    flat = (*h.shape[:2], -1, h.shape[-1])
    for step in range(iterations):
        seen = rows[:, None] @ channels
        weighted = seen * log_weight.clamp(max=16).exp()[..., None]
        cost = seen.reshape(flat).mH @ weighted.reshape(flat) + torch.eye(h.shape[-1])
        directions = torch.linalg.solve(cost, of_own_users(seen, selected).reshape(flat).mH).mT
        share = log_power.exp() * torch.tensor(used)
        share = share / (share.sum((2, 3), keepdim=True) + idle.exp())
        w = with_power(directions.reshape(best_w.shape), share)
        rate = throughput(channels, selected, w, model) @ priority
        reached = rate.detach().numpy()
        best_w = np.where((reached > best)[:, None, None, None, None], w.detach().numpy(), best_w)
        best = np.maximum(reached, best)
        optimiser.zero_grad()
        (-rate.sum()).backward()
        for group in optimiser.param_groups:
            group["lr"] = group["peak"] * min(1, 2 * (1 - step / iterations))
        optimiser.step()
    return best_w
