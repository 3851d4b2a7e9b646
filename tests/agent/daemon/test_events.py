"""The daemon's wait for input, on real sockets."""

import signal
import socket
import threading

import pytest

from ddcbf_agent.daemon.events import Events


@pytest.mark.parametrize(("idle", "wanted"), [(False, [b"m"]), (True, [b"m", b"r"])])
def test_a_message_ends_a_wait_but_in_a_doze_is_handled_before_the_next_request(idle, wanted):
    events, handled = Events(), []
    signal.set_wakeup_fd(-1)
    (messages, neighbour), (requests, radio) = socket.socketpair(), socket.socketpair()
    with messages, neighbour, requests, radio:
        events.add(messages.fileno(), lambda: handled.append(messages.recv(1)), urgent=False)
        events.add(requests.fileno(), lambda: handled.append(requests.recv(1)))
        neighbour.send(b"m")
        (later := threading.Timer(0.1 if idle else 60, radio.send, [b"r"])).start()
        events.run_once(120, idle)
        later.cancel()
    assert handled == wanted
