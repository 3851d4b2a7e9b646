"""Picks the layers that a request gets, and their powers. `allocation.cc` does the same.

On each subband it maximises, within unit power,

    sum over l of (w_l ln(1 + SINR_l / gap) - cost_l p_l),

for the SINR of `coupling.py` and a rate that is capped. The own cell's interference is in that
model, and not priced from an earlier decision, so the answer cannot swing between all and nobody.
The steps are those of SCALE (Papandriopoulos and Evans, IEEE Transactions on Information Theory
55(8), 2009):

    p_l <- w_l alpha_l / (lambda + cost_l + sum over j of marginal_j coupling[j, l]),

with alpha = SINR / (gap + SINR), and lambda the price of power. A layer's `marginal` utility is
what it would gain from less interference: w alpha over its interference, or less at the cap.

The cap is soft, because a forecast can be too high, as with a wrong gain. For `safe_margin` beyond
the cap, a layer's power is still worth `beyond_cap` of what it is worth below. So a layer keeps
that margin unless another user needs the power, or would suffer from it.
"""

import functools
import math
import operator
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np

from ddcbf_agent.beams.algebra import Tensor
from ddcbf_agent.beams.algebra import power as squared
from ddcbf_agent.native.library import Structure, kernels
from ddcbf_agent.protocol.rate_models import RateModel
from ddcbf_agent.scheduling.plan import Plan, Tables


@dataclass(frozen=True)
class AllocationTuning:
    # Before the layers are picked, and half as many after. Two fewer lose 0.8% of the users'
    # throughput under files, and none with full buffers.
    steps: int = 5
    bisections: int = 8  # for the price of power
    least_power_price: float = 1e-2  # over the highest weight, or beams could be endlessly long
    safe_margin: float = 10.0  # TS 38.101-1 holds a handset's power, and so its gain, to 9 dB
    beyond_cap: float = 0.05  # about the chance that a forecast is several dB too high
    least_power: float = 1e-15  # a layer can come back from here
    least_nats: float = 0.02  # a layer that carries less is far below the lowest MCS
    least_share: float = 0.05  # of its user's first layer; a weaker one would only lower the MCS
    given_layer_share: float = 0.1  # of an equal share of the power, for a layer that is fixed


TUNING = AllocationTuning()
_HEADROOM = 1.2  # over the SINR at which the rate is capped, for what the model misses
_FADING_HEADROOM = 10  # more, for an unknown channel: it fades by that much a tenth of the time


class Allocation(NamedTuple):
    power: np.ndarray  # [L, B], as shares of the station's
    sent: np.ndarray  # [L, B]: the same, scaled down to any antenna limit
    marginal: np.ndarray  # [L, B]
    power_price: np.ndarray  # [B]
    nats: np.ndarray  # [L]: the mean of the capped ln(1 + SINR / gap); zero for an unused layer


def allocate(
    plan: Plan, model: RateModel, most: int, priority: list[float], given: list[int | None]
) -> Allocation:
    """Picks up to `most` layers, and shares out the power.

    Each own user has a `priority`, which is zero if it is not offered. Where the radio has `given`
    a user's layers, it gets just those.
    """
    ports, weights, fixed = plan.layers_each, list[float](), list[bool]()
    for weight, count, known in zip(priority, given, plan.ports):
        offered = known if count is None else min(count, known)
        weights += [model.efficiency * weight] * offered + [0] * (ports - offered)
        fixed += [count is not None] * ports
    if plan.emphasis:
        weights = list(map(operator.mul, weights, plan.emphasis.priority))
    work = allocation(plan.tables, ports, most, model, weights, fixed, plan.uncertainty)
    if plan.power is None:
        kernels.allocate(work.pointer)
    else:
        _keep_power(work, plan.power)
        work.power_price[:] = (work.marginal * work.floor).sum(0)
    if plan.emphasis and plan.emphasis.power is not None:
        _keep_power(work, work.power * plan.emphasis.power)
    sent, nats = work.power, work.rate
    if limit := plan.terms.antenna_limit:
        sent = sent / (antenna_load(plan.directions, sent).max(0) / limit).clip(1)
        nats = np.where(nats > 0, np.maximum(_nats(work, sent), 1e-20), 0)
    return Allocation(work.power, sent, work.marginal, work.power_price, nats)


def antenna_load(directions: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Returns each antenna's power [M, B], for the layers' `power` [L, B]."""
    return (power.T[:, None] @ squared(directions))[:, 0].T


def highest_sinr(model: RateModel, uncertainty: Tensor) -> Tensor:
    """Returns the SINR beyond which a layer's power is wasted."""
    return (_HEADROOM + _FADING_HEADROOM * uncertainty**2) * model.highest_sinr


@functools.cache
def _compiled(tuning: AllocationTuning) -> Structure:
    return Structure("AllocationTuning", **asdict(tuning))


def allocation(
    tables: Tables,
    ports: int,
    most: int,
    model: RateModel,
    weights: list[float],
    given: list[bool],
    uncertainty: float = 0.0,
) -> Structure:
    """Returns the kernel's work, for layers with those `weights` [L] on their nats.

    `uncertainty` is the share of the own users' channels that is not known.
    """
    layers, subbands = tables.gain.shape
    results = np.zeros((2, layers, subbands), np.float32)
    return Structure(
        "Allocation",
        tuning=_compiled(TUNING).pointer,
        own=layers // ports,
        ports=ports,
        subbands=subbands,
        max_layers=min(most, layers),
        gap=model.gap,
        highest_sinr=min(1e20, highest_sinr(model, uncertainty)),
        cap_nats=min(1e3, model.cap / model.efficiency * math.log(2)),
        given=np.array(given, np.uint8),
        gain=tables.gain,
        floor=tables.floor,
        coupling=tables.coupling,
        cost=tables.cost,
        priority=np.array(weights, np.float32),
        power=results[0],
        marginal=results[1],
        power_price=np.zeros(subbands, np.float32),
        rate=np.zeros(layers, np.float32),
    )


def _interference(work: Structure, power: np.ndarray) -> np.ndarray:
    return np.asarray(work.floor + np.einsum("ljb,jb->lb", work.coupling, power) + 1e-30)


def _nats(work: Structure, power: np.ndarray) -> np.ndarray:
    sinr = power * work.gain / _interference(work, power)
    return np.asarray(np.minimum(np.log1p(sinr / work.gap), work.cap_nats).mean(1))


class _Ascent:
    """Holds the state of `plain_allocate`, for the layers that have a `weight` [L]."""

    def __init__(self, work: Structure, weight: np.ndarray, power: np.ndarray) -> None:
        self.work, self.weight = work, weight[:, None] * (work.gain > 0)
        self.gain = work.gain.astype(float) + 1e-30
        self.power, self.price = power * (self.weight > 0), np.zeros(work.subbands)
        self.spend = np.full(power.shape, np.inf)  # on each layer, at the last step's prices

    def interference(self) -> np.ndarray:
        return _interference(self.work, self.power)

    def demand(self) -> np.ndarray:
        """Returns w alpha."""
        signal = self.power * self.gain
        return self.weight * signal / (self.work.gap * self.interference() + signal)

    def marginal(self) -> np.ndarray:
        capped = self.power >= 0.8 * self.most()
        return (
            np.where(capped, np.minimum(self.demand(), self.spend), self.demand())
            / self.interference()
        )

    def most(self) -> np.ndarray:
        return np.minimum(self.work.highest_sinr * self.interference() / self.gain, 2)

    def step(self) -> None:
        work, demand, most = self.work, self.demand(), self.most()
        leakage = work.cost + np.einsum("jb,jlb->lb", self.marginal(), work.coupling)
        share = TUNING.given_layer_share / self.weight.any(1).sum()
        least = np.minimum(share, 10 * work.gap * self.interference() / self.gain)
        least = np.where(work.given[:, None], least, TUNING.least_power)

        def powers(price: np.ndarray) -> np.ndarray:
            wanted = demand / (price + leakage)
            limit = (TUNING.beyond_cap * wanted).clip(most, TUNING.safe_margin * most)
            return np.maximum(np.minimum(wanted, limit), least) * (self.weight > 0)

        high = demand.sum(0) + 1e-20
        low = TUNING.least_power_price * np.minimum(high, self.weight.max())
        for _ in range(TUNING.bisections):
            middle = np.sqrt(low) * np.sqrt(high)
            over = powers(middle).sum(0) > 1
            low, high = np.where(over, middle, low), np.where(over, high, middle)
        self.price, self.power = low, powers(low) / powers(low).sum(0).clip(1)
        self.spend = self.power * (low + leakage)

    def nats(self) -> np.ndarray:
        return _nats(self.work, self.power)

    def utility(self) -> float:
        return float(self.weight.max(1) @ self.nats() - (self.power * self.work.cost).sum(0).mean())


def _keep_power(work: Structure, power: np.ndarray) -> None:
    """Sends the offered layers at that `power`, and works out their marginal utilities."""
    wanted = (work.priority > 0) & power.any(1)
    rank = np.argsort(np.argsort(-(work.given * 2 + power.mean(1)) * wanted, kind="stable"))
    used = wanted & (rank < work.max_layers)
    state = _Ascent(work, work.priority * used, power)
    work.power[:], work.marginal[:] = power * used[:, None], state.marginal()
    work.rate[:] = np.where(used, np.maximum(state.nats(), 1e-20), 0)


def _picked(work: Structure, weight: np.ndarray, nats: np.ndarray) -> np.ndarray:
    """Says which layers [L] are sent: those that are given, and then those of most value.

    A layer goes only with its user's earlier ones, and there is at least one.
    """
    nats, given = nats.reshape(work.own, work.ports), (work.given > 0) & (weight > 0)
    value = np.minimum.accumulate((weight * ~given).reshape(nats.shape) * (nats + 1e-30), 1)
    enough = np.logical_and.accumulate(
        nats > np.maximum(TUNING.least_nats, TUNING.least_share * nats[:, :1]), 1
    )
    rank = given.sum() + np.argsort(np.argsort(-value.ravel(), kind="stable"))
    wanted = (value.ravel() > 0) & (rank < work.max_layers) & (enough.ravel() | (rank == 0))
    return np.asarray(given | wanted)


def _best_single_layer(work: Structure, weight: np.ndarray) -> _Ascent:
    """Alone, a layer's best power is water-filling against its cost."""
    threshold = work.floor / (work.gain + 1e-30) + 1e-30
    wanted = weight[:, None] / (work.cost + 1e-20) - work.gap * threshold
    power = np.minimum(wanted, work.highest_sinr * threshold).clip(TUNING.least_power, 1)
    nats = np.minimum(np.log1p(power / (work.gap * threshold)), work.cap_nats)
    utility = (weight[:, None] * nats - work.cost * power).mean(1)
    first = (np.arange(len(weight)) % work.ports == 0) & (weight > 0)
    best = np.where(first, utility, -np.inf).argmax()
    return _Ascent(work, weight * (np.arange(len(weight)) == best), power)


def plain_allocate(work: Structure) -> None:
    weight = work.priority * work.gain.any(1) * (work.max_layers > 0)
    if not weight.any():
        work.power[:] = work.marginal[:] = work.power_price[:] = work.rate[:] = 0
        return
    start = weight > 0
    state = _Ascent(work, weight, np.outer(start / start.sum(), np.ones(work.subbands)))
    for _ in range(TUNING.steps):
        state.step()
    state = _Ascent(work, weight * _picked(work, weight, state.nats()), state.power)
    for _ in range(TUNING.steps // 2):
        state.step()
    single = _best_single_layer(work, weight)
    if not work.given[start].any() and single.utility() > state.utility():
        state = single
        state.step()
    # Where interference is all that counts, prices hold at any common level of power, and it would
    # drift up only slowly. So half of the spare power, in dB, is spent.
    raised = state.power / np.sqrt(state.power.sum(0).clip(1e-4, 1))
    state.power = np.minimum(raised, np.maximum(state.most(), state.power))
    work.rate[:] = np.where(state.weight.any(1), np.maximum(state.nats(), 1e-20), 0)
    work.power[:], work.marginal[:], work.power_price[:] = (
        state.power,
        state.marginal(),
        state.price,
    )
