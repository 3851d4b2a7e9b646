"""The policy whose actions and rates are stored beside recorded channels."""

from dataclasses import replace

import numpy as np

from ddcbf_agent import Actor, Message, Station
from ddcbf_agent.actors.paper_design import Design
from ddcbf_agent.beams import algebra
from ddcbf_agent.protocol.rate_models import SHANNON, rate_model_named
from ddcbf_agent.protocol.sounding import EXACT_SNR_DB
from ddcbf_agent.scheduling.decision import Steered
from ddcbf_agent.support.units import channel_scale
from ddcbf_datasets.layout import Header
from ddcbf_simulator.baselines.zero_forcing import Eigenmodes, RzfSettings
from ddcbf_simulator.game.paper_game import rewards
from ddcbf_simulator.radio import topology
from ddcbf_simulator.radio.messages import stacked
from ddcbf_simulator.radio.rates import selection, serves_of, throughput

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
        self._rate_model, self._serving = rate_model_named(header.rate_model), serving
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
                Station(bs, actor, power_dbm=30, noise_dbm=30, rate_model=header.rate_model)
                for bs in range(len(heard))
            ]

    def play(self, first_slot: int, channels: np.ndarray) -> Arrays:
        """The arrays to store for `channels` [slot, subband, bs, row, port, antenna]."""
        h = channels.astype(complex) * self._scale
        if h.shape[-2] > 1 or self._rate_model is not SHANNON:
            slots = [self._with_layers(first_slot + offset, each) for offset, each in enumerate(h)]
            return {name: np.stack([slot[name] for slot in slots]) for name in slots[0]}
        h = h[..., 0, :]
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

    def _with_layers(self, slot: int, h: np.ndarray) -> Arrays:
        stations, users = self._unheard_gain.shape
        dense = np.zeros((len(h), stations, users, *h.shape[3:]), complex)
        dense[:, np.arange(stations)[:, None], self._heard] = h
        serves = serves_of(self._serving, stations)
        select = selection(serves)
        if self._stations:
            for station, rows, heard in zip(
                self._stations, h.transpose(1, 2, 3, 4, 0), self._heard
            ):
                station.sound(slot, rows, heard, snr_db=[EXACT_SNR_DB] * len(heard))
            decided = [
                s.decide(slot, serve=np.flatnonzero(own)) for s, own in zip(self._stations, serves)
            ]
            self._exchange([message for _, message in decided], algebra.power(h).mean((0, 3, 4)))
            w = stacked([decision for decision, _ in decided], serves, dense.shape, 30)
        else:
            w = Eigenmodes(dense, select).rzf(RzfSettings(h.shape[-1]), np.ones(users))
        return {
            "power_share": (algebra.power(w).sum((3, 4))[..., None] * self._select.real).sum(-2),
            "rate": throughput(dense, select, w, self._rate_model, self._unheard_gain),
        }

    def _exchange(self, messages: list[Message], gain: np.ndarray) -> None:
        if self._links is None:
            self._links = topology.strongest_links(
                topology.coupling(gain, self._home), topology.NEIGHBOURS
            )
        for receiver, sender in np.argwhere(self._links):
            self._stations[receiver].receive(messages[sender])

    def _decide(self, slot: int, h: np.ndarray) -> Arrays:
        decided = [
            station.decide(slot, h[:, bs], self._heard[bs], self._heard[bs, self._serves[bs]])
            for bs, station in enumerate(self._stations)
        ]
        self._exchange([message for _, message in decided], algebra.power(h).mean((0, -1)))
        actions = [each.basis.action for each, _ in decided if isinstance(each.basis, Steered)]
        arrays = {"w": np.stack([each.w for each, _ in decided], 1)}
        if len(actions) == len(decided):  # a plan has a price at each port, and no such weight
            arrays["leakage_weight"] = np.stack([action.leakage_weight for action in actions], 1)
        if self._design:
            arrays["state"] = np.array([action.state for action in actions], np.float32)
            arrays["action"] = np.array([action.output for action in actions], np.float32)
        return arrays

    def _by_user(self, by_row: np.ndarray) -> np.ndarray:
        """[..., bs, user] from [..., bs, row]."""
        by_user = np.zeros((*by_row.shape[:-1], self._unheard_gain.shape[1]))
        by_user[..., np.arange(len(self._heard))[:, None], self._heard] = by_row
        return by_user
