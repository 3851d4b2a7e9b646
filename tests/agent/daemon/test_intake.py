"""Soundings under load, threads, and when the next plan is made."""

import math

import msgpack
import numpy as np
from ddcbf_agent.daemon.intake import Intake
from ddcbf_agent.daemon.timetable import Timetable
from helpers import as_sounded, ray_channels

from ddcbf_agent import Station
from ddcbf_agent.daemon.radio_port import Arrival
from ddcbf_agent.protocol.sounding import sounding_fields

SENT = 1e-5 * as_sounded(ray_channels(0, 8, users=6, ports=2, subbands=17, antennas=64), 1)


def fields(slot):
    return sounding_fields(slot, SENT[slot % 8].astype("F"), range(6), snr_db=[30] * 6)


def beams(threads, prepare):
    station = Station(0, rate_model="nr-256qam", threads=threads)
    for slot, csi in enumerate(SENT):
        station.sound(2 * slot, csi, range(6), snr_db=[30] * 6)
        if prepare:
            station.prepare()
        decision, _ = station.decide(2 * slot + 1 + (slot == 7), serve=[0, 1, 2][slot % 2 :])
    assert decision.source == "actor"
    return decision.w


def test_neither_threads_nor_a_plan_for_another_slot_change_the_beams():
    plain = beams(1, False)
    for threads, prepare in [(3, False), (1, True), (2, True)]:
        np.testing.assert_array_equal(beams(threads, prepare), plain)


def test_a_backlog_sheds_refits_and_is_bounded():
    intake = Intake(station := Station(0))
    taken = [
        intake.offer(Arrival([], b"", 0), station.parse_sounding(fields(t))) for t in range(300)
    ]
    assert taken == [True] * 256 + [False] * 44
    shed = []
    for now_s in (0.0, 1.0):
        steps = 1
        while not intake.step(now_s):
            steps += 1
        shed.append(intake.shedding)
        intake.take()
    assert shed == [False, True]
    assert steps > 1
    assert station.source.tracker.links[5].state.count == 2


def test_a_flooded_daemon_answers_everything_and_says_so(agents):
    network = agents(1)
    (client,), raw = network.start(0), network.raw_client(0)
    payloads = [msgpack.packb(fields(slot)) for slot in range(400)]
    for payload in payloads:
        raw.send(payload)
    kinds = [msgpack.unpackb(raw.recv())["type"] for _ in payloads]
    status = client.status()
    assert (kinds.count("stored"), kinds.count("error")) == (
        status["soundings"],
        status["refused_soundings"],
    )
    assert status["shed_refits"] > 0
    assert "overloaded" in [warning["kind"] for warning in status["warnings"]]
    assert client.beams(400, serve=[0, 1]).source == "actor"


def played(news_after_s):
    """A request every second, a sounding in between, and plans that take 0.2 s."""
    timetable = Timetable()
    for second in range(9):
        timetable.note_request(second)
        timetable.note_news(second + news_after_s, sounding=True)
        timetable.note_prepared(0.2)
    assert timetable.due_at_s(False) == math.inf
    timetable.note_request(10)
    return timetable


def test_the_plan_waits_for_the_usual_sounding_only_if_that_leaves_time():
    assert played(0.5).due_at_s(False) > 11
    assert 10 < played(0.9).due_at_s(False) < 10.8
    (timetable := played(0.5)).note_news(10.5, sounding=True)
    assert timetable.due_at_s(False) == -math.inf < timetable.due_at_s(True)
