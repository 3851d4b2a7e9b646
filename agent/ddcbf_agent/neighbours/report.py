"""A station's message: what its beams deliver to each user, and what its users would pay."""

from dataclasses import dataclass, replace

import numpy as np

from ddcbf_agent.beams import algebra, layers
from ddcbf_agent.neighbours.context import HOLD_REQUESTS, Entry
from ddcbf_agent.neighbours.message import MAX_POWER, Message
from ddcbf_agent.protocol.request import Request
from ddcbf_agent.support import limits
from ddcbf_agent.support.ids import locate
from ddcbf_agent.tracking.channels import Channels

_SAMPLED_SUBBANDS = 8  # for a mean over the band


@dataclass(frozen=True)
class Quote:
    """The prices that follow from a decision with layers."""

    rows: list[int]
    price: np.ndarray  # [row, port, port]
    power_price: np.ndarray  # [subband, 1]


def report(
    bs: int,
    request: Request,
    channels: Channels,
    w: np.ndarray,
    owner: np.ndarray | None,
    quote: Quote | None,
) -> Message:
    """For beams `w` [subband, layer, antenna] of unit power.

    With the `owner` row of each layer, the message holds means over the band. Without, there is a
    beam for each served user, and an entry for each subband.
    """
    roster, matrices = channels.roster, None
    if owner is None:
        signal, interference = algebra.delivered(channels.scaled[:, :, 0], roster.select, w)
        if (error := channels.error) is not None:
            interference += error * algebra.power(w).sum((1, 2))[:, None]
    else:
        some = slice(None, None, max(1, len(w) // _SAMPLED_SUBBANDS))
        covariance = channels.uncertainty.covariance if channels.uncertainty else None
        signal, spread = layers.deliveries(channels.scaled[some], covariance, w[some], owner)
        signal, interference = signal[None], layers.trace(spread)[None] / spread.shape[-1]
        if quote:
            matrices = np.stack([spread, 0 * spread], 1)
            matrices[quote.rows, 1] = quote.price
    entries = np.zeros((*signal.shape, len(Entry)), np.float32)
    entries[..., Entry.SIGNAL] = signal.clip(0, MAX_POWER)
    entries[..., Entry.INTERFERENCE] = interference.clip(0, MAX_POWER)
    rows, priorities = offered_rows(request, roster.users)
    entries[:, rows, Entry.WEIGHT], entries[:, rows, Entry.SERVED] = priorities, 1
    order = roster.ids.argsort()
    message = Message(bs, request.slot, roster.ids[order], entries[:, order])
    if matrices is None or quote is None:
        return message
    matrices[:, 1] *= entries[0, :, Entry.SERVED, None, None]
    matrices /= np.maximum(1, abs(matrices).max((2, 3), keepdims=True) * 2 / MAX_POWER)
    return replace(
        message, matrices=matrices[order].astype(np.complex64), power_price=quote.power_price
    )


def offered_rows(request: Request, users: list[int]) -> tuple[list[int], list[float]]:
    """The place in `users` and the priority of each offered user that is among them."""
    if request.csi is not None:
        return request.roster.rows.tolist(), request.priorities
    row_of = {user: row for row, user in enumerate(users)}
    offered = [pair for pair in zip(request.roster.serve, request.priorities) if pair[0] in row_of]
    return [row_of[user] for user, _ in offered], [priority for _, priority in offered]


def with_paused_users(fresh: Message, past: Message | None) -> Message:
    """`fresh`, repeating from `past` the entries of users that have just left or paused.

    A scheduler drops users for a request or two, and neighbours should know them when they return.
    """
    if past is None or len(past.entries) != len(fresh.entries):
        return fresh
    if np.array_equal(past.users, fresh.users) and np.array_equal(
        past.entries[0, :, Entry.SERVED], fresh.entries[0, :, Entry.SERVED]
    ):
        return fresh
    repeated = past.entries.copy()
    repeated[..., Entry.AGE] += fresh.slot != past.slot
    present, place = locate(fresh.users, past.users)
    held = ~present
    held[present] = repeated[0, present, Entry.SERVED] > fresh.entries[0, place, Entry.SERVED]
    held &= repeated[0, :, Entry.AGE] <= HOLD_REQUESTS
    room = min(limits.MAX_MESSAGE_USERS, limits.MAX_MESSAGE_BYTES // (28 * len(repeated)))
    if not held.any() or held.sum() + len(fresh.users) > room:
        return fresh
    users, first = np.unique(np.concatenate([past.users[held], fresh.users]), return_index=True)
    entries = np.concatenate([repeated[:, held], fresh.entries], 1)[:, first]
    if (matrices := fresh.matrices) is not None:
        ports = max(matrices.shape[-1], 0 if past.matrices is None else past.matrices.shape[-1])
        matrices = np.concatenate([past.matrices_for(ports)[held], fresh.matrices_for(ports)])[
            first
        ]
    return replace(fresh, users=users, entries=entries, matrices=matrices)
