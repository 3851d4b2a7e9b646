"""Recent messages of every station, and their sum for each user."""

import itertools
from collections import deque
from dataclasses import dataclass

import numpy as np

from ddcbf_agent.neighbours.context import MAX_MESSAGE_AGE, RETRIAL_SLOTS, Context, Entry
from ddcbf_agent.neighbours.message import Message
from ddcbf_agent.support.ids import locate

_STARVED_SINR = 0.1
_OTHERS = np.array([Context.INTERFERENCE, Context.REPORTS])
_OWN = np.array([Context.OWN_INTERFERENCE, Context.OWN_REPORT])


@dataclass(frozen=True, slots=True)
class Digest:
    """What a station knows for one slot, before it sees the slot's request."""

    slot: int
    messages: dict[int, Message]  # by station, this one included
    neighbours: int
    users: np.ndarray  # [user], ascending
    table: np.ndarray  # [subband, user, the columns of `Context` before SERVE]

    def context(self, ids: np.ndarray) -> np.ndarray:
        """[subband, user, Context] for `ids`; the columns from SERVE on are left zero."""
        context = np.zeros((len(self.table), len(ids), len(Context)), np.float32)
        found, place = locate(self.users, ids)
        context[:, found, : Context.SERVE] = self.table[:, place]
        return context


def digest_of(bs: int, slot: int, subbands: int, messages: dict[int, Message]) -> Digest:
    neighbours = len(messages) - (bs in messages)
    # A fixed order makes the sums independent of the order of arrival.
    ordered = [message for _, message in sorted(messages.items()) if len(message.users)]
    sizes = [len(message.users) for message in ordered]
    rows = np.zeros((subbands, sum(sizes), Context.SERVE), np.float32)
    if not ordered:
        return Digest(slot, messages, neighbours, np.zeros(0, np.int64), rows)
    rows[..., Context.REPORTS] = 1
    for message, end in zip(ordered, itertools.accumulate(sizes)):
        part, entries = rows[:, end - len(message.users) : end], message.entries
        part[..., : len(Entry)] = entries if len(entries) == subbands else entries.mean(0)
        if late := slot - 1 - message.slot:
            part[..., Context.AGE] += late
        if message.bs == bs:
            part[..., _OWN] = part[..., _OTHERS]
            part[..., _OTHERS] = 0
    rows[..., Context.AGE] *= rows[..., Context.SERVERS]
    ids = np.concatenate([message.users for message in ordered])
    order = ids.argsort(kind="stable")
    ids = ids[order]
    starts = np.flatnonzero(np.concatenate([[True], ids[1:] != ids[:-1]]))
    table = np.add.reduceat(rows[:, order], starts, 1)
    if bs in messages and messages[bs].slot // RETRIAL_SLOTS < slot // RETRIAL_SLOTS:
        _forget_starved(table)
    return Digest(slot, messages, neighbours, ids[starts], table)


def _forget_starved(table: np.ndarray) -> None:
    """Nobody protects a user that is switched off, so it would stay off after its fade has passed.

    Only all stations together can give it a new start, and the slot number is their common clock.
    """
    rest = 1 + table[..., Context.INTERFERENCE] + table[..., Context.OWN_INTERFERENCE]
    table[
        (table[..., Context.SERVERS] > 0) & (table[..., Context.SIGNAL] < _STARVED_SINR * rest)
    ] = 0


class Inbox:
    def __init__(self, bs: int) -> None:
        self._bs = bs
        # More than the newest is kept, since a neighbour may be a few slots ahead of this station.
        self._recent: dict[int, deque[Message]] = {}
        self._digest: Digest | None = None

    def add(self, message: Message) -> None:
        recent = self._recent.setdefault(message.bs, deque(maxlen=MAX_MESSAGE_AGE))
        if recent and message.slot < recent[-1].slot:
            recent.clear()  # the sender has started a new run
            self._digest = None
        elif recent and message.slot == recent[-1].slot:
            recent.pop()
        recent.append(message)
        if self._digest and message.slot < self._digest.slot:
            self._digest = None

    def start_run(self, slot: int) -> None:
        """Forgets everything but the messages of neighbours that have just restarted at `slot`."""
        self._recent = {
            sender: deque([recent[-1]], maxlen=MAX_MESSAGE_AGE)
            for sender, recent in self._recent.items()
            if recent[-1].slot == slot
        }
        self._digest = None

    def newest_slots(self) -> dict[int, int]:
        return {bs: recent[-1].slot for bs, recent in list(self._recent.items()) if recent}

    def digest(self, slot: int, subbands: int) -> Digest:
        """From each station's newest message before `slot`, if it is recent enough."""
        digest = self._digest
        if digest is None or digest.slot != slot or len(digest.table) != subbands:
            messages = {
                message.bs: message
                for recent in self._recent.values()
                for message in recent
                if slot - MAX_MESSAGE_AGE <= message.slot < slot
            }
            digest = self._digest = digest_of(self._bs, slot, subbands, messages)
        return digest
