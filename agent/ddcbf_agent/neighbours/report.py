"""The message of a station that gives each served user one beam: what those deliver."""

from dataclasses import replace

import numpy as np

from ddcbf_agent.beams import algebra
from ddcbf_agent.neighbours.context import HOLD_ROUNDS, Entry
from ddcbf_agent.neighbours.message import MAX_POWER, Message
from ddcbf_agent.protocol.request import Request
from ddcbf_agent.support import limits
from ddcbf_agent.support.ids import locate


def report(bs: int, request: Request, h: np.ndarray, w: np.ndarray, extra: np.ndarray) -> Message:
    """Returns it for `h` [subband, user, antenna] and `w` [subband, served user, antenna], of unit
    power.
    """
    roster = request.roster
    signal, interference = algebra.delivered(h, roster.select, w)
    entries = np.zeros((*signal.shape, len(Entry)), np.float32)
    entries[..., Entry.SIGNAL] = signal.clip(0, MAX_POWER)
    entries[..., Entry.INTERFERENCE] = interference.clip(0, MAX_POWER)
    entries[:, roster.rows, Entry.WEIGHT] = request.priorities
    entries[:, roster.rows, Entry.SERVED] = 1
    order = roster.ids.argsort()
    return Message(bs, request.slot, roster.ids[order], entries[:, order], extra)


def with_paused_users(fresh: Message, past: Message | None) -> Message:
    """Returns `fresh`, repeating from `past` the entries of users that have just left or paused.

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
    held &= repeated[0, :, Entry.AGE] <= HOLD_ROUNDS
    room = min(limits.MAX_MESSAGE_USERS, limits.MAX_MESSAGE_BYTES // (28 * len(repeated)))
    if not held.any() or held.sum() + len(fresh.users) > room:
        return fresh
    users, first = np.unique(np.concatenate([past.users[held], fresh.users]), return_index=True)
    entries = np.concatenate([repeated[:, held], fresh.entries], 1)[:, first]
    return replace(fresh, users=users, entries=entries)
