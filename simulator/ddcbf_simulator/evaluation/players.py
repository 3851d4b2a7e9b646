"""A network of actors in closed loop: what it is sent, and the in-process way to run it."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from ddcbf_agent import Actor, Decision, Message, Station
from ddcbf_agent.protocol.network import Network
from ddcbf_agent.protocol.request import slot_fields
from ddcbf_agent.support.errors import require
from ddcbf_agent.support.units import watts
from ddcbf_simulator.radio.backhaul import Backhaul
from ddcbf_simulator.radio.playback import Playback, Slot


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

    def play(self, slots: list[Slot], weights: np.ndarray, scored: list[bool]) -> list[np.ndarray]:
        """Beams [subband, bs, beam, antenna], for unit power, of each scored slot."""


def requests(
    playback: Playback, slot: Slot, weights: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]]:
    """Each station's CSI, users, served users and optional keys, as its radio would send them."""
    conditions, header = playback.conditions, playback.header
    shared: dict[str, Any] = {"power_dbm": header.power_dbm, "noise_dbm": header.noise_dbm}
    if not conditions.exact_csi:
        shared |= {
            "csi_age": slot.csi_age,
            "csi_error": conditions.error_variance / playback.scale**2,
        }
    if limit := conditions.antenna_limit(playback.drop.antennas):
        shared["antenna_power_dbm"] = header.power_dbm + 10 * np.log10(limit)
    for bs, (hears, serves) in enumerate(zip(slot.hears, slot.serves)):
        users, serve = np.flatnonzero(hears), np.flatnonzero(serves)
        csi = (slot.csi[:, bs, users] / playback.scale).astype(np.complex64)
        options = shared if (weights == 1).all() else shared | {"weights": weights[serve]}
        yield csi if len(csi) > 1 else csi[0], users, serve, options


def stacked(beams: list[np.ndarray], slot: Slot, power_dbm: float) -> np.ndarray:
    """The stations' replies as [subband, bs, beam, antenna] for unit power."""
    subbands, stations, _, antennas = slot.truth.shape
    w = np.zeros((subbands, stations, max(1, slot.serves.sum(-1).max()), antennas), complex)
    for bs, reply in enumerate(beams):
        w[:, bs, : reply.shape[-2]] = reply
    return w / np.sqrt(watts(power_dbm))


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
        ids = check_stations(playback, network)
        actor.require_stations(ids)
        self.stations = {bs: Station(bs, actor) for bs in ids}
        self._backhaul = Backhaul[Message](network, playback.conditions, playback.random(3))

    def play(self, slots: list[Slot], weights: np.ndarray, scored: list[bool]) -> list[np.ndarray]:
        power_dbm = self._playback.header.power_dbm
        beams = [stacked([d.w for d in self.step(s, weights)], s, power_dbm) for s in slots]
        return [w for w, wanted in zip(beams, scored) if wanted]

    def step(self, slot: Slot, weights: np.ndarray) -> list[Decision]:
        decisions, self.sent = [], {}
        asked = requests(self._playback, slot, weights)
        for (bs, station), (csi, users, serve, options) in zip(self.stations.items(), asked):
            fields = slot_fields(slot.index, csi, users, serve, **options)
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
        return decisions
