"""Adds up the neighbours' messages, port by port.

It uses plain lists, which for so few values take a fraction of numpy's time.
"""

import itertools
from typing import NamedTuple

from ddcbf_agent.neighbours.message import Message
from ddcbf_agent.support.limits import MAX_PORTS

# A message without prices says only how long a user has paused. This is the chance, for each round
# of the pause, that it is back. It was tuned on the throughput of `tools/benchmarks/sectors.py`.
_RETURNING = 0.7

ByPort = dict[int, list[float]]  # by user; ports that a list leaves out have zero


def add(sums: ByPort, user: int, values: list[float]) -> None:
    if old := sums.get(user):
        values = [a + b for a, b in itertools.zip_longest(old, values, fillvalue=0.0)]
    sums[user] = values


def padded(values: list[float] | None, ports: int) -> list[float]:
    return [*(values or ()), *[0.0] * ports][:ports]


class Neighbourhood(NamedTuple):
    interference: ByPort
    price: ByPort  # of the users that neighbours serve
    signal: dict[int, float]  # of the same users
    stations: int

    @classmethod
    def of(cls, messages: list[Message]) -> "Neighbourhood":
        found, unpriced = cls({}, {}, {}, len(messages)), list[tuple[int, float, float]]()
        for message in messages:
            entries = message.entries[0] if len(message.entries) == 1 else message.entries.mean(0)
            by_port = [None] * len(entries) if message.by_port is None else message.by_port.tolist()
            for user, entry, ports in zip(message.users.tolist(), entries.tolist(), by_port):
                signal, interference, priority, served, age = entry
                add(found.interference, user, ports[0] if ports else [interference] * MAX_PORTS)
                if served:
                    found.signal[user] = signal
                if served and ports:
                    add(found.price, user, ports[1])
                elif served:
                    unpriced.append((user, signal, priority * _RETURNING**age))
        for user, signal, weight in unpriced:  # for one port, the price follows from the SINR
            rest = 1 + found.interference[user][0]
            add(
                found.price,
                user,
                [weight * signal / (signal + rest) / rest / MAX_PORTS] * MAX_PORTS,
            )
        return found
