"""The power allocation: which layers a request gets, and their powers. `allocation.cc` is the same.

On each subband it maximises, within unit power,

    sum over l of (w_l ln(1 + SINR_l / gap) - cost_l p_l),

for the SINR of `coupling.py` and a rate that is capped. The own cell's interference is in that
model, and not priced from an earlier decision, so the answer cannot swing between all and nobody.
The steps are those of SCALE (Papandriopoulos and Evans, IEEE Transactions on Information Theory
55(8), 2009):

    p_l <- w_l alpha_l / (lambda + cost_l + sum over j of bid_j coupling[j, l]),

with alpha = SINR / (gap + SINR), and lambda the price of power. A layer's `bid` is what it would
pay for less interference: w alpha over its interference, or less if its rate is at the cap.

The cap is soft, because a forecast can be too high, as with a wrong gain. For `SAFE_MARGIN` beyond
the cap, a layer's power is still worth `BEYOND_CAP` of what it is worth below. So a layer keeps
that margin unless another user needs the power, or would suffer from it.
"""

import math
from typing import NamedTuple

import numpy as np

from ddcbf_agent.native.library import Structure, kernels
from ddcbf_agent.planning.coupling import Tables
from ddcbf_agent.protocol.rate_models import RateModel

# Before the layers are picked, and half as many after. More steps lose 1%: they switch users off
# before the prices have had their say. From `tools/benchmarks/sectors.py`.
STEPS = 3
_BISECTIONS = 8
LEAST_POWER_PRICE = 1e-2  # over the highest weight; without one, beams could be endlessly long
_HEADROOM = 1.2  # over the SINR at which the rate is capped, for what the model misses
_FADING_HEADROOM = 10  # more, for an unknown channel: it fades by that much a tenth of the time
SAFE_MARGIN = 10.0  # 10 dB; TS 38.101-1 holds a handset's power, and so its `gain_db`, to 9 dB
BEYOND_CAP = 0.05  # about the chance that a forecast is several dB too high
_LEAST_POWER = 1e-15  # a layer can come back from here
_LEAST_NATS = 0.02  # a layer that carries less is far below the lowest MCS
_LEAST_SHARE = 0.05  # of its user's first layer; a weaker one would only lower the MCS
_GIVEN_LAYER_SHARE = 0.1  # of an equal share of the power, if the scheduler has fixed the layers


class Allocation(NamedTuple):
    power: np.ndarray  # [L, B]
    bid: np.ndarray  # [L, B]
    power_price: np.ndarray  # [B]
    nats: np.ndarray  # [L]: the mean of the capped ln(1 + SINR / gap); zero for an unused layer


def allocation(
    tables: Tables, ports: int, max_layers: int | None, model: RateModel, uncertainty: float = 0.0
) -> Structure:
    """The work for `allocate`. With `max_layers` None, every layer that gets an `offer` is used.

    `uncertainty` is the share of the own users' channels that is not known.
    """
    headroom = _HEADROOM + _FADING_HEADROOM * uncertainty**2
    layers, subbands = tables.gain.shape
    results = np.zeros((2, layers, subbands), np.float32)
    return Structure(
        "Allocation",
        own=layers // ports,
        ports=ports,
        subbands=subbands,
        max_layers=max_layers or 0,
        fixed=max_layers is None,
        steps=STEPS,
        gap=model.gap,
        highest_sinr=min(1e20, headroom * model.highest_sinr),
        safe_margin=SAFE_MARGIN,
        beyond_cap=BEYOND_CAP,
        cap_nats=min(1e3, model.cap / model.efficiency * math.log(2)),
        gain=tables.gain,
        floor=tables.floor,
        coupling=tables.coupling,
        cost=tables.cost,
        priority=np.zeros(layers, np.float32),
        power=results[0],
        bid=results[1],
        power_price=np.zeros(subbands, np.float32),
        rate=np.zeros(layers, np.float32),
    )


def offer(work: Structure, row: int, layers: int, weight: float) -> None:
    """Lets an own user have its first `layers`, each at that `weight` on its nats."""
    for layer in range(row * work.ports, row * work.ports + layers):
        work.priority[layer] = weight


def allocate(work: Structure) -> Allocation:
    kernels.allocate(work.pointer)
    return Allocation(work.power, work.bid, work.power_price, work.rate)


class _Ascent:
    """The state of `plain_allocate`, for the layers that have a `weight` [L]."""

    def __init__(self, work: Structure, weight: np.ndarray, power: np.ndarray) -> None:
        self.work, self.weight = work, weight[:, None] * (work.gain > 0)
        self.gain = work.gain.astype(float) + 1e-30
        self.power, self.price = power * (self.weight > 0), np.zeros(work.subbands)
        self.spend = np.full(power.shape, np.inf)  # on each layer, at the last step's prices

    def interference(self) -> np.ndarray:
        return self.work.floor + np.einsum("ljb,jb->lb", self.work.coupling, self.power) + 1e-30

    def worth(self) -> np.ndarray:
        """w alpha."""
        signal = self.power * self.gain
        return self.weight * signal / (self.work.gap * self.interference() + signal)

    def bid(self) -> np.ndarray:
        capped = self.power >= 0.8 * self.most()
        return (
            np.where(capped, np.minimum(self.worth(), self.spend), self.worth())
            / self.interference()
        )

    def most(self) -> np.ndarray:
        return np.minimum(self.work.highest_sinr * self.interference() / self.gain, 2)

    def step(self) -> None:
        work, worth, most = self.work, self.worth(), self.most()
        leakage = work.cost + np.einsum("jb,jlb->lb", self.bid(), work.coupling)
        least = np.full(worth.shape, _LEAST_POWER)
        if work.fixed:
            share = _GIVEN_LAYER_SHARE / self.weight.any(1).sum()
            least = np.minimum(share, 10 * work.gap * self.interference() / self.gain)

        def powers(price: np.ndarray) -> np.ndarray:
            wanted = worth / (price + leakage)
            limit = (work.beyond_cap * wanted).clip(most, work.safe_margin * most)
            return np.maximum(np.minimum(wanted, limit), least) * (self.weight > 0)

        high = worth.sum(0) + 1e-20
        low = LEAST_POWER_PRICE * np.minimum(high, self.weight.max())
        for _ in range(_BISECTIONS):
            middle = np.sqrt(low) * np.sqrt(high)
            over = powers(middle).sum(0) > 1
            low, high = np.where(over, middle, low), np.where(over, high, middle)
        self.price, self.power = low, powers(low) / powers(low).sum(0).clip(1)
        self.spend = self.power * (low + leakage)

    def nats(self) -> np.ndarray:
        sinr = self.power * self.gain / self.interference()
        return np.minimum(np.log1p(sinr / self.work.gap), self.work.cap_nats).mean(1)

    def utility(self) -> float:
        return float(self.weight.max(1) @ self.nats() - (self.power * self.work.cost).sum(0).mean())


def _picked(work: Structure, weight: np.ndarray, nats: np.ndarray) -> np.ndarray:
    """[L]: the layers of most value, each only with its user's earlier ones, and at least one."""
    nats = nats.reshape(work.own, work.ports)
    value = np.minimum.accumulate(weight.reshape(nats.shape) * (nats + 1e-30), 1)
    enough = np.logical_and.accumulate(
        nats > np.maximum(_LEAST_NATS, _LEAST_SHARE * nats[:, :1]), 1
    )
    rank = np.argsort(np.argsort(-value.ravel(), kind="stable"))
    return (value.ravel() > 0) & (rank < work.max_layers) & (enough.ravel() | (rank == 0))


def _best_single_layer(work: Structure, weight: np.ndarray) -> _Ascent:
    """Alone, a layer's best power is water-filling against its cost."""
    threshold = work.floor / (work.gain + 1e-30) + 1e-30
    wanted = weight[:, None] / (work.cost + 1e-20) - work.gap * threshold
    power = np.minimum(wanted, work.highest_sinr * threshold).clip(_LEAST_POWER, 1)
    nats = np.minimum(np.log1p(power / (work.gap * threshold)), work.cap_nats)
    utility = (weight[:, None] * nats - work.cost * power).mean(1)
    first = (np.arange(len(weight)) % work.ports == 0) & (weight > 0)
    best = np.where(first, utility, -np.inf).argmax()
    return _Ascent(work, weight * (np.arange(len(weight)) == best), power)


def plain_allocate(work: Structure) -> Allocation:
    weight = work.priority * work.gain.any(1) * (work.fixed or work.max_layers > 0)
    if not weight.any():
        return Allocation(work.power, work.bid, work.power_price, work.rate)
    start = weight > 0
    state = _Ascent(work, weight, np.outer(start / start.sum(), np.ones(work.subbands)))
    for _ in range(work.steps):
        state.step()
    if not work.fixed:
        state = _Ascent(work, weight * _picked(work, weight, state.nats()), state.power)
    for _ in range(work.steps // 2):
        state.step()
    if not work.fixed and (single := _best_single_layer(work, weight)).utility() > state.utility():
        state = single
        state.step()
    # Where interference is all that counts, prices hold at any common level of power, and it would
    # drift up only slowly. So half of the spare power, in dB, is spent.
    raised = state.power / np.sqrt(state.power.sum(0).clip(1e-4, 1))
    state.power = np.minimum(raised, np.maximum(state.most(), state.power))
    nats = np.where(state.weight.any(1), np.maximum(state.nats(), 1e-20), 0)
    return Allocation(state.power, state.bid(), state.price, nats)
