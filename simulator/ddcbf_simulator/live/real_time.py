"""A radio whose clock does not wait. It sends to daemons, and notes what came back in time."""

import gc
import math
import select
import time
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

import msgpack
import numpy as np
import zmq

from ddcbf_agent import Beams, RequestError
from ddcbf_agent.protocol.request import slot_fields
from ddcbf_agent.protocol.sounding import feedback_fields, sounding_fields
from ddcbf_agent.support.errors import require
from ddcbf_simulator.evaluation.players import Period
from ddcbf_simulator.evaluation.scores import Timings
from ddcbf_simulator.live.daemons import Deployment
from ddcbf_simulator.radio.messages import Keywords
from ddcbf_simulator.radio.playback import Playback

# Within a slot: soundings come at its start, the stations' requests are spread from the first of
# these to the second, and recorded messages come at that.
_REQUESTS_AT, _MESSAGES_AT = 0.4, 0.85
_LAST_REPLY_S = 30.0


class Asked(NamedTuple):
    at_s: float
    number: int  # the slot on the wire
    serve: list[int]


class Wire:
    """One station's socket, and when each of its requests left and its replies came."""

    def __init__(self, socket: zmq.Socket) -> None:
        self.socket, self.asked, self.owed = socket, list[Asked](), 0
        self.replies: dict[int, tuple[float, Beams]] = {}  # by the request's place in `asked`
        self._unread: deque[tuple[float, bytes]] = deque()
        self._open: dict[int, deque[int]] = defaultdict(deque)  # a number comes again after a wrap

    def send(self, payload: bytes) -> None:
        self.owed += 1
        self.socket.send(payload, copy=False)

    def ask(self, number: int, request: Keywords) -> None:
        payload = msgpack.packb(slot_fields(number, **request))
        self._open[number].append(len(self.asked))
        self.asked.append(Asked(time.perf_counter(), number, request["serve"].tolist()))
        self.send(payload)

    def take(self) -> None:
        while self.socket.poll(0):
            self._unread.append((time.perf_counter(), self.socket.recv()))
            self.owed -= 1

    def read(self) -> None:
        """Unpacks what has come, which is left until it is needed."""
        while self._unread:
            came_s, payload = self._unread.popleft()
            if (reply := msgpack.unpackb(payload))["type"] == "error":
                raise RequestError(reply["field"], reply["message"])
            if reply["type"] == "beams":
                self.replies[self._open[reply["slot"]].popleft()] = came_s, Beams.of(reply)


class ClockedRadio:
    """Serves the stations of `group`, with the soundings of a first play's `tape`.

    `number` gives the wire's number of a slot. If the deployment has a relay, the neighbours'
    messages come from the tape too. As a context, it waits at its end for the last replies.
    """

    def __init__(
        self,
        playback: Playback,
        deployment: Deployment,
        group: list[int],
        tape: list[Period],
        number: Callable[[int], int],
        deadline_s: float,
    ) -> None:
        self._playback, self._tape, self._number = playback, tape, number
        self._relay, self._deadline_s = deployment.relay, deadline_s
        self.wires = {bs: Wire(deployment.clients[bs].connect()) for bs in group}
        # All that can be is packed beforehand, so that the radio itself keeps time.
        self._soundings = [
            {
                bs: [
                    msgpack.packb(sounding_fields(number(slot), **each))
                    for slot, each in period.told[bs].soundings
                ]
                for bs in group
            }
            for period in tape
        ]
        self._messages = [
            [
                (receiver, sender, replace(message, slot=number(message.slot)).to_bytes())
                for receiver, sender, message in period.messages
                if self._relay and receiver in group
            ]
            for period in tape
        ]
        self._start_s = math.inf

    def __enter__(self) -> Self:
        time.sleep(0.1)  # for the connections
        gc.disable()
        self._start_s = time.perf_counter()
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        gc.enable()
        if failure is None:
            self._listen(time.perf_counter() + _LAST_REPLY_S, until_answered=True)
        for wire in self.wires.values():
            wire.socket.close()
        for bs, wire in self.wires.items():
            require(
                failure or not wire.owed,
                f"station {bs} left {wire.owed} messages unanswered; see `ddcbf-agent status`",
            )

    def _listen(self, until_s: float, until_answered: bool = False) -> None:
        wires = self.wires.values()
        descriptors = [int(wire.socket.get(zmq.FD)) for wire in wires]
        while True:
            for wire in wires:
                wire.take()
            left_s = until_s - time.perf_counter()
            if left_s <= 0 or (until_answered and not any(wire.owed for wire in wires)):
                return
            select.select(descriptors, [], [], left_s)  # a poll counts whole milliseconds

    def _wait_for(self, slots: float) -> None:
        self._listen(self._start_s + slots * self._playback.header.slot_ms / 1e3)

    def send_slot(
        self,
        place: int,
        requests: dict[int, Keywords],
        feedback: dict[int, list[tuple[int, Keywords]]],
    ) -> None:
        """Sends one period of the tape, each message at its time. Both maps are by station."""
        if place and self._relay:
            self._wait_for(place - 1 + _MESSAGES_AT)
            for message in self._messages[place - 1]:
                self._relay.forward(*message)
        self._wait_for(place)
        for bs, wire in self.wires.items():
            for slot, report in feedback.get(bs, []):
                wire.send(msgpack.packb(feedback_fields(self._number(slot), **report)))
            for payload in self._soundings[place][bs]:
                wire.send(payload)
        for order, (bs, wire) in enumerate(self.wires.items()):
            spread = (_MESSAGES_AT - _REQUESTS_AT) * order / len(self.wires)
            self._wait_for(place + _REQUESTS_AT + spread)
            wire.ask(self._number(self._tape[place].index), requests[bs])

    def await_replies(self) -> None:
        """Returns when all have come, or the last request's deadline has passed."""
        asked_s = max(wire.asked[-1].at_s for wire in self.wires.values())
        self._listen(asked_s + self._deadline_s, until_answered=True)

    def on_air(self, bs: int, place: int) -> Beams:
        """Returns the last weights that had come by the deadline, for the users offered now."""
        (wire := self.wires[bs]).read()
        asked, drop = wire.asked[place], self._playback.drop
        came = ((i, wire.replies[i]) for i in range(place, -1, -1) if i in wire.replies)
        in_time = (each for each in came if each[1][0] <= asked.at_s + self._deadline_s)
        w, owners = np.zeros((drop.subbands, 0, drop.antennas)), np.zeros(0, int)
        if last := next(in_time, None):
            then, (_, beams) = last
            if then == place:
                return beams
            if beams.w.size:
                owners = np.repeat(wire.asked[then].serve, beams.layers or 1)
                w = beams.w.reshape(drop.subbands, -1, drop.antennas)
        kept = [np.flatnonzero(owners == user) for user in asked.serve]
        rows = np.concatenate([*kept, np.zeros(0, int)])
        layers = list(map(len, kept))
        return Beams(w[:, rows], "fallback", 0, math.nan, True, layers, [None] * len(kept))

    def timings(self, places: list[int]) -> Timings:
        """Returns those of these periods' replies, once the run is over."""
        timings = Timings()
        for wire in self.wires.values():
            wire.read()
            for place in places:
                came_s, beams = wire.replies[place]
                timings.add_reply(beams, came_s - wire.asked[place].at_s, self._deadline_s)
        return timings
