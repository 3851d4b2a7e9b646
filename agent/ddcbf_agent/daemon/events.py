"""Waits on many ZeroMQ sockets. ZeroMQ's own poller would query each one at every wake-up."""

import signal
import socket
from collections.abc import Callable
from typing import Any

import zmq
import zmq.backend

from ddcbf_agent.support.system import Poller

_EVENTS, _POLLIN = int(zmq.EVENTS), int(zmq.POLLIN)

_get: Any = zmq.backend.Socket.get  # without the Python wrapper around it

Handler = Callable[[], bool | None]  # reads some input, and says whether more may be waiting


def readable(source: zmq.Socket) -> bool:
    return bool(_get(source, _EVENTS) & _POLLIN)


class Events:
    """A ZeroMQ descriptor signals a change, not a state, so a handler stays due until it is dry."""

    def __init__(self) -> None:
        self._poller, self._urgent = Poller(), Poller()
        self._handlers: dict[int, Handler] = {}  # by descriptor
        self._due: set[int] = set()
        self._alarm, self._doorbell = socket.socketpair()
        self._doorbell.setblocking(False)
        signal.set_wakeup_fd(self._doorbell.fileno(), warn_on_full_buffer=False)
        self.add(self._alarm.fileno(), self._silence)

    def watch(self, source: zmq.Socket, handler: Handler, urgent: bool = True) -> None:
        """Handlers that are due together run in the order in which they were added."""
        self.add(int(source.get(zmq.FD)), handler, urgent)
        self.touch(source)

    def touch(self, source: zmq.Socket) -> bool:
        """Looks for input, since any other call on the socket may have swallowed its signal."""
        if waiting := readable(source):
            self._due.add(int(source.get(zmq.FD)))
        return waiting

    def add(self, descriptor: int, handler: Handler, urgent: bool = True) -> None:
        self._poller.add(descriptor)
        if urgent:
            self._urgent.add(descriptor)
        self._handlers[descriptor] = handler

    def remove(self, descriptor: int) -> None:
        """Removes an urgent descriptor."""
        self._poller.remove(descriptor)
        self._urgent.remove(descriptor)
        del self._handlers[descriptor]

    def run_once(self, timeout_s: float, idle: bool = False) -> None:
        """Waits up to `timeout_s` for input, and handles it.

        While `idle`, only urgent input ends the wait, and the rest is handled along with it.
        """
        due, self._due = self._due, set()
        if idle and not due:
            self._urgent.wait(timeout_s)
            timeout_s = 0
        due.update(self._poller.wait(0 if due else timeout_s))
        for descriptor in [each for each in self._handlers if each in due]:
            if descriptor in self._handlers and self._handlers[descriptor]():
                self._due.add(descriptor)

    def _silence(self) -> bool:
        self._alarm.recv(4096)
        return False
