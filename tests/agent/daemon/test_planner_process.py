"""The planner's process: load, faults and equality with `Station`."""

import gc
import itertools
import os
import signal
import socket
import threading
import time

import msgpack
import numpy as np
import psutil
import pytest
import zmq
from helpers import (
    LONG_BUDGET,
    NOISE_W,
    as_sounded,
    ask,
    layer_rates,
    ray_channels,
    textbook_max_slnr,
    wait_until,
)

from ddcbf_agent import Message, Station
from ddcbf_agent.daemon.planning.mailboxes import JOBS, PLANS, Job, Mailboxes
from ddcbf_agent.daemon.planning.process import Worker
from ddcbf_agent.native.threads import Threads
from ddcbf_agent.planner import EFFORTS, Planner
from ddcbf_agent.protocol.request import slot_fields
from ddcbf_agent.protocol.sounding import parse_sounding, sounding_fields

SENT = 1e-5 * as_sounded(ray_channels(0, 16, users=6, ports=2, subbands=17, antennas=64), 1)


def slot(radio, number, **options):
    """For a `Client` or a `Station`."""
    radio.sound(2 * number, SENT[number % 16], range(6), snr_db=[30] * 6)
    ask = getattr(radio, "beams", None) or (lambda *a, **k: radio.decide(*a, **k)[0])
    reply = ask(2 * number + 1 + (number == 7), serve=[0, 1, 2][number % 2 :], **options)
    radio.feedback(2 * number + 1, [1], [12])
    return reply


def test_with_a_long_budget_neither_the_process_nor_threads_change_the_beams(agents):
    (client,) = agents(1).start(0, options=["--threads", 2, *LONG_BUDGET])
    radios = Station(0), Station(0, threads=3), client
    for number in range(16):
        plain, *others = (slot(radio, number, w_bits=[9, None][number % 2]) for radio in radios)
        for other in others:
            np.testing.assert_array_equal(other.w, plain.w)
            assert (other.sinr_db, other.plan_age_slots, other.source) == (
                plain.sinr_db,
                0,
                "actor",
            )
    assert client.status()["feedbacks"] == 16


def test_threads_share_a_carrier_and_give_the_same_beams():
    sent = 1e-5 * as_sounded(ray_channels(2, 6, users=4, ports=2, subbands=100, antennas=64), 1)
    before, stations = set(threading.enumerate()), (Station(0), Station(0, threads=3))
    for number, csi in enumerate(sent):
        for station in stations:
            station.sound(2 * number, csi, range(4), snr_db=[30] * 4)
        alone, shared = (each.decide(2 * number + 1, serve=range(4))[0].w for each in stations)
        np.testing.assert_array_equal(alone, shared)
    helpers = set(threading.enumerate()) - before
    assert alone.any() and len(helpers) == 2
    del station, stations
    gc.collect()
    wait_until(lambda: not any(helper.is_alive() for helper in helpers))


def test_a_helper_takes_part_and_is_awaited():
    meeting, ended = threading.Barrier(2, timeout=30), []

    def kernel(turns):
        meeting.wait()
        time.sleep(0.05 * (threading.current_thread() is not threading.main_thread()))
        ended.append(turns)

    Threads(2).share(1 << 20, kernel)
    assert len(ended) == 2 and ended[0] is ended[1]


def test_on_a_carrier_statistical_users_are_sampled_alike_whatever_was_planned_ahead(agents):
    sent = as_sounded(ray_channels(1, 24, users=6, ports=1, subbands=40, antennas=64), 1, 10)
    sent *= np.array([1e-5, 1e-5, 1e-5, 3e-8, 3e-8, 3e-8])[:, None, None, None]
    network, station, other = agents(2), Station(0), Station(1)
    neighbour = network.socket(zmq.XPUB)
    neighbour.bind(network.peer[1])
    (client,) = network.start(0, options=LONG_BUDGET)
    neighbour.recv()
    for number, csi in enumerate(sent):
        for radio in (station, client):
            radio.sound(2 * number, csi, range(6), snr_db=[10] * 6)
        time.sleep(0.02 * (number % 2))  # in which it plans for a request that never comes
        then = 2 * number + 1 + (number % 3 == 0)
        np.testing.assert_array_equal(
            client.beams(then, serve=[0, 1, 2]).w, station.decide(then, serve=[0, 1, 2])[0].w
        )
        other.sound(2 * number, csi[::-1], range(6), snr_db=[10] * 6)
        station.receive(message := other.decide(then, serve=[3, 4, 5])[1])
        neighbour.send(message.to_bytes())
        wait_until(lambda number=number: client.status()["messages"] > number)
    samples = [
        link.samples
        for user in station.planner.tracker.users.values()
        for link in user.links.values()
    ]
    assert min(samples[:3]) == 24 and max(samples[3:]) < 12


def test_large_replies_that_a_client_leaves_unread_are_not_kept(agents):
    network = agents(1)
    (client,), deaf = network.start(0), network.socket(zmq.DEALER)
    deaf.rcvhwm = 1
    deaf.connect(network.radio[0])
    client.sound(0, 1e-5 * ray_channels(0, 1, 8, 2, 68, 64)[0], range(8))
    request = {"v": 1, "type": "slot", "slot": 1, "serve": list(range(8)), "layers": [2] * 8}
    for _ in range(300):
        deaf.send(msgpack.packb(request))
    wait_until(lambda: client.status()["slots"] == 300)
    kept_bytes = 0
    while deaf.poll(1000):
        kept_bytes += len(deaf.recv())
    assert 32 << 20 < kept_bytes < 48 << 20
    assert ask(deaf, request)["type"] == "beams"
    assert all(client.beams(2, serve=range(8), layers=[2] * 8).w.any() for _ in range(100))


def test_a_flood_of_soundings_is_thinned_out_and_never_refused(agents):
    network = agents(1)
    (client,), raw = network.start(0), network.raw_client(0)
    slot(client, 0)
    planner = psutil.Process(client.status()["planner_pid"])
    planner.suspend()
    for number in range(2, 300):
        fields = sounding_fields(number, SENT[number % 16].astype("F"), range(6), snr_db=[30] * 6)
        raw.send(msgpack.packb(fields))
        assert msgpack.unpackb(raw.recv())["type"] == "stored"
    status = client.status()
    assert status["skipped_soundings"] > 0 and status["soundings"] == 299
    assert "overloaded" in [warning["kind"] for warning in status["warnings"]]
    assert client.beams(300, serve=[0, 1]).w.any()


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
def test_a_planner_that_dies_or_hangs_is_replaced_while_beams_keep_coming(agents, fault):
    network, numbers = agents(1), iter(range(10**6))
    (client,) = network.start(0)
    wait_until(lambda: slot(client, number := next(numbers)).source == "actor" and number > 20)
    old = psutil.Process(client.status()["planner_pid"])
    old.send_signal(fault)

    def recovered():
        reply = slot(client, next(numbers))
        assert reply.w.any() and np.isfinite(reply.w).all() and abs(reply.plan_age_slots) <= 6
        return client.status()["planner_pid"] != old.pid and reply.source == "actor"

    wait_until(recovered)
    assert client.status()["planner_restarts"] >= 1 and not old.is_running()
    wait_until(lambda: "and is replaced" in network.log(0))


def test_a_new_planner_starts_from_every_user_s_newest_sounding(agents):
    (client,) = agents(1).start(0, options=LONG_BUDGET)
    for user in range(80):
        client.sound(0, SENT[user % 16, user % 6, None, ..., :2], [user])
    for restarts in (1, 2):
        psutil.Process(client.status()["planner_pid"]).kill()
        wait_until(lambda count=restarts: client.status()["planner_restarts"] == count)
        reply = client.beams(restarts, serve=[0, 79])
        assert reply.decided_by == "actor" and all(reply.layers)


@pytest.mark.parametrize(("budget_ms", "avoided"), [(0.5, 1), (5000, 0)])
def test_on_a_short_budget_all_threads_keep_off_one_core_for_the_planner(
    agents, budget_ms, avoided
):
    network, cores = agents(1), os.sched_getaffinity(0)
    (client,) = network.start(0, options=["--budget-ms", budget_ms])
    for number in range(16):
        slot(client, number)
    threads = psutil.Process(network.processes[0].pid).threads()
    wanted = {max(1, len(cores) - avoided)}
    wait_until(lambda: {len(os.sched_getaffinity(each.id)) for each in threads} == wanted)
    assert len(threads) > 2 and os.sched_getaffinity(client.status()["planner_pid"]) == cores


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_the_planner_does_not_outlive_the_agent_even_if_it_is_stopped(agents, stop):
    network = agents(1)
    planner = psutil.Process(network.start(0)[0].status()["planner_pid"])
    planner.suspend()
    network.processes[0].send_signal(stop)
    wait_until(lambda: not planner.is_running() or planner.status() == "zombie", 20)


def test_a_sounding_that_waits_behind_a_problem_is_in_its_plan():
    station, boxes, (ours, theirs) = Station(0), Mailboxes(), socket.socketpair()
    responder, jobs = station.responder, []
    for number in range(2):
        responder.add_sounding(parse_sounding(sounding_fields(number, SENT[number], range(6))))
        jobs.append(responder.updates)
        responder.updates = []
    request = responder.parse(slot_fields(2, serve=[0, 1, 2]))
    problem = responder.scheduler.problem_for(request, (64, 17), request.serve)
    boxes.put(JOBS[0], Job([], jobs[0], problem, EFFORTS[0], PLANS[0]))
    boxes.put(JOBS[1], Job([], jobs[1], None, EFFORTS[0], JOBS[1]))
    with ours, theirs:
        ours.send(bytes(JOBS))
        Worker(theirs, boxes, Planner()).do_next_job()
        assert ours.recv(2) == bytes(reversed(JOBS))
    (in_order := Planner()).take(jobs[0] + jobs[1])
    wanted = in_order.plan(problem).directions
    np.testing.assert_array_equal(boxes.take(PLANS[0]).plan.directions, wanted)


def test_a_plan_for_users_whose_width_has_changed_leaves_them_out():
    station = Station(0)
    station.sound(0, SENT[0], range(6))
    request = station.responder.parse(slot_fields(1, serve=[0, 1]))
    problem = station.responder.scheduler.problem_for(request, (64, 17), [0, 1])
    station.sound(1, SENT[1, :1, ..., :5], [0])
    assert station.planner.plan(problem).ports == [0, 2]


def test_with_the_default_budget_every_offer_is_served_at_once_and_plans_take_over(agents):
    (client,) = agents(1, top="slot_ms = 0.5").start(0)
    client.sound(0, h := 1e-5 * ray_channels(0, 1, 6, 1, 2)[0], range(6), snr_db=[100] * 6)
    planner, slots = psutil.Process(client.status()["planner_pid"]), itertools.count(0, 10)

    def served(users, **options):
        client.sound(number := next(slots), h, range(6), snr_db=[100] * 6)
        reply = client.beams(number, serve=users, **options)
        power_w = 10 ** (options.get("power_dbm", 38) / 10 - 3)
        rates = layer_rates(h[None, users] / NOISE_W**0.5, [reply.w], [reply.layers])
        plain = [textbook_max_slnr(h[users, 0, :, b], range(len(users)), power_w) for b in (0, 1)]
        assert (
            rates.sum()
            > 0.98 * layer_rates(h[None, users] / NOISE_W**0.5, [plain], [[1] * len(users)]).sum()
        )
        return reply.source, reply.decided_by

    assert served([0, 1, 2]) == ("fallback", "rzf")
    wait_until(lambda: served([0, 1, 2]) == ("actor", "actor"))
    planner.suspend()
    assert served([0, 1, 2], power_dbm=10) == served([3, 4, 5]) == ("fallback", "rzf")
    planner.resume()
    counts = client.status()["decided_by"]
    assert counts["rzf"] >= 3 and sum(counts.values()) == client.status()["slots"]


def test_a_planner_that_gets_no_time_is_warned_of_until_it_is_back(agents):
    (client,), numbers = agents(1).start(0), itertools.count()

    def warns():
        assert slot(client, next(numbers)).w.any()
        return "planner-down" in [each["kind"] for each in client.status()["warnings"]]

    psutil.Process(client.status()["planner_pid"]).suspend()
    wait_until(warns)
    wait_until(lambda: not warns())


def test_a_request_in_every_slot_costs_one_plan_and_one_message_a_round(agents):
    network = agents(1, top="slot_ms = 0.5")
    (client,), heard = network.start(0), network.socket(zmq.SUB)
    heard.subscribe(b"")
    heard.connect(network.peer[0])
    periods, replies = itertools.count(), []

    def period():
        first = 10 * next(periods)
        client.sound(first, SENT[first // 10 % 16, ..., :2], range(6), snr_db=[30] * 6)
        time.sleep(0.01)
        replies[:] = [
            client.beams(first + n, serve=[0, 1], weights=[1, 1 + n / 100]) for n in range(3, 10)
        ]
        ages = [reply.plan_age_slots for reply in replies]
        return replies[0].source == "actor" and ages == list(range(-3, 4)) and heard.poll(0)

    wait_until(period)
    assert all(np.array_equal(reply.w, replies[0].w) for reply in replies)
    rounds = []
    while heard.poll(100):
        rounds.append(Message.from_bytes(heard.recv()).slot // 10)
    assert rounds == sorted(set(rounds))
