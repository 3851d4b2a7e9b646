"""What the recent messages of all stations add up to for each user."""

import functools
import itertools
from dataclasses import dataclass, field

import numpy as np

from ddcbf_agent.neighbours.context import Context, Entry
from ddcbf_agent.neighbours.message import Message
from ddcbf_agent.support.ids import locate
from ddcbf_agent.tracking.source import Audience

_STARVED_SINR = 0.1
_RETURNING = 0.7  # the chance that a paused user is back, for each request of its pause
_OTHERS = np.array([Context.INTERFERENCE, Context.REPORTS])
_OWN = np.array([Context.OWN_INTERFERENCE, Context.OWN_REPORT])


@dataclass(frozen=True)
class Digest:
    """What a station knows for one request, before it sees that request."""

    bs: int
    messages: dict[int, Message]  # by station, this one included
    users: np.ndarray  # [user], ascending
    table: np.ndarray  # [subband, user, the columns of `Context` before SERVE]
    _sums: dict[int, np.ndarray] = field(default_factory=dict)  # by ports

    @property
    def neighbours(self) -> int:
        return len(self.messages) - (self.bs in self.messages)

    @functools.cached_property
    def audience(self) -> Audience:
        served = {bs: message.served for bs, message in self.messages.items()}
        here = frozenset(served.pop(self.bs, []))
        return Audience(here, frozenset().union(*served.values()) if served else None)

    @property
    def power_price(self) -> np.ndarray | None:
        return self.messages[self.bs].power_price if self.bs in self.messages else None

    def context(self, ids: np.ndarray) -> np.ndarray:
        """[subband, user, Context] for `ids`; the columns from SERVE on are left zero."""
        context = np.zeros((len(self.table), len(ids), len(Context)), np.float32)
        found, place = locate(self.users, ids)
        context[:, found, : Context.SERVE] = self.table[:, place]
        return context

    def matrices(self, ids: np.ndarray, ports: int) -> tuple[np.ndarray, np.ndarray]:
        """The interference covariance at each of `ids`, and its price, each [user, port, port]."""
        if ports not in self._sums:
            self._sums[ports] = self._summed(ports)
        sums, (found, place) = (
            np.zeros((len(ids), 2, ports, ports), complex),
            locate(self.users, ids),
        )
        sums[found] = self._sums[ports][place]
        return sums[:, 0], sums[:, 1]

    def _summed(self, ports: int) -> np.ndarray:
        """[user, 2, port, port], for all of `users`."""
        sums, context = np.zeros((len(self.users), 2, ports, ports), complex), _mean(self.table)
        rest = 1 + context[Context.INTERFERENCE] + context[Context.OWN_INTERFERENCE]
        if not (messages := self.messages.values()):
            return sums
        place = self.users.searchsorted(np.concatenate([each.users for each in messages]))
        entries = np.concatenate([_mean(each.entries) for each in messages], 1)
        parts = np.concatenate([each.matrices_for(ports) for each in messages]).astype(complex)
        if any(plain := [each.matrices is None for each in messages]):
            # Such a sender treats users as having one port, so the price follows from the SINR.
            signal, known = entries[Entry.SIGNAL], rest[place]
            price = entries[Entry.WEIGHT] * signal / (signal + known) / known / ports
            mask = np.repeat(plain, [len(each.users) for each in messages])
            diagonal = (np.array([entries[Entry.INTERFERENCE], price]) * mask).T
            parts += diagonal[..., None, None] * np.eye(ports)
        parts[:, 1] *= _RETURNING ** entries[Entry.AGE, :, None, None]
        np.add.at(sums, place, parts)
        sums[context[Context.OWN_REPORT] + context[Context.REPORTS] == 0] = 0  # a retrial
        # Single precision, or a faulty neighbour, can leave a matrix with negative eigenvalues.
        if ports == 1:
            return sums.real.clip(0, None)
        values, vectors = np.linalg.eigh(sums)
        values = np.maximum(values, 1e-12 * abs(values).max(-1, keepdims=True))
        return (vectors * values[..., None, :]) @ vectors.conj().mT


def _mean(table: np.ndarray) -> np.ndarray:
    """[column, user] from [subband, user, column]."""
    return (table[0].astype(float) if len(table) == 1 else table.mean(0, dtype=float)).T


def digest_of(bs: int, subbands: int, aged: list[tuple[int, Message]]) -> Digest:
    """From one message of each station, with its age in requests: 1 for the last one."""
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
    """[subband, user] from [subband, user, Context]: who is served, and as good as switched off."""
    rest = 1 + table[..., Context.INTERFERENCE] + table[..., Context.OWN_INTERFERENCE]
    return (table[..., Context.SERVERS] > 0) & (table[..., Context.SIGNAL] < _STARVED_SINR * rest)
