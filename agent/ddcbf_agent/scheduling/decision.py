"""Turns what a precoder has made into beams in the radio's units and order."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from ddcbf_agent.actors.policy import Action
from ddcbf_agent.beams.packing import gathered, packed, packing
from ddcbf_agent.csi.request_csi import Csi
from ddcbf_agent.protocol.request import Request
from ddcbf_agent.protocol.wire import Fields
from ddcbf_agent.scheduling.allocation import Allocation, allocate
from ddcbf_agent.scheduling.plan import Plan
from ddcbf_agent.support.units import decibels, watts

Source = Literal["actor", "fallback"]

_LOWEST_SINR = 1e-6
_LEAST_PRIORITY = 1e-12  # of a user whose layers the radio has fixed
_SAME_PRIORITY = 0.1  # a change by less than this share is not worth a new allocation
_UNSET = np.zeros((0, 0, 0), np.complex64)


class Steered(NamedTuple):
    """Holds one beam for each user, whose power the precoder has set itself."""

    csi: Csi
    action: Action
    decided_by: str
    neighbours: int = 0


class Allocated(NamedTuple):
    plan: Plan  # as it was made
    on_band: Plan  # its part for the request's band
    allocation: Allocation
    priority: list[float]  # of each of the plan's own users; zero if it was not offered


@dataclass(slots=True)
class Decision:
    """For a request with CSI, `w` is [serve, antennas] or [subbands, serve, antennas] in its dtype.

    For one without, `w` is complex64 [subbands, sum of layers, antennas], and there are `layers`
    and `sinr_db` for each of `serve`. With `w_bits`, `packed` is the wire's form of `w`.
    """

    w: np.ndarray
    decided_by: str
    neighbours: int
    request: Request = field(repr=False)
    basis: Steered | Allocated | None = field(repr=False)  # None if nobody could be served
    layers: list[int] | None = None
    sinr_db: list[float | None] | None = None
    packed: Fields | None = field(default=None, repr=False)
    plan_age_slots: int | None = None
    fallback: str = ""  # why these are the simple beams, if they are

    @property
    def source(self) -> Source:
        return "fallback" if self.fallback else "actor"


def decided(request: Request, made: Plan | Steered) -> Decision:
    """Returns the decision for whatever a precoder has `made`."""
    if isinstance(made, Plan):
        return _allocated(request, made)
    w = _as_asked(request, made.action.w * math.sqrt(watts(request.power_dbm)))
    return Decision(w, made.decided_by, made.neighbours, request, made)


def nobody_served(request: Request, width: tuple[int, int], decided_by: str) -> Decision:
    """Returns empty beams of that (antennas, subbands), for a request without CSI."""
    count, subbands = len(request.serve), len(request.band or range(width[1]))
    decision = Decision(_UNSET, decided_by, 0, request, None, [0] * count, [None] * count, None, 0)
    directions = np.zeros((subbands, 0, width[0]), np.complex64)
    return _with_layers(decision, directions, np.zeros((0, subbands), np.float32), [])


def repeated(last: Decision | None, request: Request, plan: Plan) -> Decision | None:
    """Returns the `last` beams again, if they are from this plan and for much the same request.

    A stack that asks in every slot changes little between slots, and a reply then costs nothing.
    """
    if not (last and isinstance(last.basis, Allocated) and last.basis.plan is plan):
        return None
    old = last.request
    if request.csi is not None or _form(request) != _form(old):
        return None
    pairs = zip(request.priorities, old.priorities)
    if any(abs(now - then) > _SAME_PRIORITY * then for now, then in pairs):
        return None
    # It keeps the priorities that the beams were made for, so that small changes cannot add up.
    return replace(
        last, request=replace(request, weights=old.weights), plan_age_slots=request.time - plan.time
    )


def _form(request: Request) -> tuple[object, ...]:
    sizes = request.max_layers, request.layers, request.band, request.w_bits
    return request.csi is None, request.serve, sizes


def _allocated(request: Request, whole: Plan) -> Decision:
    plan, model, ports = whole, request.rate_model, whole.layers_each
    if request.band and len(request.band) < len(plan.directions):
        plan = plan.on(request.band)
    row_of = {user: row for row, user in enumerate(plan.own.ids)}
    rows, fixed = (
        list(map(row_of.get, request.serve)),
        request.layers or [None] * len(request.serve),
    )
    priority, given = [0.0] * len(row_of), list[int | None]([None] * len(row_of))
    for row, weight, count in zip(rows, request.priorities, fixed):
        if row is not None and count != 0:
            priority[row], given[row] = max(weight, _LEAST_PRIORITY * bool(count)), count
    most = plan.terms.width[0] if request.max_layers is None else request.max_layers
    shares = allocate(plan, model, most, priority, given)

    all_nats, picked, layers = shares.nats.tolist(), list[int](), [0] * len(rows)
    sinr_db: list[float | None] = [None] * len(rows)
    for index, (row, count) in enumerate(zip(rows, fixed)):
        if row is None:
            continue
        nats = all_nats[row * ports : (row + 1) * ports]
        count = ports - nats.count(0) if count is None else min(count, plan.ports[row])
        # A request with CSI gets a beam for every user, even if that is zero.
        layers[index] = count = 1 if request.csi is not None else count
        if count:
            picked += range(row * ports, row * ports + count)
            sinr_db[index] = decibels(max(model.gap * math.expm1(sum(nats) / count), _LOWEST_SINR))
    basis = Allocated(whole, plan, shares, priority)
    decision = Decision(_UNSET, plan.decided_by, plan.neighbours, request, basis)
    if request.csi is None:
        decision.layers, decision.sinr_db = layers, sinr_db
        decision.plan_age_slots = request.time - plan.time
    return _with_layers(decision, plan.directions, shares.sent, picked)


def _as_asked(request: Request, w: np.ndarray) -> np.ndarray:
    return (w[0] if request.flat else w).astype(request.dtype, copy=False)


def _with_layers(
    decision: Decision, directions: np.ndarray, power: np.ndarray, picked: list[int]
) -> Decision:
    """Sets `w`, or with `w_bits` only `packed`, from the `picked` candidates."""
    request = decision.request
    work, power_w = (
        packing(directions, power, len(picked), request.w_bits),
        watts(request.power_dbm),
    )
    if request.w_bits:
        decision.packed = packed(work, picked, power_w, power_w * (request.antenna_limit or 1))
    else:
        decision.w = _as_asked(request, gathered(work, picked, power_w))
    return decision
