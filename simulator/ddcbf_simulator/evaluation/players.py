"""A network of actors in closed loop: the in-process way to run it."""

import time
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ddcbf_agent import Actor, Decision, Message, Station
from ddcbf_agent.protocol.network import Network
from ddcbf_agent.protocol.request import slot_fields
from ddcbf_agent.support.errors import require
from ddcbf_simulator.radio.backhaul import Backhaul
from ddcbf_simulator.radio.playback import Playback, Slot
from ddcbf_simulator.radio.traffic import forecasts_db, stacked, traffic


@dataclass
class Timings:
    """One item for each decision."""

    decision_s: list[float] = field(default_factory=list)
    round_trip_s: list[float] = field(default_factory=list)
    fallback: list[bool] = field(default_factory=list)
    late: list[bool] = field(default_factory=list)


class Player(Protocol):
    """A method at work on one drop."""

    timings: Timings
    forecasts_db: dict[int, np.ndarray]  # by slot: each user's SINR, where the method foretells it

    def play(self, slots: list[Slot], weights: np.ndarray, scored: list[bool]) -> list[np.ndarray]:
        """Beams [subband, bs, beam, layer, antenna], for unit power, of each scored slot."""


def check_stations(playback: Playback, network: Network) -> list[int]:
    ids = playback.drop.station_ids()
    missing = [bs for bs in ids if bs not in network.sites]
    require(
        not missing,
        f"the dataset has station {missing[:1]}, which the network lacks; "
        "write a matching network file with `ddcbf-sim network`",
    )
    return ids


class StationsInProcess:
    """The objects that daemons wrap, called directly."""

    def __init__(self, playback: Playback, network: Network, actor: Actor) -> None:
        self._playback, self.timings = playback, Timings()
        self.forecasts_db: dict[int, np.ndarray] = {}
        ids = check_stations(playback, network)
        actor.require_stations(ids)
        self.stations = {bs: Station(bs, actor, rate_model=playback.rate_model.name) for bs in ids}
        self._backhaul = Backhaul[Message](network, playback.conditions, playback.random(3))

    def play(self, slots: list[Slot], weights: np.ndarray, scored: list[bool]) -> list[np.ndarray]:
        power_dbm = self._playback.header.power_dbm
        beams = [stacked(self.step(s, weights), s.serves, s.truth.shape, power_dbm) for s in slots]
        return [w for w, wanted in zip(beams, scored) if wanted]

    def step(self, slot: Slot, weights: np.ndarray) -> list[Decision]:
        decisions, self.sent = [], {}
        asked = traffic(self._playback, slot, weights)
        for (bs, station), (sounding, request) in zip(self.stations.items(), asked):
            if sounding:
                station.sound(slot.index - self._playback.measuring.delay, **sounding)
            fields = slot_fields(slot.index, **request)
            station.prepare()
            start_s = time.perf_counter()
            decision = station.answer(station.parse(fields))
            self.timings.decision_s.append(time.perf_counter() - start_s)
            self.timings.fallback.append(decision.source == "fallback")
            self.sent[bs] = station.commit(decision)
            decisions.append(decision)
        for receiver, _, message in self._backhaul.carry(self.sent):
            if receiver in self.stations:
                self.stations[receiver].receive(message)
        self.forecasts_db[slot.index] = forecasts_db(decisions, slot.serves)
        return decisions
