"""The agent's allocation of layers and power in torch. `scheduling/allocation.py` defines it.

Arrays are [network, station, subband, layer]. Choices, such as which layers are picked, have no
gradient.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ddcbf_agent.protocol.rate_models import RateModel
from ddcbf_agent.scheduling.allocation import TUNING, highest_sinr
from ddcbf_trainer.correction.solving import Solved


class Allocated(NamedTuple):
    power: Tensor
    marginal: Tensor
    power_price: Tensor  # with one layer


class _Ascent:
    def __init__(self, tables: Solved, model: RateModel, uncertainty: Tensor) -> None:
        self._tables, self._gap, self._gain = tables, model.gap, tables.gain + 1e-30
        self._highest_sinr = highest_sinr(model, uncertainty[..., None, None]).clamp(max=1e20)
        self._cap_nats = min(1e3, model.cap / model.efficiency * math.log(2))

    def interference(self, power: Tensor) -> Tensor:
        return self._tables.floor + (self._tables.coupling * power[..., None, :]).sum(-1) + 1e-30

    def most(self, interference: Tensor) -> Tensor:
        return (self._highest_sinr * interference / self._gain).clamp(max=2)

    def demands(self, weight: Tensor, power: Tensor, spend: Tensor) -> tuple[Tensor, ...]:
        """Returns w alpha, the marginal utility, and the power at which the rate is capped."""
        interference, signal = self.interference(power), power * self._gain
        demand, most = (
            weight * signal / (self._gap * interference + signal),
            self.most(interference),
        )
        return (
            demand,
            torch.where(power >= 0.8 * most, demand.minimum(spend), demand) / interference,
            most,
        )

    def step(self, weight: Tensor, power: Tensor, spend: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Returns the next power, what is spent on each layer, and the price of power."""
        demand, marginal, most = self.demands(weight, power, spend)
        leakage = self._tables.cost + (marginal[..., None] * self._tables.coupling).sum(-2)
        active, safe = weight > 0, TUNING.safe_margin * most

        def powers(price: Tensor) -> Tensor:
            wanted = demand / (price + leakage)
            limit = (TUNING.beyond_cap * wanted).clamp(most, safe)
            return wanted.minimum(limit).clamp(min=TUNING.least_power) * active

        high = demand.sum(-1, True) + 1e-20
        low = least = TUNING.least_power_price * high.minimum(weight.amax((-2, -1), True) + 1e-20)
        with torch.no_grad():
            for _ in range(TUNING.bisections):
                over = powers(middle := (low * high).sqrt()).sum(-1, True) > 1
                low, high = torch.where(over, middle, low), torch.where(over, high, middle)
        # The price follows the demands and keeps the power's sum, by the implicit function rule.
        total = (at_price := powers(low)).sum(-1, True)
        slope = (at_price / (low + leakage)).sum(-1, True).detach() + 1e-30
        price = torch.where(low > least, low + (total - total.detach()) / slope, least)
        power = (power := powers(price)) / power.sum(-1, True).clamp(min=1)
        return power, power * (price + leakage), price

    def nats(self, power: Tensor, interference: Tensor) -> Tensor:
        return (power * self._gain / interference / self._gap).log1p().clamp(max=self._cap_nats)

    def utilities(self, weight: Tensor, power: Tensor, interference: Tensor) -> Tensor:
        return (weight * self.nats(power, interference) - self._tables.cost * power).mean(-2, True)

    def alone(self, weight: Tensor) -> Tensor:
        """Returns each layer's best power, if it were the only one."""
        threshold = self._tables.floor / self._gain + 1e-30
        wanted = weight / (self._tables.cost + 1e-20) - self._gap * threshold
        return wanted.minimum(self._highest_sinr * threshold).clamp(TUNING.least_power, 1)


@torch.no_grad()
def _picked(weight: Tensor, nats: Tensor, ports: int, max_layers: int) -> Tensor:
    by_user = nats.unflatten(-1, (-1, ports))
    value = (weight * (nats + 1e-30)).amax(-2, True).reshape(by_user.shape).cummin(-1).values
    enough = by_user > (TUNING.least_share * by_user[..., :1]).clamp(min=TUNING.least_nats)
    rank = (-value.flatten(-2)).argsort(stable=True).argsort()
    wanted = (enough.cumprod(-1).flatten(-2) > 0) | (rank == 0)
    return (value.flatten(-2) > 0) & (rank < max_layers) & wanted


def allocated(
    tables: Solved,
    weight: Tensor,
    kept: Tensor,
    model: RateModel,
    max_layers: int,
    uncertainty: Tensor,
) -> Allocated:
    """Takes each layer's `weight` and `kept` share of its power, as [network, station, K, P]."""
    ascent, ports = _Ascent(tables, model, uncertainty), weight.shape[-1]
    offered = weight.flatten(-2)[:, :, None] * (tables.gain > 0)
    unknown = torch.full_like(offered, math.inf)
    power, spend = (active := (offered > 0).double()) / active.sum(-1, True).clamp(min=1), unknown
    for _ in range(TUNING.steps):
        power, spend, price = ascent.step(offered, power, spend)
    nats = ascent.nats(power, ascent.interference(power)).mean(-2, True)
    weight = offered * (picked := _picked(offered, nats, ports, max_layers))
    power, spend = power * picked, unknown
    for _ in range(TUNING.steps // 2):
        power, spend, price = ascent.step(weight, power, spend)

    alone, layer = ascent.alone(offered), torch.arange(power.shape[-1], device=power.device)
    with torch.no_grad():
        first = (layer % ports == 0) & (offered > 0).any(-2, True)
        each = ascent.utilities(offered, alone, tables.floor + 1e-30).where(first, -math.inf)
        best, which = each.max(-1, True)
        single = best > ascent.utilities(weight, power, ascent.interference(power)).sum(-1, True)
    if single.any():
        lone = offered * (layer == which)
        other = (lone, *ascent.step(lone, alone * (layer == which), unknown))
        pairs = zip(other, (weight, power, spend, price))
        weight, power, spend, price = (torch.where(single, *pair) for pair in pairs)
    raised = power * power.sum(-1, True).clamp(1e-4, 1).rsqrt()
    power = raised.minimum(ascent.most(ascent.interference(power)).maximum(power))
    power = power * kept.flatten(-2)[:, :, None]
    return Allocated(power, ascent.demands(weight, power, spend)[1], price)
