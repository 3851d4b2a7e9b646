"""The sockets between agents: one to publish, and one to listen to each neighbour."""

import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress

import zmq
from zmq.utils.monitor import recv_monitor_message

from ddcbf_agent.daemon.access import Access
from ddcbf_agent.daemon.events import readable
from ddcbf_agent.neighbours.message import Message
from ddcbf_agent.protocol import endpoints
from ddcbf_agent.protocol.network import Site
from ddcbf_agent.support import limits
from ddcbf_agent.support.errors import RequestError

_QUEUED_MESSAGES = 16
_MESSAGES_PER_TURN = 4  # so that a flood cannot keep the radio waiting
_RETRY_S = 0.2
_AGAIN_AFTER_S = 2.0  # between lookups of a name
_REFUSED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL


def open_publisher(context: zmq.Context, site: Site, access: Access) -> zmq.Socket:
    publisher = context.socket(zmq.PUB)
    publisher.sndhwm, publisher.maxmsgsize = _QUEUED_MESSAGES, 4096
    access.guard(publisher, "peer")
    endpoints.bind(publisher, site.peer)
    return publisher


class Lookup:
    """Looks up a host name without making the daemon wait."""

    def __init__(self, endpoint: str) -> None:
        self._endpoint, self._due_at = endpoint, 0.0
        self._results: queue.SimpleQueue[str | OSError] = queue.SimpleQueue()

    def poll(self) -> str | None:
        """Starts a lookup if one is due, and returns a finished one. Raises its `OSError`."""
        if time.monotonic() >= self._due_at:
            self._due_at = float("inf")
            threading.Thread(target=self._run, daemon=True).start()
        if self._results.empty():
            return None
        self._due_at = time.monotonic() + _AGAIN_AFTER_S
        if isinstance(result := self._results.get(), OSError):
            raise result
        return result

    def _run(self) -> None:
        try:
            self._results.put(endpoints.resolved(self._endpoint))
        except OSError as error:
            self._results.put(error)


class Neighbour:
    """Having a socket to itself is what stops one neighbour from speaking as another."""

    def __init__(
        self,
        context: zmq.Context,
        site: Site,
        access: Access,
        on_message: Callable[[Message, int], None],
        on_fault: Callable[[str, str], None],
    ) -> None:
        self.site, self._on_message, self._on_fault = site, on_message, on_fault
        self.connected = False
        self.heard_at: float | None = None
        self._retry_at: float | None = None
        self.socket = context.socket(zmq.SUB)
        self.socket.rcvhwm, self.socket.maxmsgsize = _QUEUED_MESSAGES, 2 * limits.MAX_MESSAGE_BYTES
        # A machine that loses power never closes its connections; probes find that out.
        self.socket.tcp_keepalive, self.socket.tcp_keepalive_idle = 1, 5
        self.socket.tcp_keepalive_intvl, self.socket.tcp_keepalive_cnt = 1, 5
        self.socket.subscribe(b"")
        if access.key and site.public_key:
            access.key.connect_to(self.socket, site.public_key)
        self.monitor = self.socket.get_monitor_socket(
            zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | _REFUSED
        )
        # ZeroMQ would look a name up on the thread that also carries the radio's replies.
        self._lookup = Lookup(site.peer) if endpoints.host_name(site.peer) else None
        self._address = None if self._lookup else site.peer
        if self._address:
            endpoints.connect(self.socket, self._address)

    def read_messages(self) -> bool:
        """Takes a few messages, and says whether more may wait."""
        for _ in range(_MESSAGES_PER_TURN):
            if not readable(self.socket):
                return False
            try:
                message = Message.from_bytes(payload := self.socket.recv())
                if message.bs != self.site.id:
                    raise RequestError("bs", f"it claims to be station {message.bs}")
            except RequestError as error:
                self._on_fault(
                    "bad_messages", f"refused a message of station {self.site.id}: {error}"
                )
            else:
                self.heard_at = time.monotonic()
                self._on_message(message, len(payload))
        return True

    def read_events(self) -> bool:
        while readable(self.monitor):
            event = recv_monitor_message(self.monitor)["event"]
            self.connected = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
            self._retry_at = (
                None if self.connected else self._retry_at or time.monotonic() + _RETRY_S
            )
            if event & _REFUSED:
                self._on_fault("handshake", f"station {self.site.id} refuses us; compare the keys")
        return False

    def reconnect_if_due(self) -> bool:
        """ZeroMQ gives up for good after a refused key or an oversized frame."""
        address = self._address
        if self._lookup and not self.connected:
            try:
                address = self._lookup.poll() or address
            except OSError as error:
                text = f"cannot look up {self.site.peer} of station {self.site.id}"
                self._on_fault(f"lookup {self.site.id}", f"{text}: {error.strerror}")
        due = self._retry_at is not None and time.monotonic() >= self._retry_at
        if address is None or not (due or address != self._address):
            return False
        if self._address:
            with suppress(zmq.ZMQError):
                self.socket.disconnect(endpoints.connectable(self._address))
        self._retry_at, self._address = None, address
        endpoints.connect(self.socket, address)
        return True
