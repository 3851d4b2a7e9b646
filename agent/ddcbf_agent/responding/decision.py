"""Beams in the radio's units and order, from an actor's action or from a plan."""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from ddcbf_agent.actors.policy import Action, Csi
from ddcbf_agent.beams.packing import gathered, packed, packing
from ddcbf_agent.native.library import Structure
from ddcbf_agent.planning.allocation import Allocation, allocate, allocation, offer
from ddcbf_agent.planning.plan import Plan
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
    decided_by: str = "pricing"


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
    return Decision(
        w, source, neighbours, request, Steered(csi, action), failure, decided_by="max-slnr"
    )


def _with_layers(decision: Decision, work: Structure, picked: list[int]) -> Decision:
    """Sets `w`, or with `w_bits` only `packed`. `work` is from `packing`."""
    request = decision.request
    power_w = watts(request.power_dbm)
    if request.w_bits:
        decision.packed = packed(work, picked, power_w, power_w * (request.antenna_limit or 1))
    else:
        decision.w = _as_asked(request, gathered(work, picked, power_w))
    return decision


_UNSET = np.zeros((0, 0, 0), np.complex64)


def nobody_served(request: Request, width: tuple[int, int], failure: str = "") -> Decision:
    """For a request without CSI, none of whose users has a plan."""
    (antennas, subbands), count = width, len(request.serve)
    decision = Decision(_UNSET, "fallback" if failure else "actor", 0, request, None, failure)
    decision.layers, decision.sinr_db, decision.plan_age_slots = [0] * count, [None] * count, 0
    directions = np.zeros((subbands, 0, antennas), np.complex64)
    work = packing(directions, np.zeros((0, subbands), np.float32), 0, request.w_bits)
    return _with_layers(decision, work, [])


class Draft:
    """The kernels' work for one decision, to a request `like` this one but for its users.

    It takes a quarter of a reply's time to set up, so the daemon does that before the request.
    """

    def __init__(self, plan: Plan, like: Request) -> None:
        self.plan, self._form = plan, _form(like)
        self.row_of = {user: row for row, user in enumerate(plan.own.ids)}
        most = plan.terms.width[0] if like.max_layers is None else like.max_layers
        limit = None if like.layers else most
        self.allocation = allocation(
            plan.tables, plan.layers_each, limit, like.rate_model, plan.uncertainty
        )
        room = len(plan.tables.gain)
        if like.csi is None and not like.layers:
            room = min(room, most)
        self.packing = packing(plan.directions, self.allocation.power, room, like.w_bits)

    def suits(self, plan: Plan, request: Request) -> bool:
        return plan is self.plan and _form(request) == self._form


def _form(request: Request) -> tuple[object, ...]:
    return request.csi is None, request.max_layers, not request.layers, request.w_bits


def allocated(request: Request, draft: Draft, source: Source = "actor") -> Decision:
    """Picks the request's layers among the plan's, and shares out the power."""
    plan, model, ports = draft.plan, request.rate_model, draft.allocation.ports
    rows = list(map(draft.row_of.get, request.serve))
    counts = [0] * len(rows)
    for index, (row, weight) in enumerate(zip(rows, request.priorities)):
        if row is None:
            continue
        counts[index] = plan.ports[row]
        if request.layers:
            counts[index] = min(counts[index], request.layers[index])
            weight = max(weight, 1e-12)
        offer(draft.allocation, row, counts[index], model.efficiency * weight)
    shared = allocate(draft.allocation)
    sent = shared.power
    if request.antenna_limit is not None:
        sent = sent / (antenna_load(plan, sent).max(0) / request.antenna_limit).clip(1)
        draft.packing.set(power=sent)

    all_nats, picked = shared.nats.tolist(), list[int]()
    sinr_db: list[float | None] = [None] * len(rows)
    for index, row in enumerate(rows):
        if row is None:
            continue
        nats = all_nats[row * ports : (row + 1) * ports]
        if request.csi is not None:  # it gets a beam for every user, even if that is zero
            counts[index] = 1
        elif request.layers is None:
            counts[index] = ports - nats.count(0)
        if count := counts[index]:
            picked += range(row * ports, row * ports + count)
            sinr_db[index] = decibels(max(model.gap * math.expm1(sum(nats) / count), _LOWEST_SINR))
    decision = Decision(_UNSET, source, plan.neighbours, request, Allocated(plan, shared, sent))
    if request.csi is None:
        decision.plan_age_slots = request.time - plan.time
        decision.layers, decision.sinr_db = counts, sinr_db
    return _with_layers(decision, draft.packing, picked)
