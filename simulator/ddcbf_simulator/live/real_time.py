"""Plays a drop to daemons on a clock that does not wait, and scores what came in time.

The traffic is made beforehand, so that the radio itself keeps time. What depends on the beams
(feedback, fair priorities, and with `in_turn` the neighbours' messages) comes from a first play in
this process.
"""

import gc
import math
import select
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import msgpack
import numpy as np
import zmq

from ddcbf_agent import Beams, RequestError
from ddcbf_agent.protocol.request import slot_fields
from ddcbf_agent.protocol.sounding import feedback_fields, sounding_fields
from ddcbf_agent.support.errors import require
from ddcbf_simulator.evaluation.players import Period, Timings
from ddcbf_simulator.live.daemons import Deployment
from ddcbf_simulator.radio.playback import Playback, Slot
from ddcbf_simulator.radio.traffic import forecasts_db, stacked

# Within a slot: soundings come at its start, the stations' requests are spread from the first of
# these to the second, and recorded messages come at that.
_REQUESTS_AT, _MESSAGES_AT = 0.4, 0.85
_LAST_REPLY_S = 30.0


class _Reply(NamedTuple):
    asked_s: float
    came_s: float
    beams: Beams
    serve: list[int]


class _Wire:
    """One station's socket, and when each of its requests left and its replies came."""

    def __init__(self, socket: zmq.Socket) -> None:
        self.socket, self.asked_s, self.owed = socket, list[float](), 0
        self.received: list[tuple[float, bytes]] = []

    def send(self, payload: bytes, is_request: bool) -> None:
        self.asked_s += [time.perf_counter()] * is_request
        self.owed += 1
        self.socket.send(payload, copy=False)

    def take(self) -> None:
        while self.socket.poll(0):
            self.received.append((time.perf_counter(), self.socket.recv()))
            self.owed -= 1


def _listen(wires: list[_Wire], until_s: float, done: Callable[[], bool] = lambda: False) -> None:
    descriptors = [int(wire.socket.get(zmq.FD)) for wire in wires]
    while True:
        for wire in wires:
            wire.take()
        if (left_s := until_s - time.perf_counter()) <= 0 or done():
            return
        select.select(descriptors, [], [], left_s)  # a poll counts whole milliseconds


class RealTimePlayer:
    """`number` gives the wire's number of a slot. With `in_turn`, one daemon runs at a time."""

    def __init__(
        self,
        playback: Playback,
        deployment: Deployment,
        tape: list[Period],
        number: Callable[[int], int],
        deadline_s: float,
        in_turn: bool,
    ) -> None:
        self._playback, self._deployment, self._tape = playback, deployment, tape
        self._number, self._deadline_s = number, deadline_s
        self._place = {period.index: place for place, period in enumerate(tape)}
        self.timings, self.forecasts_db = Timings(), dict[int, np.ndarray]()
        self._replies: dict[int, list[_Reply]] = {}
        ids = playback.drop.station_ids()
        for group in [[bs] for bs in ids] if in_turn else [ids]:
            self._run(group, in_turn)

    def _events(
        self, group: list[int], wires: list[_Wire], relayed: bool
    ) -> list[tuple[float, Callable[..., None], tuple]]:
        """Times in slots, each with what to call then."""
        events: list[tuple[float, Callable[..., None], tuple]] = []
        number, relay = self._number, self._deployment.relay
        for place, period in enumerate(self._tape):
            for order, (bs, wire) in enumerate(zip(group, wires)):
                told = [
                    *(
                        feedback_fields(number(slot), **each)
                        for slot, each in period.feedback.get(bs, [])
                    ),
                    *(
                        sounding_fields(number(slot), **each)
                        for slot, each in period.traffic[bs].soundings
                    ),
                ]
                events += [(place, wire.send, (msgpack.packb(fields), False)) for fields in told]
                request = msgpack.packb(
                    slot_fields(number(period.index), **period.traffic[bs].request)
                )
                at = _REQUESTS_AT + (_MESSAGES_AT - _REQUESTS_AT) * order / len(group)
                events.append((place + at, wire.send, (request, True)))
            for receiver, sender, message in period.messages:
                if relay and relayed and receiver in group:
                    payload = replace(message, slot=number(message.slot)).to_bytes()
                    events.append(
                        (place + _MESSAGES_AT, relay.forward, (receiver, sender, payload))
                    )
        return sorted(events, key=lambda event: event[0])

    def _run(self, group: list[int], relayed: bool) -> None:
        wires = [_Wire(self._deployment.clients[bs].connect()) for bs in group]
        try:
            events = self._events(group, wires, relayed)
            slot_s = self._playback.header.slot_ms / 1e3
            time.sleep(0.1)  # for the connections
            gc.disable()
            start_s = time.perf_counter()
            for at, action, arguments in events:
                _listen(wires, start_s + at * slot_s)
                action(*arguments)
            _listen(
                wires,
                time.perf_counter() + _LAST_REPLY_S,
                lambda: not any(wire.owed for wire in wires),
            )
        finally:
            gc.enable()
            for wire in wires:
                wire.socket.close()
        for bs, wire in zip(group, wires):
            require(
                not wire.owed,
                f"station {bs} left {wire.owed} messages unanswered; see `ddcbf-agent status`",
            )
            self._replies[bs] = self._read(bs, wire)

    def _read(self, bs: int, wire: _Wire) -> list[_Reply]:
        by_slot = defaultdict(list)  # a number comes again after a wrap
        for came_s, payload in wire.received:
            if (reply := msgpack.unpackb(payload))["type"] == "error":
                raise RequestError(reply["field"], reply["message"])
            if reply["type"] == "beams":
                by_slot[reply["slot"]].append((came_s, Beams.of(reply)))
        return [
            _Reply(
                asked_s,
                *by_slot[self._number(period.index)].pop(0),
                period.traffic[bs].request["serve"].tolist(),
            )
            for asked_s, period in zip(wire.asked_s, self._tape)
        ]

    def _on_air(self, replies: list[_Reply], place: int) -> Beams:
        """The last weights that had come by the deadline, for the users that are served now."""
        own = replies[place]
        (subbands, antennas) = (self._playback.drop.subbands, self._playback.drop.antennas)
        took_s = own.came_s - own.asked_s
        self.timings.round_trip_s.append(took_s)
        self.timings.decision_s.append(own.beams.compute_us / 1e6)
        self.timings.fallback.append(own.beams.source == "fallback")
        self.timings.late.append(own.beams.late or took_s > self._deadline_s)
        if own.beams.plan_age_slots is not None:
            self.timings.plan_age_slots.append(own.beams.plan_age_slots)
        due_s = own.asked_s + self._deadline_s
        last = next((each for each in replies[place::-1] if each.came_s <= due_s), None)
        if last is own:
            return own.beams
        w, owners = np.zeros((subbands, 0, antennas)), np.zeros(0, int)
        if last and last.beams.w.size:
            owners = np.repeat(last.serve, last.beams.layers or 1)
            w = last.beams.w.reshape(subbands, -1, antennas)
        kept = [np.flatnonzero(owners == user) for user in own.serve]
        rows = np.concatenate([*kept, np.zeros(0, int)])
        return replace(
            own.beams, w=w[:, rows], layers=list(map(len, kept)), sinr_db=[math.nan] * len(kept)
        )

    def play(self, slots: list[Slot], weights: np.ndarray, scored: list[bool]) -> list[np.ndarray]:
        beams = []
        for slot in (slot for slot, wanted in zip(slots, scored) if wanted):
            sent = [
                self._on_air(replies, self._place[slot.index]) for replies in self._replies.values()
            ]
            self.forecasts_db[slot.index] = forecasts_db(sent, slot.serves)
            beams.append(
                stacked(sent, slot.serves, slot.truth.shape, self._playback.header.power_dbm)
            )
        return beams
