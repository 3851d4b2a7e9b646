"""Beams in the radio's units and order, from an actor's action or from a plan."""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from ddcbf_agent.actors.policy import Action, Csi
from ddcbf_agent.beams.packing import gathered, packed
from ddcbf_agent.planning.allocation import Allocation, allocate, allocation
from ddcbf_agent.planning.plan import Plan
from ddcbf_agent.planning.planner import layer_weights
from ddcbf_agent.planning.prices import antenna_load
from ddcbf_agent.protocol.request import Request
from ddcbf_agent.protocol.wire import Fields
from ddcbf_agent.support.units import decibels, watts

Source = Literal["actor", "fallback"]

_LOWEST_SINR = 1e-6


class Steered(NamedTuple):
    csi: Csi
    action: Action


class Allocated(NamedTuple):
    plan: Plan
    allocation: Allocation
    sent: np.ndarray  # [layer, subband]: its powers, within any antenna limit


@dataclass(slots=True)
class Decision:
    """For a request with CSI, `w` is [serve, antennas] or [subbands, serve, antennas] in its dtype.

    For one without, `w` is complex64 [subbands, sum of layers, antennas], and there are `layers`
    and `sinr_db` for each of `serve`. With `w_bits`, `packed` is the wire's form of `w`.
    """

    w: np.ndarray
    source: Source
    neighbours: int
    request: Request = field(repr=False)
    basis: Steered | Allocated | None = field(repr=False)  # None if nobody could be served
    failure: str = ""  # why the actor's beams were not used, if it failed
    layers: list[int] | None = None
    sinr_db: list[float | None] | None = None
    packed: Fields | None = field(default=None, repr=False)
    plan_age_slots: int | None = None


def _as_asked(request: Request, w: np.ndarray) -> np.ndarray:
    return (w[0] if request.flat else w).astype(request.dtype, copy=False)


def steered(
    request: Request,
    csi: Csi,
    action: Action,
    source: Source,
    neighbours: int = 0,
    failure: str = "",
) -> Decision:
    w = _as_asked(request, action.w * math.sqrt(watts(request.power_dbm)))
    return Decision(w, source, neighbours, request, Steered(csi, action), failure)


def _with_layers(
    decision: Decision, directions: np.ndarray, power: np.ndarray, picked: list[int]
) -> Decision:
    """Sets `w`, or with `w_bits` only `packed`. The arguments are those of `packed`."""
    request = decision.request
    power_w, rows = watts(request.power_dbm), np.array(picked, np.int64)
    if request.w_bits:
        antenna_w = power_w * (request.antenna_limit or 1)
        decision.packed = packed(directions, power, rows, request.w_bits, power_w, antenna_w)
    else:
        decision.w = _as_asked(request, gathered(directions, power, rows, power_w))
    return decision


_UNSET = np.zeros((0, 0, 0), np.complex64)


def nobody_served(request: Request, width: tuple[int, int], failure: str = "") -> Decision:
    """For a request without CSI, none of whose users has a plan."""
    (antennas, subbands), count = width, len(request.serve)
    decision = Decision(_UNSET, "fallback" if failure else "actor", 0, request, None, failure)
    decision.layers, decision.sinr_db, decision.plan_age_slots = [0] * count, [None] * count, 0
    directions = np.zeros((subbands, 0, antennas), np.complex64)
    return _with_layers(decision, directions, np.zeros((0, subbands), np.float32), [])


def allocated(request: Request, plan: Plan, source: Source = "actor") -> Decision:
    """Picks the request's layers among the plan's, and shares out the power."""
    model, ports, antennas = request.rate_model, plan.layers_each, plan.terms.width[0]
    row_of = {user: row for row, user in enumerate(plan.own.ids)}
    rows = [row_of.get(user) for user in request.serve]
    priority, counts = [0.0] * len(row_of), [0] * len(row_of)
    for index, (row, weight) in enumerate(zip(rows, request.priorities)):
        if row is not None and request.layers is None:
            priority[row], counts[row] = weight, plan.ports[row]
        elif row is not None and request.layers:
            priority[row] = max(weight, 1e-12)
            counts[row] = min(request.layers[index], plan.ports[row])
    most = antennas if request.max_layers is None else request.max_layers
    weights = layer_weights(plan, priority, counts, model.efficiency)
    limit = None if request.layers else most
    shared = allocate(allocation(plan.tables, ports, weights, limit, model, plan.uncertainty))
    sent = shared.power
    if request.antenna_limit is not None:
        sent = sent / (antenna_load(plan, sent).max(0) / request.antenna_limit).clip(1)

    nats = shared.nats.reshape(-1, ports).tolist()
    if request.csi is not None:  # it gets a beam for every user, even if that is zero
        counts = [1] * len(counts)
    elif request.layers is None:
        counts = [ports - each.count(0) for each in nats]
    decision = Decision(_UNSET, source, plan.neighbours, request, Allocated(plan, shared, sent))
    if request.csi is None:
        decision.plan_age_slots = request.time - plan.time
        decision.layers = [0 if row is None else counts[row] for row in rows]
        decision.sinr_db = [
            decibels(max(model.gap * math.expm1(sum(nats[row]) / count), _LOWEST_SINR))
            if count and row is not None
            else None
            for row, count in zip(rows, decision.layers)
        ]
    picked = [
        row * ports + layer for row in rows if row is not None for layer in range(counts[row])
    ]
    return _with_layers(decision, plan.directions, sent, picked)
