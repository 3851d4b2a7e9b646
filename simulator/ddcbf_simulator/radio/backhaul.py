"""Carries messages between stations, losing and delaying some."""

from collections import deque
from collections.abc import Mapping
from typing import Generic, TypeVar

import numpy as np

from ddcbf_agent.protocol.network import Network
from ddcbf_simulator.radio.conditions import Conditions

Letter = TypeVar("Letter")


class Backhaul(Generic[Letter]):
    def __init__(self, network: Network, conditions: Conditions, rng: np.random.Generator) -> None:
        self._links = [(to, by) for to, site in network.sites.items() for by in site.neighbours]
        self._conditions, self._rng = conditions, rng
        self._under_way: deque[list[tuple[int, int, Letter]]] = deque()

    def carry(self, sent: Mapping[int, Letter]) -> list[tuple[int, int, Letter]]:
        """Takes one slot's messages by sender; returns (receiver, sender, message) that arrive."""
        kept = self._rng.random(len(self._links)) >= self._conditions.message_loss
        self._under_way.append(
            [(to, by, sent[by]) for (to, by), keep in zip(self._links, kept) if keep and by in sent]
        )
        due = len(self._under_way) > self._conditions.message_delay
        return self._under_way.popleft() if due else []
