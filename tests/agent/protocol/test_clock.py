"""Any cadence, and slot numbers that wrap."""

import itertools

import numpy as np
import pytest
from helpers import LONG_BUDGET, cell_channels, play, play_until_heard, shell

from ddcbf_agent import Actor, Message, RequestError, Station
from ddcbf_agent.protocol.clock import Cadence, Clock

ACTOR, H = Actor(), cell_channels(3, slots=41)


def run(slots, stride=0, **clock):
    """[request, bs, beam, antenna]. With `stride`, the CSI is that old. User 5 pauses at times."""
    stations, beams = [Station(bs, ACTOR, **clock) for bs in range(3)], []
    options = {"csi_age": stride, "csi_error": 1e-14} if stride else {}
    for turn, (slot, h) in enumerate(zip(slots, H)):
        users = range(5 if turn % 7 > 3 else 6)
        decided = [
            station.decide(slot, h[bs, users], users, users[2 * bs :][:2], **options)
            for bs, station in enumerate(stations)
        ]
        for station, (_, message) in itertools.product(stations, decided):
            station.receive(Message.from_bytes(message.to_bytes()))
        assert [decision.neighbours for decision, _ in decided] == [2 * (turn > 0)] * 3
        beams.append(np.concatenate([decision.w for decision, _ in decided[:2]]))
    return np.array(beams)


@pytest.mark.parametrize("gaps", [[7], [10], [5000], [1, 1, 1, 17]])
def test_the_beams_do_not_depend_on_the_cadence_or_the_first_number(gaps):
    slots = 123 + np.cumsum(np.resize(gaps, 41))
    np.testing.assert_array_equal(run(slots), run(range(41)))


@pytest.mark.parametrize(("wrap", "stride"), [(20480, 10), (100, 10), (20480, 2000)])
def test_old_csi_gives_the_same_beams_across_a_wrap(wrap, stride):
    slots = (wrap + stride * np.arange(-25, 16)) % wrap
    np.testing.assert_allclose(run(slots, stride, slot_wrap=wrap), run(range(41), 1), atol=1e-6)


@pytest.mark.parametrize("wrap", [10240, 20480, 40960, 81920, 163840, 327680, 655360])
def test_a_wrap_of_the_frame_number_loses_nothing_without_slot_wrap(wrap):
    slots = (wrap + 10 * np.arange(-25, 16)) % wrap
    np.testing.assert_allclose(run(slots, 10), run(range(41), 1), atol=1e-6)


def test_without_slot_wrap_numbers_may_also_run_on_or_restart():
    for slots, runs in [([20460, 20470, 20480, 20490], 1), ([15000, 15010, 0, 10], 2)]:
        station = Station(0, ACTOR)
        for slot in slots:
            station.decide(slot, H[0, 0], range(6), [0])
        assert (station.responder.runs, station.responder.cadence.last) == (runs, slots[-1])


def test_a_silent_neighbour_stops_counting_and_does_not_return_with_the_wrap():
    station = Station(0, ACTOR, slot_wrap=100)
    station.decide(0, H[0, 0], range(6), [0])
    station.receive(Station(1, ACTOR).decide(0, H[0, 1], range(6), [2])[1])
    counted = [
        station.decide(slot % 100, H[0, 0], range(6), [0])[0].neighbours
        for slot in range(10, 310, 10)
    ]
    assert counted == [1] * 6 + [0] * 24
    with pytest.raises(RequestError, match="slot_wrap is 100"):
        station.decide(100, H[0, 0], range(6), [0])


def test_the_next_request_is_expected_by_the_tdd_pattern():
    cadence, slots = Cadence(Clock()), np.cumsum([1, 1, 8] * 6).tolist()
    for count, (slot, following) in enumerate(itertools.pairwise(slots)):
        cadence.note_request(slot)
        assert count < 6 or cadence.requests.expected == following


def test_what_came_between_the_last_two_requests_is_one_request_old():
    cadence = Cadence(Clock())
    times = np.random.default_rng(0).integers(1, 7, 60).cumsum().tolist()
    for before, last in zip([times[0] - 1, *times], times):
        cadence.note_request(last)
        for time in range(last - 20, last + 5):
            assert (before <= time < last) == (cadence.rounds_between(time, last) == 1)


@pytest.mark.parametrize("first", range(7))
def test_the_downlink_slots_of_a_tdd_period_become_one_round(first):
    cadence = Cadence(Clock(0.5))
    starts = [slot for slot in range(first, 100) if slot % 10 < 7 and cadence.note_request(slot)]
    assert starts[-5:] == [50, 60, 70, 80, 90] and cadence.round_slots == 6


def test_a_message_counts_for_30_ms_however_often_the_radio_asks():
    station = Station(0, ACTOR, slot_ms=0.5)
    station.receive(Station(1, ACTOR).decide(0, H[0, 1], range(6), [2])[1])
    counted = [station.decide(slot, H[0, 0], range(6), [0])[0].neighbours for slot in range(1, 80)]
    assert counted == [1] * 60 + [0] * 19


def test_daemons_coordinate_and_report_across_a_wrap(agents):
    network = agents(2, top="slot_ms = 0.5\nslot_wrap = 200")
    clients = dict(enumerate(network.start(0, 1, options=LONG_BUDGET)))
    slots = itertools.cycle(range(0, 200, 10))
    play_until_heard(clients, slots, H[0], 1)
    while (slot := next(slots)) != 0:
        play(clients, slot, H[0])
    assert [play({0: clients[0]}, slot, H[0])[0].neighbours for slot in (0, 10)] == [1, 1]
    (peer,) = clients[0].status()["peers"]
    assert (peer["slot"], peer["age_slots"], peer["age_requests"]) == (190, 20, 2)
    assert shell("agent", "status", "--network", network.file).stdout.count("1/1") == 4
