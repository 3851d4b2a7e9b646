"""The paper's multi-agent game: states, the effect of actions, and the distributed reward."""

from typing import Any

import numpy as np

from ddcbf_agent.actors.paper_design import Design, Past
from ddcbf_agent.beams import algebra
from ddcbf_agent.support.errors import require
from ddcbf_datasets.dataset import Drop
from ddcbf_simulator.radio.rates import selection, serves_of


def design_for(drop: Drop, **choices: Any) -> Design:
    """The design that fits a drop, if it has the paper's fixed layout."""
    require(drop.ports == 1, "the paper's agents need users of one port; use --method graph")
    users = drop.users // drop.stations
    usual = np.arange(drop.users) // max(1, users)
    require(
        users * drop.stations == drop.users
        and all((drop.serving(block) == usual).all() for block in drop.blocks()),
        "the paper's agents need the same number of users in every cell and slot, listed cell by "
        "cell; use --method graph for this dataset",
    )
    return Design(drop.stations, users, drop.antennas, **choices)


def rewards(design: Design, outcome: Past) -> np.ndarray:
    """[N]: each cell's sum rate, less the rate that it costs the users it disturbs most."""
    rates = outcome.rates
    who, beta = design.interfered(np.arange(design.stations), outcome)
    undisturbed = np.log2(1 + outcome.signal[who] / np.maximum(outcome.rest[who] - beta, 1))
    return rates.reshape(design.stations, -1).sum(-1) - (undisturbed - rates[who]).sum(-1)


class PaperGame:
    """Channels `h` are [N, N K, M], at unit power and noise."""

    def __init__(self, design: Design) -> None:
        self.design, self.past = design, design.nothing()
        self._stations = np.arange(design.stations)
        self._select = selection(serves_of(self._stations.repeat(design.users), design.stations))

    def reset(self) -> None:
        self.past = self.design.nothing()

    def states(self, h: np.ndarray) -> np.ndarray:
        """[N, state]."""
        present = self.design.present_state(self._select @ h)
        past = self.design.past_state(self._stations, self.past)
        return np.concatenate([present, past], -1).astype(np.float32)

    def step(self, h: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Plays `actions` [N, action] and returns the rewards [N]; `past` has the outcome."""
        weight, beam_power = self.design.decode(actions)
        w = algebra.structured_beams(h, self._select, weight, beam_power)
        signal, leakage = algebra.delivered(h, self._select, w)
        self.past = Past(self.design.compress(self._select @ h), beam_power, signal.sum(0), leakage)
        return rewards(self.design, self.past)
