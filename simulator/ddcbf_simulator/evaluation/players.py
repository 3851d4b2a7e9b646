"""A network of actors in closed loop: the in-process way to run it."""

import itertools
import time
from typing import NamedTuple, Protocol

import numpy as np

from ddcbf_agent import Actor, Message, Station
from ddcbf_agent.precoders.own.plug_in import PlugIn
from ddcbf_agent.protocol.network import Network
from ddcbf_agent.support.errors import require
from ddcbf_simulator.evaluation.scores import Timings
from ddcbf_simulator.radio.backhaul import Backhaul
from ddcbf_simulator.radio.cqi import CqiReports
from ddcbf_simulator.radio.messages import (
    Keywords,
    Told,
    feedback,
    forecasts_db,
    messages,
    stacked,
)
from ddcbf_simulator.radio.playback import Playback, Slot


class Period(NamedTuple):
    """All that the stations were sent in one slot. The dictionaries are by station."""

    index: int  # type: ignore[assignment]
    told: dict[int, Told]
    feedback: dict[int, list[tuple[int, Keywords]]]  # each with the slot that it is about
    messages: list[tuple[int, int, Message]]  # receiver, sender and message, after the requests
    serves: np.ndarray  # [bs, user]
    w: np.ndarray | None = None  # the stations' beams, if they are kept


class Player(Protocol):
    """A method at work on one drop."""

    timings: Timings
    forecasts_db: dict[int, np.ndarray]  # by slot: each user's SINR, where the method foretells it

    def play(self, slots: list[Slot], weights: np.ndarray, wanted: list[bool]) -> list[np.ndarray]:
        """Returns each wanted slot's beams [subband, bs, beam, layer, antenna], for unit power."""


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
        self,
        playback: Playback,
        network: Network,
        actor: Actor,
        tape: list[Period] | None = None,
        keeps_beams: bool = False,
        precoder: PlugIn | None = None,
    ) -> None:
        self._playback, self.timings, self._keeps_beams = playback, Timings(), keeps_beams
        self.forecasts_db: dict[int, np.ndarray] = {}
        ids = check_stations(playback, network)
        actor.require_stations(ids)
        model, slot_ms = playback.rate_model.name, network.clock.slot_ms
        self.stations = {
            bs: Station(bs, actor, rate_model=model, slot_ms=slot_ms, precoder=precoder)
            for bs in ids
        }
        self._cqi, self._published = CqiReports(playback), dict[int, Message]()
        self._backhaul = Backhaul[Message](network, playback.conditions, playback.random(3))
        self._tape, self._reported = tape, dict[int, list[tuple[int, Keywords]]]()

    def play(self, slots: list[Slot], weights: np.ndarray, wanted: list[bool]) -> list[np.ndarray]:
        return list(itertools.compress([self._step(slot, weights) for slot in slots], wanted))

    def _step(self, slot: Slot, weights: np.ndarray) -> np.ndarray:
        playback, decisions, sent = self._playback, [], {}
        asked = dict(zip(self.stations, messages(playback, slot, weights, self._cqi)))
        for bs, station in self.stations.items():
            for then, report in self._reported.get(bs, []):
                station.feedback(then, **report)
            for then, sounding in asked[bs].soundings:
                station.sound(then, **sounding)
            start_s = time.perf_counter()
            decision, message = station.decide(slot.index, **asked[bs].request)
            if message is not self._published.get(bs):
                sent[bs] = self._published[bs] = message
            self.timings.decision_s.append(time.perf_counter() - start_s)
            self.timings.fallback.append(decision.source == "fallback")
            self.timings.decided_by += [decision.decided_by] * bool(decision.w.size)
            decisions.append(decision)
        arrived = [each for each in self._backhaul.carry(sent) if each[0] in self.stations]
        for receiver, _, message in arrived:
            self.stations[receiver].receive(message)
        self.forecasts_db[slot.index] = forecasts_db(decisions, slot.serves)
        w = stacked(decisions, slot.serves, slot.truth.shape, playback.header.power_dbm)
        self._cqi.note(slot, w)
        if self._tape is not None:
            kept = w.astype(np.complex64) if self._keeps_beams else None
            self._tape.append(Period(slot.index, asked, self._reported, arrived, slot.serves, kept))
        reports = zip(self.stations, feedback(playback, slot, w))
        self._reported = {bs: [(slot.index, report)] for bs, report in reports if report}
        return w
