"""What the recent messages of all stations add up to for each user."""

import itertools
from dataclasses import dataclass

import numpy as np

from ddcbf_agent.neighbours.context import Context, Entry
from ddcbf_agent.neighbours.message import Message
from ddcbf_agent.support.ids import locate

_STARVED_SINR = 0.1
_OTHERS = np.array([Context.INTERFERENCE, Context.REPORTS])
_OWN = np.array([Context.OWN_INTERFERENCE, Context.OWN_REPORT])


@dataclass(frozen=True)
class Digest:
    """What a station knows for one request, before it sees that request."""

    bs: int
    messages: dict[int, Message]  # by station, this one included
    users: np.ndarray  # [user], ascending
    table: np.ndarray  # [subband, user, the columns of `Context` before SERVE]

    @property
    def neighbours(self) -> int:
        return len(self.messages) - (self.bs in self.messages)

    def context(self, ids: np.ndarray) -> np.ndarray:
        """Returns [subband, user, Context] for `ids`; the columns from SERVE on are left zero."""
        context = np.zeros((len(self.table), len(ids), len(Context)), np.float32)
        found, place = locate(self.users, ids)
        context[:, found, : Context.SERVE] = self.table[:, place]
        return context


def digest_of(bs: int, subbands: int, aged: list[tuple[int, Message]]) -> Digest:
    """Sums one message of each station, with its age in rounds: 1 for the last one."""
    # A fixed order makes the sums independent of the order of arrival.
    aged = sorted(aged, key=lambda item: item[1].bs)
    messages = {message.bs: message for _, message in aged}
    aged = [(age, message) for age, message in aged if len(message.users)]
    sizes = [len(message.users) for _, message in aged]
    rows = np.zeros((subbands, sum(sizes), Context.SERVE), np.float32)
    if not aged:
        return Digest(bs, messages, np.zeros(0, np.int64), rows)
    rows[..., Context.REPORTS] = 1
    for (age, message), end in zip(aged, itertools.accumulate(sizes)):
        part, entries = rows[:, end - len(message.users) : end], message.entries
        part[..., : len(Entry)] = entries if len(entries) == subbands else entries.mean(0)
        if age > 1:
            part[..., Context.AGE] += age - 1
        if message.bs == bs:
            part[..., _OWN] = part[..., _OTHERS]
            part[..., _OTHERS] = 0
    rows[..., Context.AGE] *= rows[..., Context.SERVERS]
    ids = np.concatenate([message.users for _, message in aged])
    order = ids.argsort(kind="stable")
    ids = ids[order]
    starts = np.flatnonzero(np.concatenate([[True], ids[1:] != ids[:-1]]))
    table = np.add.reduceat(rows[:, order], starts, 1)
    for age, message in aged:
        if age == 1 and message.retry.size:
            table[starved(table) & np.isin(ids[starts], message.retry)] = 0
    return Digest(bs, messages, ids[starts], table)


def starved(table: np.ndarray) -> np.ndarray:
    """Says, as [subband, user], who in the `table` is served, and as good as switched off."""
    rest = 1 + table[..., Context.INTERFERENCE] + table[..., Context.OWN_INTERFERENCE]
    return (table[..., Context.SERVERS] > 0) & (table[..., Context.SIGNAL] < _STARVED_SINR * rest)
