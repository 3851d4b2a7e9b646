"""Asks an actor's corrector about the costs that pricing has set, and applies its factors."""

import math

import numpy as np

from ddcbf_agent.actors.corrector import Corrector, Factor, Knowledge
from ddcbf_agent.csi.channels import Channels
from ddcbf_agent.precoders.solve import Costs
from ddcbf_agent.scheduling.plan import Emphasis, Problem


def _knowledge(problem: Problem, channels: Channels, costs: Costs) -> Knowledge:
    """Users of statistical CSI count in the cost of a random beam, and get no factors."""
    (users, ports, _, subbands), own, around = channels.h.shape, problem.own, problem.neighbourhood
    count, total = len(own.ids), sum(map(math.prod, zip(own.priority, own.presence)))
    usual = total / sum(own.presence) if total else 1.0
    price = costs.other_price / usual
    price[:count] = costs.own_price.diagonal(0, 1, 2).real / usual
    error = channels.unknown + problem.calibration_error * channels.level
    presence, priority, outside, inside, signal = columns = np.zeros((5, users))
    columns[:2, :count] = own.presence, own.priority
    outside[:count] = costs.outside.sum(1) / ports
    inside[:count] = costs.interference.trace(0, 1, 2).real / ports
    foreign = channels.users[count:users]
    outside[count:] = [1 + sum(around.interference.get(it, ())[:ports]) / ports for it in foreign]
    signal[count:] = [around.signal.get(user, 0) for user in foreign]
    power_price = np.array([costs.power_price.sum() / costs.power_price.size / usual])
    return Knowledge(
        h=channels.h[..., subbands // 2].astype(complex),
        price=price[:users],
        presence=presence,
        priority=priority / usual,
        level=channels.level[:users],
        error=error[:users],
        outside=outside,
        inside=inside,
        signal=signal,
        power_price=power_price,
        white_cost=power_price + price.sum(1) @ error,
        subbands=subbands,
        capped=problem.model.cap < math.inf,
    )


def corrected(
    corrector: Corrector, problem: Problem, channels: Channels, costs: Costs, paid: np.ndarray
) -> tuple[Costs, np.ndarray, Emphasis]:
    """Returns new costs, new prices `paid` [N, P] for power, and the emphasis on each layer.

    A user that may not be offered gets only that share of its correction.
    """
    known, own = _knowledge(problem, channels, costs), len(problem.own.ids)
    logs, presence = np.zeros((len(paid), len(Factor))), known.presence[:own]
    logs[: len(known.h)] = corrector.run(known)
    logs[:own] *= presence[:, None]
    leakage, error, power, secondary, _, back_off = np.exp(logs).T[..., None]
    by_port = np.where(paid < paid.max(1, keepdims=True), secondary, 1)
    mean = logs[:own, Factor.POWER_PRICE].sum() / max(1, presence.sum())
    costs = costs._replace(
        own_price=costs.own_price * leakage[:own, None],
        other_price=costs.other_price * leakage * by_port,
        power_price=costs.power_price * math.exp(mean),
        error_weight=error[:, 0],
    )
    emphasis = power[:own].repeat(paid.shape[1], 1)
    emphasis[:, 1:] *= secondary[:own]
    kept = back_off[:own].clip(0, 1).repeat(paid.shape[1], 0) if back_off[:own].min() < 1 else None
    return costs, paid * power * by_port, Emphasis(emphasis.ravel().tolist(), kept)
