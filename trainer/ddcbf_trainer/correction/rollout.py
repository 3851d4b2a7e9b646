"""Plays an episode in closed loop with torch: prices, messages, and the rates on the true channels.

It follows `precoders/pricing.py` and `scheduling/prices.py`, and a test holds it to real stations.
It leaves out what a fit need not steer: the learning from feedback, which it takes as finished,
and the prices on single antennas. The axes are those of `solving.py`.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ddcbf_agent.actors.corrector import LARGEST_CORRECTION, Factor, Knowledge, describe
from ddcbf_agent.beams.algebra import identity, power, scale_to_antenna_limit
from ddcbf_agent.precoders.solve import OWN_ERROR_DISCOUNT
from ddcbf_agent.scheduling import allocation, prices, scheduler
from ddcbf_simulator.radio.rates import throughput
from ddcbf_trainer.correction.allocating import Allocated, allocated
from ddcbf_trainer.correction.episodes import Episode
from ddcbf_trainer.correction.solving import Costs, Solved, own_part, solved, trace

_FAIRNESS_STEP = 0.2  # of a user's average rate, so that priorities settle within an episode
# Of a gradient, for each round that it goes back. Without it, long fits on snapshots got worse.
_DISCOUNT = 0.85
_OUTLIER = 3.0  # times the median; a network's gradient is clipped there


class _State(NamedTuple):
    """Holds the stations' prices, and their last messages."""

    known: Tensor  # [station, K]: one where a user has a price
    price: Tensor  # [station, K, P, P], for a priority of one
    interference: Tensor  # [station, K, P, P], from the own cell
    power_price: Tensor  # [station]; zero until there is one
    told_price: Tensor  # [U, P]
    told_signal: Tensor  # [U]
    told_interference: Tensor  # [station, U, P]


class Call(NamedTuple):
    """Holds one use of the network. The first axis is all networks' stations."""

    features: Tensor
    overlap: Tensor
    factors: Tensor


def _without_outliers(gradient: Tensor) -> Tensor:
    """A network that is about to switch a user off can have a gradient that drowns all others."""
    norm = (gradient := gradient.nan_to_num(0, 0, 0)).flatten(1).norm(dim=1)
    return (
        gradient
        * (_OUTLIER * norm.quantile(0.6) / (norm + 1e-30)).clamp(max=1)[:, None, None, None]
    )


class Rollout:
    """Call `step` once a round. Without a `network`, pricing is not corrected.

    `emphasis` [network, U] adds up the logarithms of its factors on each user's priority.
    """

    def __init__(self, episode: Episode, network: nn.Module | None) -> None:
        self._episode, self._network, self._round = episode, network, 0
        self.emphasis = torch.zeros_like(episode.priority)
        self.calls: list[Call] = []  # those that a gradient can reach
        count, stations, _, users, ports, _ = episode.h.shape[1:]
        self._mine = identity(stations, episode.noise).repeat_interleave(users // stations, 1)
        self._listens = episode.links.repeat_interleave(users // stations, 2)
        self.priority, self._average = episode.priority, torch.ones_like(episode.priority)
        zeros, by_cell = episode.noise.new_zeros, (count, stations, users // stations)
        matrices = zeros(*by_cell, ports, ports) + 0j
        told = zeros(count, users, ports), zeros(count, users), zeros(count, stations, users, ports)
        # A first plan settles its prices in `_state`, and the station keeps none of those.
        self._kept = self._state = _State(
            zeros(by_cell), matrices, matrices, zeros(by_cell[:2]), *told
        )
        with torch.no_grad():
            for _ in range(scheduler.TUNING.settling_rounds):
                settled = self._priced(self._state, *self._decided(None))
                self._state = _State._make([*settled[: -len(told)], *told])  # no neighbour hears

    def _now(self, by_round: Tensor) -> Tensor:
        return by_round[min(self._round, len(by_round) - 1)]

    def _by_cell(self, x: Tensor) -> Tensor:
        return x.unflatten(1, (len(self._mine), -1))

    def _for_all(self, own: Tensor) -> Tensor:
        """Returns [station, U, ...] from [station, K, ...], with zeros for other cells' users."""
        return own.flatten(1, 2)[:, None] * self._mine.reshape(
            *self._mine.shape, *[1] * (own.ndim - 3)
        )

    def _decided(self, network: nn.Module | None) -> tuple[Solved, Allocated, Tensor]:
        """Returns the candidates, their powers, and the own users' weights [station, K]."""
        episode, state, mine = self._episode, self._state, self._mine
        offered, level = self._now(episode.offered), self._now(episode.level)
        weight = self._by_cell(self.priority * offered) * (own_part(level, 2) > 0)
        serves = (weight > 0).double()
        usual = (weight.sum(-1, True) + 1e-30) / serves.sum(-1, True).clamp(min=1e-30)
        named = self._listens * self._kept.known.flatten(1)[:, None]
        guessed = (1 - mine) * (1 - named) * offered[:, None]
        guessed = guessed * (episode.overhears or (not self._round and len(mine) <= 3))
        named = named * (offered[:, None] if episode.overhears else 1)
        heard = (self._for_all(serves) + named + guessed) * (level > 0)
        h = self._now(episode.h) * heard[:, :, None, :, None, None]
        level, unknown, ports = level * heard, self._now(episode.unknown) * heard, h.shape[-2]
        error = unknown + episode.calibration_error * level
        covariance, white = None, error
        if episode.covariance is not None:
            packed = self._now(episode.covariance) * heard[..., None, None] / 2
            covariance, white = (
                torch.complex(packed + packed.mT, packed - packed.mT),
                error - unknown,
            )

        first, eye = 1 / ports / (1 + error), identity(ports, h)
        fresh = (own_part(first, 2) * (1 - state.known))[..., None, None] * eye
        foreign_price = state.told_price[:, None] * (named * heard)[..., None]
        told = foreign_price.detach().mean(-1)
        highest = told.where(told > 0, torch.nan).nanmedian(-1, True).values.nan_to_num(1e30)
        shaping = foreign_price + (first * guessed * heard * usual).minimum(highest)[..., None]
        price = (
            self._for_all((state.price + fresh) * weight[..., None, None]) + shaping.diag_embed()
        )
        met = (episode.links @ state.told_interference.flatten(2)).unflatten(2, (-1, ports))
        outside = met + (1 + mine * (episode.noise[:, None] - 1))[..., None]
        power_price = state.power_price.where(state.power_price > 0, 1) * (weight.sum(-1) + 1e-9)

        factors = h.real.new_ones(*level.shape, len(Factor))
        if network is not None:
            diagonal = price.diagonal(0, -2, -1).real / usual[..., None]
            known = Knowledge(
                h=h[:, :, h.shape[2] // 2],
                price=diagonal,
                presence=self._for_all(serves),
                priority=self._for_all(weight / usual),
                level=level,
                error=error,
                outside=outside.mean(-1),
                inside=self._for_all(trace(state.interference) / ports),
                signal=state.told_signal[:, None] * named,
                power_price=(unit_price := power_price[..., None] / usual),
                white_cost=unit_price + (diagonal.sum(-1) * error).sum(-1, True),
                subbands=episode.subbands,
                capped=episode.model.cap < torch.inf,
            )
            given = [each.flatten(0, 1).float() for each in describe(known)]
            call = Call._make([*given, network(*given)])
            logs = call.factors.reshape(factors.shape).double()
            if logs.requires_grad:
                self.calls.append(call)
                logs.register_hook(_without_outliers)
            factors = (logs := logs.clamp(-LARGEST_CORRECTION, LARGEST_CORRECTION)).exp()
            mean = (logs[..., Factor.POWER_PRICE] * known.presence).sum(-1) / serves.sum(-1).clamp(
                min=1
            )
            power_price = power_price * mean.exp()

        cheaper = foreign_price < foreign_price.amax(-1, True)
        by_port = factors[..., Factor.SECONDARY, None].where(cheaper, 1)
        price = price + (shaping * (by_port - 1)).diag_embed()
        price = price * factors[..., Factor.LEAKAGE, None, None]
        discount = factors[..., Factor.ERROR] * (1 - mine * (1 - OWN_ERROR_DISCOUNT))
        outside = own_part(outside, 2)
        tables = solved(
            Costs(
                h=h,
                covariance=covariance,
                white=white,
                price=price,
                error_price=trace(price) * discount,
                power_price=power_price,
                interference=state.interference + outside.diag_embed(),
                outside=outside,
                foreign_price=foreign_price * by_port * factors[..., Factor.POWER, None],
            )
        )
        own = own_part(factors, 2)
        later = own[..., Factor.SECONDARY, None] ** (1 - eye[0])
        self.emphasis = self.emphasis + own[..., Factor.POWER].flatten(1).log()
        layer_weight = (episode.model.efficiency * weight * own[..., Factor.POWER])[
            ..., None
        ] * later
        kept = own[..., Factor.BACK_OFF, None].clamp(max=1).expand_as(layer_weight)
        uncertainty = own_part(unknown / (level + 1e-300), 2).sum(-1) / serves.sum(-1).clamp(min=1)
        return (
            tables,
            allocated(tables, layer_weight, kept, episode.model, episode.max_layers, uncertainty),
            weight,
        )

    def _priced(self, old: _State, tables: Solved, shares: Allocated, weight: Tensor) -> _State:
        """Returns the state with the prices and the messages that follow from a decision."""
        own, ports, serves = weight.shape[-1], tables.effective.shape[-2], (weight > 0).double()
        wanted = self._for_all(identity(own, weight).expand(*weight.shape, -1))
        wanted = wanted.repeat_interleave(ports, -1)
        sent = shares.power[:, :, :, None, None] / shares.power.shape[2]
        leaked = tables.error_leakage * shares.power.mean(2, True)
        arriving = (power(tables.effective) * sent).sum(2) + leaked[..., None, :]
        told_interference = (arriving * (1 - wanted)[..., None, :]).sum(-1)
        mine, others = own_part(tables.effective, 3), own_part(1 - wanted, 2)
        covariance = ((mine * sent * others[:, :, None, :, None]) @ mine.mH).sum(2)
        loading = (own_part(leaked, 2) * others).sum(-1) + 1e-6 * trace(covariance)
        covariance = covariance + loading[..., None, None] * identity(ports, weight)
        marginal = shares.marginal.unflatten(-1, (own, ports))[..., None, None]
        fair = (marginal * tables.sensitivity).sum(4).mean(2) / (weight + 1e-30)[..., None, None]
        step = (serves * (1 - prices.TUNING.memory * old.known))[..., None, None]
        least = allocation.TUNING.least_power_price * weight.amax(-1, True)
        asked = shares.power_price[..., 0].maximum(least).mean(-1) / (weight.sum(-1) + 1e-30)
        moved = (old.power_price.where(old.power_price > 0, asked) * asked).sqrt()
        price = old.price + step * (fair - old.price)
        presence = self.priority[..., None] * self._episode.presence
        return _State(
            known=old.known.maximum(serves),
            price=price,
            interference=covariance.where(step > 0, old.interference),
            power_price=moved.where(serves.any(-1), old.power_price),
            told_price=presence * price.diagonal(0, -2, -1).real.flatten(1, 2).clamp(min=0),
            told_signal=(arriving * wanted[..., None, :]).sum((1, 3, 4)),
            told_interference=told_interference,
        )

    def step(self) -> tuple[Tensor, Tensor]:
        """Returns the next round's rates in bit/s/Hz and shares of the power, as [network, U]."""
        episode = self._episode
        tables, shares, weight = self._decided(self._network)
        state = self._priced(self._kept, tables, shares, weight)
        self._kept = self._state = _State(*(it.detach().lerp(it, _DISCOUNT) for it in state))
        w = tables.directions * (shares.power[..., None] + 1e-30).sqrt()
        if episode.antenna_limit:
            w = scale_to_antenna_limit(w, episode.antenna_limit)
        w = w.unflatten(3, (weight.shape[-1], -1)).movedim(2, 1)
        select = identity(self._mine.shape[1], weight).unflatten(0, (len(self._mine), -1))
        truth = self._now(episode.truth).movedim(2, 1).to(torch.complex128)
        rates = throughput(truth, select, w, episode.model, episode.unheard_gain[:, None]).mean(1)
        if episode.fair:
            self._average += _FAIRNESS_STEP * (rates.detach() - self._average)
            self.priority = 1 / (self._average + 1e-3)
        self._round += 1
        return rates, power(w).sum((-2, -1)).mean(1).flatten(1)
