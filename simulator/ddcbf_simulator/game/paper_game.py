"""The paper's multi-agent game: states, the effect of actions, and the distributed reward."""

from typing import Any

import numpy as np

from ddcbf_agent.actors.paper_design import Design, Past
from ddcbf_agent.beams import algebra
from ddcbf_agent.beams.algebra import Tensor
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


def reward_terms(
    design: Design, own: Tensor, signal: Tensor, leakage: Tensor, rest: Tensor
) -> Tensor:
    """Each own user's rate, and less than zero what the most disturbed others lose to a station.

    All are [n, N K]. `own` is one at the station's users, `leakage` is the interference that it
    causes, and `rest` all other interference and noise.
    """
    xp, foreign = algebra.namespace(signal), algebra.as_array(leakage * (1 - own))
    counted = np.argsort(np.argsort(-foreign, kind="stable")) < design.users * design.interferers
    rates = xp.log2(1 + signal / (rest + leakage))
    lost = xp.log2(1 + signal / rest) - rates
    return own * rates - (1 - own) * algebra.like(counted, own) * lost


def own_users(design: Design) -> np.ndarray:
    """[N, N K]."""
    return np.eye(design.stations).repeat(design.users, 1)


def rest_without(outcome: Past) -> np.ndarray:
    """[N, N K]: each user's interference and noise, without each station's part."""
    return np.maximum(outcome.rest - outcome.leakage, 1)


def rewards(design: Design, outcome: Past) -> np.ndarray:
    """[N]: each cell's sum rate, less the rate that it costs the users it disturbs most."""
    seen = outcome.signal, outcome.leakage, rest_without(outcome)
    return reward_terms(design, own_users(design), *seen).sum(-1)


def replayed_terms(
    design: Design, stations: np.ndarray, h: Tensor, signal: Tensor, rest: Tensor, actions: Tensor
) -> Tensor:
    """`reward_terms` [n, N K] if each of n `stations` alone had played another action in a slot.

    It needs only what that station knows afterwards: its channels `h` [n, N K, M], and from the
    messages `signal` and `rest` [n, N K].
    """
    users = design.stations * design.users
    select = algebra.like(
        np.eye(users, dtype=complex).reshape(-1, design.users, users)[stations], h
    )
    own = select.real.sum(1)
    w = algebra.structured_beams(h, select, *design.decode(actions))
    mine, leakage = algebra.delivered(h, select, w)
    return reward_terms(design, own, mine + (1 - own) * signal, leakage, rest)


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
        present = self.design.present_state(self._stations, self._select @ h)
        past = self.design.past_state(self._stations, self.past)
        return np.concatenate([present, past], -1).astype(np.float32)

    def step(self, h: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Plays `actions` [N, action] and returns the rewards [N]; `past` has the outcome."""
        weight, beam_power = self.design.decode(actions)
        w = algebra.structured_beams(h, self._select, weight, beam_power)
        signal, leakage = algebra.delivered(h, self._select, w)
        self.past = Past(self.design.compress(self._select @ h), beam_power, signal.sum(0), leakage)
        return rewards(self.design, self.past)
