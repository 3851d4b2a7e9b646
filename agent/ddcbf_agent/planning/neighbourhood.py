"""What the neighbours' messages add up to, port by port."""

from typing import NamedTuple

import numpy as np

from ddcbf_agent.native.library import Structure, kernels, lent, table
from ddcbf_agent.neighbours.context import Entry
from ddcbf_agent.neighbours.message import Message
from ddcbf_agent.support.limits import MAX_PORTS as PORTS

# The chance that a paused user is back, for each request of its pause. It was tuned on the
# throughput of `tools/benchmarks/sectors.py`.
RETURNING = 0.7
_NO_MATRICES = np.zeros((0, 2, 0, 0), np.complex64)


class Neighbourhood(NamedTuple):
    """Each station has its own phase for each port, so only the diagonals of its matrices mean
    anything to another.
    """

    users: list[int]  # ascending
    # [user + 1, 2 PORTS + 1]: the interference at each port, the price there, and the user's
    # servers. The last row is zero, for any other user.
    sums: np.ndarray
    stations: int

    @classmethod
    def of(cls, messages: list[Message]) -> "Neighbourhood":
        users = sorted(set[int]().union(*[each.users.tolist() for each in messages]))
        sums = np.zeros((len(users) + 1, 2 * PORTS + 1))
        ids = np.array(users, np.int64)
        work = Structure("Summing", ports=PORTS, returning=RETURNING, users=ids, sums=sums)
        arrays = [_arrays_of(each) for each in messages]
        rows = [(len(it[1]), it[2].shape[-1], *map(lent, it)) for it in arrays]
        kernels.sum_messages(work.pointer, table("Heard", rows), len(rows))
        return cls(users, sums, len(messages))

    def served(self) -> dict[int, float]:
        """The price of each user that a neighbour serves, summed over its ports."""
        rows = zip(self.users, self.sums[:, PORTS:].tolist())
        return {user: sum(row[:-1]) for user, row in rows if row[-1] > 0}

    def at(self, users: list[int], ports: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """These users' interference and price [user, port], and their counts of servers."""
        place_of = dict(zip(self.users, range(len(self.users))))
        rows = self.sums.take([place_of.get(user, -1) for user in users], 0)
        return rows[:, :ports], rows[:, PORTS : PORTS + ports].copy(), rows[:, -1]


def _arrays_of(message: Message) -> list[np.ndarray]:
    """A caller's own message may have other types than one from the wire."""
    matrices = _NO_MATRICES if message.matrices is None else message.matrices
    return [
        np.ascontiguousarray(message.users, np.int64),
        np.ascontiguousarray(message.entries, np.float32),
        np.ascontiguousarray(matrices, np.complex64),
    ]


def plain_sums(messages: list[Message], users: list[int]) -> np.ndarray:
    """The users' rows of `Neighbourhood.sums`, which `neighbourhood.cc` computes."""
    sums, totals = np.zeros((len(users), 2, PORTS)), np.zeros((len(users), len(Entry)))
    plain_weight = np.zeros(len(users))
    for message in messages:
        place, entries = np.searchsorted(users, message.users), message.entries.mean(0)
        totals[place] += entries
        presence = RETURNING ** entries[:, Entry.AGE]
        if message.matrices is None:
            sums[place, 0] += entries[:, Entry.INTERFERENCE, None]
            plain_weight[place] += entries[:, Entry.WEIGHT] * presence
            continue
        diagonal = message.matrices.diagonal(0, 2, 3)[..., :PORTS].real.clip(0)
        diagonal[:, 1] *= presence[:, None]
        sums[place, :, : diagonal.shape[2]] += diagonal
    # A sender without matrices treats users as having one port, so the price follows from the SINR.
    signal, rest = totals[:, Entry.SIGNAL], 1 + totals[:, Entry.INTERFERENCE]
    sums[:, 1] += (plain_weight * signal / (signal + rest) / rest / PORTS)[:, None]
    return np.column_stack([sums[:, 0], sums[:, 1], totals[:, Entry.SERVED]])
