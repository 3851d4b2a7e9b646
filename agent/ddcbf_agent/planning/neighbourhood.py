"""What the neighbours' messages add up to, port by port."""

from typing import NamedTuple

import numpy as np

from ddcbf_agent.neighbours.context import Entry
from ddcbf_agent.neighbours.message import Message
from ddcbf_agent.support.ids import locate

# The chance that a paused user is back, for each request of its pause. It was tuned on the
# throughput of `tools/benchmarks/sectors.py`.
RETURNING = 0.7


class Neighbourhood(NamedTuple):
    """Each station has its own phase for each port, so only the diagonals of its matrices mean
    anything to another.
    """

    users: np.ndarray  # [user], ascending
    interference: np.ndarray  # [user, port]
    price: np.ndarray  # [user, port]
    served: np.ndarray  # [user]
    stations: int

    @classmethod
    def of(cls, messages: list[Message], ports: int) -> "Neighbourhood":
        if not messages:
            nothing = np.zeros((0, ports))
            return cls(np.zeros(0, np.int64), nothing, nothing, np.zeros(0, bool), 0)
        users = np.array(
            sorted({user for each in messages for user in each.users.tolist()}), np.int64
        )
        sums, totals = np.zeros((len(users), 2, ports)), np.zeros((len(users), len(Entry)))
        plain = []
        for message in messages:
            place, entries = users.searchsorted(message.users), message.entries
            entries = entries[0] if len(entries) == 1 else entries.mean(0)
            totals[place] += entries
            presence = RETURNING ** entries[:, Entry.AGE]
            if message.matrices is None:
                sums[place, 0] += entries[:, Entry.INTERFERENCE, None]
                plain.append((place, entries[:, Entry.WEIGHT] * presence))
                continue
            diagonal = message.matrices.diagonal(0, 2, 3)[..., :ports].real.clip(0)
            diagonal[:, 1] *= presence[:, None]
            sums[place, :, : diagonal.shape[2]] += diagonal
        for place, weight in plain:
            # Such a sender treats users as having one port, so the price follows from the SINR.
            signal, rest = totals[place, Entry.SIGNAL], 1 + totals[place, Entry.INTERFERENCE]
            sums[place, 1] += (weight * signal / (signal + rest) / rest / ports)[:, None]
        return cls(users, sums[:, 0], sums[:, 1], totals[:, Entry.SERVED] > 0, len(messages))

    def at(self, users: list[int], ports: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The interference and the price [user, port], and who is served, for these users."""
        found, place = locate(self.users, np.array(users, np.int64))
        values, served = np.zeros((2, len(users), ports)), np.zeros(len(users), bool)
        values[0, found] = self.interference[place, :ports]
        values[1, found] = self.price[place, :ports]
        served[found] = self.served[place]
        return values[0], values[1], served
