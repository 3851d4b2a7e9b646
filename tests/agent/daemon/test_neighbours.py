"""Neighbours that start late, freeze, die, lie or flood."""

import itertools
import signal
import threading
from dataclasses import replace

import numpy as np
import zmq
from helpers import LONG_BUDGET, cell_channels, play, play_until_heard, wait_until

from ddcbf_agent import Station

H = cell_channels(0)[0]
REPORT = Station(1).decide(0, H[1], range(6), [2, 3])[1]


def test_a_neighbour_may_start_late_freeze_die_and_restart(agents):
    network, slots = agents(3, tcp=True), itertools.count()
    pair = dict(enumerate(network.start(0, 1)))
    play_until_heard(pair, slots, H, 1)
    everyone = pair | {2: network.start(2)[0]}
    play_until_heard(everyone, slots, H, 2)

    network.processes[2].send_signal(signal.SIGSTOP)
    play_until_heard(pair, slots, H, 1)
    network.processes[2].send_signal(signal.SIGCONT)
    play_until_heard(everyone, slots, H, 2)

    network.processes[2].kill()
    network.processes[2].wait()
    play_until_heard(pair, slots, H, 1)
    play_until_heard(pair | {2: network.start(2)[0]}, itertools.count(), H, 2)


def impostor(agents):
    """A real station 0, and a socket in the place of station 1."""
    network = agents(3)
    fake = network.socket(zmq.XPUB)
    fake.bind(network.peer[1])
    (client,) = network.start(0, options=LONG_BUDGET)
    assert fake.recv() == b"\x01"
    return network, fake, client


def test_bad_messages_are_counted_and_change_nothing(agents):
    network, fake, client = impostor(agents)
    as_another, nan = replace(REPORT, bs=2), replace(REPORT, entries=REPORT.entries * np.nan)
    for payload in [
        b"junk",
        as_another.to_bytes(),
        nan.to_bytes(),
        replace(REPORT, slot=10**9).to_bytes(),
    ]:
        fake.send(payload)
    wait_until(lambda: client.status()["messages"] == 1)
    assert client.status()["bad_messages"] == 3
    (reply,) = play({0: client}, 1, H)
    np.testing.assert_array_equal(reply.w, Station(0).decide(1, H[0], range(6), [0, 1])[0].w)
    wait_until(lambda: "refused a message of station 1" in network.log(0))


def test_the_link_returns_after_an_oversized_message(agents):
    _, fake, client = impostor(agents)
    fake.send(bytes(9 << 20))
    assert [fake.recv(), fake.recv()] == [b"\x00", b"\x01"]
    fake.send(REPORT.to_bytes())
    wait_until(lambda: client.status()["messages"] == 1)


def test_a_flood_does_not_stop_the_replies(agents):
    _, fake, client = impostor(agents)
    done, payload = threading.Event(), REPORT.to_bytes()

    def flood():
        for _ in range(5_000_000):
            if done.is_set():
                break
            fake.send(payload)

    thread = threading.Thread(target=flood)
    thread.start()
    try:
        wait_until(lambda: client.status()["messages"] > 200)
        assert [play({0: client}, 1, H)[0].neighbours for _ in range(10)] == [1] * 10
        assert thread.is_alive()
    finally:
        done.set()
        thread.join()
