"""A network of actors in closed loop: the in-process way to run it."""

import time
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from ddcbf_agent import Actor, Message, Station
from ddcbf_agent.protocol.network import Network
from ddcbf_agent.support.errors import require
from ddcbf_simulator.radio.backhaul import Backhaul
from ddcbf_simulator.radio.playback import Playback, Slot
from ddcbf_simulator.radio.traffic import (
    Keywords,
    Traffic,
    feedback,
    forecasts_db,
    stacked,
    traffic,
)


@dataclass
class Timings:
    """One item for each decision."""

    decision_s: list[float] = field(default_factory=list)
    round_trip_s: list[float] = field(default_factory=list)
    fallback: list[bool] = field(default_factory=list)
    late: list[bool] = field(default_factory=list)
    plan_age_slots: list[int] = field(default_factory=list)


class Period(NamedTuple):
    """All that the stations were sent in one slot. The dictionaries are by station."""

    index: int  # type: ignore[assignment]
    traffic: dict[int, Traffic]
    feedback: dict[int, list[tuple[int, Keywords]]]  # each with the slot that it is about
    messages: list[tuple[int, int, Message]]  # receiver, sender and message, after the requests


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
    """The objects that daemons wrap, called directly. It adds each slot to any `tape`."""

    def __init__(
        self, playback: Playback, network: Network, actor: Actor, tape: list[Period] | None = None
    ) -> None:
        self._playback, self.timings = playback, Timings()
        self.forecasts_db: dict[int, np.ndarray] = {}
        ids = check_stations(playback, network)
        actor.require_stations(ids)
        self.stations = {bs: Station(bs, actor, rate_model=playback.rate_model.name) for bs in ids}
        self._backhaul = Backhaul[Message](network, playback.conditions, playback.random(3))
        self._tape, self._reported = tape, dict[int, list[tuple[int, Keywords]]]()

    def play(self, slots: list[Slot], weights: np.ndarray, scored: list[bool]) -> list[np.ndarray]:
        beams = [self._step(slot, weights) for slot in slots]
        return [w for w, wanted in zip(beams, scored) if wanted]

    def _step(self, slot: Slot, weights: np.ndarray) -> np.ndarray:
        playback, decisions, sent = self._playback, [], {}
        asked = dict(zip(self.stations, traffic(playback, slot, weights)))
        for bs, station in self.stations.items():
            for then, report in self._reported.get(bs, []):
                station.feedback(then, **report)
            for then, sounding in asked[bs].soundings:
                station.sound(then, **sounding)
            start_s = time.perf_counter()
            decision, sent[bs] = station.decide(slot.index, **asked[bs].request)
            self.timings.decision_s.append(time.perf_counter() - start_s)
            self.timings.fallback.append(decision.source == "fallback")
            decisions.append(decision)
        arrived = [each for each in self._backhaul.carry(sent) if each[0] in self.stations]
        for receiver, _, message in arrived:
            self.stations[receiver].receive(message)
        if self._tape is not None:
            self._tape.append(Period(slot.index, asked, self._reported, arrived))
        self.forecasts_db[slot.index] = forecasts_db(decisions, slot.serves)
        w = stacked(decisions, slot.serves, slot.truth.shape, playback.header.power_dbm)
        reports = zip(self.stations, feedback(playback, slot, w))
        self._reported = {bs: [(slot.index, report)] for bs, report in reports if report}
        return w
