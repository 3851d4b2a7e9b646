"""An action in the radio's units and order."""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ddcbf_agent.actors.fallback import fallback
from ddcbf_agent.actors.policy import Action
from ddcbf_agent.beams.packing import packed
from ddcbf_agent.protocol.request import Request
from ddcbf_agent.protocol.wire import Fields
from ddcbf_agent.support.units import watts
from ddcbf_agent.tracking.channels import Channels

Source = Literal["actor", "fallback"]

_LOWEST_SINR = 1e-6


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
    channels: Channels = field(repr=False)
    action: Action = field(repr=False)
    failure: str = ""  # why the actor's beams were not used, if it failed
    layers: list[int] | None = None
    sinr_db: list[float | None] | None = None
    packed: Fields | None = field(default=None, repr=False)


def decision_of(
    request: Request,
    channels: Channels,
    action: Action,
    source: Source,
    neighbours: int = 0,
    failure: str = "",
) -> Decision:
    w, amplitude = action.w[0] if request.flat else action.w, math.sqrt(watts(request.power_dbm))
    w = w * amplitude
    w = w.astype(request.dtype, copy=False)
    decision = Decision(w, source, neighbours, request, channels, action, failure)
    if request.w_bits:
        power_w = watts(request.power_dbm)
        decision.packed = packed(w, request.w_bits, power_w, power_w * (request.antenna_limit or 1))
    if request.csi is None and action.layers:
        users, offered = channels.roster.users, request.roster.serve
        counts = np.bincount(action.layers.owner, minlength=len(users))
        sinr = request.rate_model.sinr(action.layers.rate / np.maximum(counts, 1))
        sinr_db = 10 * np.log10(np.maximum(sinr, _LOWEST_SINR))
        found = {u: pair for u, *pair in zip(users, counts.tolist(), sinr_db.tolist()) if pair[0]}
        decision.layers = [found[user][0] if user in found else 0 for user in offered]
        decision.sinr_db = [found[user][1] if user in found else None for user in offered]
    return decision


def plain_decision(request: Request) -> Decision:
    """The fallback on a request's CSI as it is. Any thread may call this."""
    channels = Channels.as_sent(request)
    return decision_of(request, channels, fallback(request, channels), "fallback")
