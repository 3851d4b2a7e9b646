"""The policy whose actions and rates are stored beside recorded channels."""

from dataclasses import replace

import numpy as np

from ddcbf_agent import Actor, Station
from ddcbf_agent.actors.paper_design import Design
from ddcbf_agent.beams import algebra
from ddcbf_agent.support.units import channel_scale
from ddcbf_datasets.layout import Header
from ddcbf_simulator.game.paper_game import rewards
from ddcbf_simulator.radio import topology
from ddcbf_simulator.radio.rates import selection

Arrays = dict[str, np.ndarray]


class RecordingPolicy:
    """Max-SLNR, or an actor at every station. `heard` is [bs, row] and `serving` is [user]."""

    def __init__(
        self,
        header: Header,
        heard: np.ndarray,
        serving: np.ndarray,
        unheard_gain: np.ndarray,
        actor: Actor | None,
    ) -> None:
        self._scale = channel_scale(header.power_dbm, header.noise_dbm)
        self._heard, self._unheard_gain = heard, unheard_gain * self._scale**2
        self._home = serving[heard]
        self._serves = self._home == np.arange(len(heard))[:, None]
        self._select = selection(self._serves)
        self._design: Design | None = actor.design if actor else None
        self._stations: list[Station] = []
        self._links: np.ndarray | None = None
        if actor:
            actor.require_stations(range(len(heard)))
            # The stations get scaled channels, so their power and noise are both one watt.
            self._stations = [
                Station(bs, actor, power_dbm=30, noise_dbm=30) for bs in range(len(heard))
            ]

    def play(self, first_slot: int, channels: np.ndarray) -> Arrays:
        """The arrays to store for `channels` [slot, subband, bs, row, antenna]."""
        h = channels.astype(complex) * self._scale
        if self._stations:
            slots = [self._decide(first_slot + offset, each) for offset, each in enumerate(h)]
            arrays = {name: np.stack([slot[name] for slot in slots]) for name in slots[0]}
            w = arrays.pop("w")
        else:
            leakage_weight, beam_power = algebra.max_slnr_action(h, self._select)
            w = algebra.structured_beams(h, self._select, leakage_weight, beam_power)
            arrays = {"leakage_weight": leakage_weight}
        beam_power = algebra.power(w).sum(-1)
        signal, leakage = (self._by_user(x) for x in algebra.delivered(h, self._select, w))
        signal = signal.sum(-2)
        leakage += beam_power.sum(-1, keepdims=True) * self._unheard_gain
        arrays["power_share"] = (beam_power[..., None] * self._select.real).sum(-2)
        arrays["rate"] = np.log2(1 + signal / (1 + leakage.sum(-2)))
        if design := self._design:
            outcomes = (
                replace(design.nothing(), signal=s[0], leakage=b[0])
                for s, b in zip(signal, leakage)
            )
            arrays["reward"] = np.stack([rewards(design, outcome) for outcome in outcomes])
        return arrays

    def _decide(self, slot: int, h: np.ndarray) -> Arrays:
        if self._links is None:
            coupled = topology.coupling(algebra.power(h).mean((0, -1)), self._home)
            self._links = topology.strongest_links(coupled, topology.NEIGHBOURS)
        decided = [
            station.decide(slot, h[:, bs], self._heard[bs], self._heard[bs, self._serves[bs]])
            for bs, station in enumerate(self._stations)
        ]
        for receiver, sender in np.argwhere(self._links):
            self._stations[receiver].receive(decided[sender][1])
        actions = [decision.action for decision, _ in decided]
        arrays = {
            name: np.stack([getattr(a, name) for a in actions], 1)
            for name in ("w", "leakage_weight")
        }
        if self._design:
            arrays["state"] = np.array([action.state for action in actions], np.float32)
            arrays["action"] = np.array([action.output for action in actions], np.float32)
        return arrays

    def _by_user(self, by_row: np.ndarray) -> np.ndarray:
        """[..., bs, user] from [..., bs, row]."""
        by_user = np.zeros((*by_row.shape[:-1], self._unheard_gain.shape[1]))
        by_user[..., np.arange(len(self._heard))[:, None], self._heard] = by_row
        return by_user
