"""What a station's beams deliver to each user, as the entries of its message."""

from dataclasses import replace

import numpy as np

from ddcbf_agent.beams import algebra
from ddcbf_agent.neighbours.context import HOLD_REQUESTS, Entry
from ddcbf_agent.neighbours.message import MAX_POWER, Message
from ddcbf_agent.protocol.request import Request
from ddcbf_agent.support import limits
from ddcbf_agent.support.ids import locate
from ddcbf_agent.tracking.channels import Channels


def entries_of(request: Request, channels: Channels, w: np.ndarray) -> np.ndarray:
    """[subband, user, Entry] in the request's order, for beams `w` of unit power."""
    roster = request.roster
    signal, interference = algebra.delivered(channels.h * channels.scale, roster.select, w)
    if channels.error is not None:
        interference += channels.error * algebra.power(w).sum((1, 2))[:, None]
    entries = np.zeros((*signal.shape, len(Entry)), np.float32)
    entries[..., Entry.SIGNAL] = np.minimum(signal, MAX_POWER)
    entries[..., Entry.INTERFERENCE] = np.minimum(interference, MAX_POWER)
    entries[:, roster.rows, Entry.WEIGHT] = request.weights or 1
    entries[:, roster.rows, Entry.SERVED] = 1
    return entries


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
    return replace(fresh, users=users, entries=entries)
