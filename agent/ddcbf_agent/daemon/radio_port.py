"""The socket towards the radio: every request gets exactly one reply."""

import select
import time
from dataclasses import dataclass
from typing import Any

import msgpack
import zmq
import zmq.backend

from ddcbf_agent.daemon.access import Access
from ddcbf_agent.daemon.events import readable
from ddcbf_agent.protocol import endpoints, wire
from ddcbf_agent.support import limits

_BACKLOG = 64
_PER_TURN = 12  # so that the planner and the neighbours are heard in a flood too
_LARGE_BYTES, _MARK_EVERY_BYTES, _MOST_UNREAD_BYTES = 16 << 10, 16 << 20, 24 << 20
_MORE, _RCVMORE = int(zmq.SNDMORE), int(zmq.RCVMORE)
_send: Any = zmq.backend.Socket.send  # without the Python wrapper around it


@dataclass(slots=True)
class Arrival:
    envelope: list[bytes]
    payload: bytes
    at_s: float


class RadioPort:
    def __init__(
        self, context: zmq.Context, endpoint: str, access: Access, for_group: bool
    ) -> None:
        self.socket = context.socket(zmq.ROUTER)
        # A ROUTER drops replies to a client whose queue is full, so that client blocks nobody.
        self.socket.rcvhwm, self.socket.maxmsgsize = _BACKLOG, limits.MAX_FRAME_BYTES
        access.guard(self.socket, "radio")
        endpoints.bind(self.socket, endpoint, for_group)
        self._descriptors = [int(self.socket.get(zmq.FD))]
        self._packer = msgpack.Packer(autoreset=False)
        self._marks: dict[bytes, tuple[zmq.MessageTracker | None, int]] = {}  # by client
        # The first mark starts a thread of pyzmq's, which would hold up a reply for milliseconds.
        zmq.Frame(b"mark", track=True, copy=False)

    def take_waiting(self) -> list[Arrival]:
        """Returns the requests that have arrived, oldest first, up to a bounded number and size."""
        socket, room = self.socket, limits.MAX_REQUEST_BYTES
        arrivals: list[Arrival] = []
        while len(arrivals) < _PER_TURN and room > 0 and readable(socket):
            at_s = time.perf_counter()
            frames = [socket.recv(), socket.recv()]
            while socket.get(_RCVMORE):
                frames.append(socket.recv())
            payload = frames.pop()
            room -= len(payload)
            arrivals.append(Arrival(frames, payload, at_s))
        return arrivals

    def rest(self, longest_s: float) -> None:
        """Gives up the core, until a request comes."""
        if not readable(self.socket):
            select.select(self._descriptors, [], [], longest_s)  # poll counts whole milliseconds

    def reply(self, arrival: Arrival, fields: wire.Fields) -> None:
        self._packer.reset()
        self._packer.pack(fields)
        with self._packer.getbuffer() as payload:
            large = len(payload) >= _LARGE_BYTES
            last = self._metered(arrival.envelope[0], payload) if large else payload
            if last is not None:
                for frame in arrival.envelope:
                    _send(self.socket, frame, _MORE)
                _send(self.socket, last)

    def last_reply(self) -> bytes:
        return bytes(self._packer.bytes())

    def _metered(self, client: bytes, payload: memoryview) -> memoryview | zmq.Frame | None:
        """Returns None if the client has left too much unread.

        ZeroMQ limits only a count of replies.

        One reply in a few is marked. While that waits in the client's queue, so do all later ones.
        """
        mark, since_bytes = self._marks.pop(client, (None, 0))
        waiting = mark is not None and not mark.done
        last: memoryview | zmq.Frame | None = payload
        if waiting and since_bytes > _MOST_UNREAD_BYTES:
            last = None
        elif not waiting and since_bytes > _MARK_EVERY_BYTES:
            last = zmq.Frame(bytes(payload), track=True, copy=False)
            mark, since_bytes = last.tracker, 0
        self._marks[client] = mark, since_bytes + len(payload)
        if len(self._marks) > limits.MAX_STATIONS:
            del self._marks[next(iter(self._marks))]
        return last
