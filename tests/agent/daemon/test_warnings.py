"""Each mistake of a radio's glue gets its warning, and a healthy network gets none."""

import shutil
import signal
import subprocess
import urllib.request

import numpy as np
import pytest
import zmq
from helpers import (
    LONG_BUDGET,
    as_sounded,
    cell_channels,
    free_port,
    program,
    ray_channels,
    shell,
    wait_until,
)

from ddcbf_agent import Station
from ddcbf_agent.daemon.watching.watch import Watch
from ddcbf_agent.protocol.sounding import parse_sounding, sounding_fields

H = cell_channels(0)[0]


def played(numbers, offset=0, second=(2, 3), scale=1, heard=lambda count: True, **clock):
    """The kinds of station 0's warnings after each request."""
    stations, kinds = [Station(bs, **clock) for bs in (0, 1)], []
    watch, wrap = Watch(stations[0].responder, [1]), clock.get("slot_wrap", 1 << 40)
    for count, slot in enumerate(numbers):
        watch.note(stations[0].decide(slot % wrap, H[0] * scale, range(6), [0, 1])[0])
        if heard(count):
            stations[0].receive(
                stations[1].decide((slot + offset) % wrap, H[1], range(6), second)[1]
            )
        kinds.append({kind for kind, _ in watch.warnings()})
    return kinds


@pytest.mark.parametrize(
    ("mistake", "kinds"),
    [
        ({"offset": 500}, {"slot-offset", "no-neighbours"}),
        (
            {"offset": -500, "heard": lambda count: count % 10 == 0},
            {"slot-offset", "no-neighbours"},
        ),
        ({"second": (0, 1)}, {"served-twice"}),
        ({"scale": 1e5}, {"csi-scale"}),
        ({"scale": 1e-6}, {"csi-scale"}),
        ({"heard": lambda count: count < 5}, {"no-neighbours"}),
    ],
)
def test_a_mistake_is_named_within_a_hundred_requests(mistake, kinds):
    assert played(range(1000, 1990, 10), **mistake)[-1] == kinds


@pytest.mark.parametrize("gaps", [[1], [10], [1, 1, 1, 7], [400], [3, 50, 1]])
def test_a_healthy_network_has_none_at_any_cadence(gaps):
    numbers = np.cumsum(np.resize(gaps, 150)).tolist()
    assert not any(played(numbers, slot_wrap=1024))
    assert not any(played(numbers, heard=lambda count: count % 3 == 0))


def sounded(
    stamp=lambda slot: slot - 8, ids=(0, 1, 2), subbands=2, full_scale=32767, sinr_db=None, every=4
):
    """The kinds of warnings in 100 requests. The third user has `subbands`."""
    station, seen = Station(0, "none"), set()
    watch, h = Watch(station.responder, []), ray_channels(0, 1, 3, 1, 2, 64)[0]
    whole = (h[..., None].view(float) * full_scale / abs(h).max()).clip(-32767, 32767).astype("i2")
    for count, slot in enumerate(range(1000, 2000, 10)):
        for user in range(3):
            if (count + user) % every == 0:
                csi = whole[user : user + 1, :, :, : subbands if user == 2 else 2]
                fields = sounding_fields(stamp(slot), csi, ids[user], gain_db=-110, snr_db=30)
                watch.note_sounding(station.responder.add_sounding(parse_sounding(fields)))
        decision, _ = station.decide(slot, serve=range(3))
        assert count < every or len(decision.w) == 2
        station.feedback(slot, range(3), sinr_db or [each or 0 for each in decision.sinr_db])
        watch.note(decision)
        seen |= {kind for kind, _ in watch.warnings()}
    return seen


@pytest.mark.parametrize(
    ("mistake", "kinds"),
    [
        ({}, set()),
        ({"every": 32}, set()),
        ({"stamp": lambda slot: slot + 400}, {"sounding-clock"}),
        ({"stamp": lambda slot: 990}, {"sounding-clock"}),
        ({"stamp": lambda slot: 990, "every": 16}, {"sounding-clock"}),
        ({"ids": (0, 1, 70002)}, {"unsounded"}),
        ({"subbands": 1}, {"mixed-shapes"}),
        ({"full_scale": 1e5}, {"clipped"}),
        ({"sinr_db": [-9] * 3}, {"forecast-off"}),
    ],
)
def test_a_mistake_of_sounding_glue_is_named_within_a_hundred_requests(mistake, kinds):
    assert sounded(**mistake) == kinds


def test_a_record_folder_that_has_gone_is_named(agents, tmp_path):
    (client,) = agents(1).start(0, options=["--record", tmp_path / "logs"])
    assert client.status()["warnings"] == []
    shutil.rmtree(tmp_path / "logs")
    assert [warning["kind"] for warning in client.status()["warnings"]] == ["record-gone"]


def test_a_warning_ends_with_its_cause():
    kinds = played(range(250), second=(0, 1), heard=lambda count: count < 100)
    assert (kinds[99], kinds[-1]) == ({"served-twice"}, {"no-neighbours"})


def test_the_status_log_metrics_and_live_view_agree(agents):
    network, port = agents(1), free_port()
    (client,) = network.start(0, options=[*LONG_BUDGET, "--metrics-port", port])
    for count, csi in enumerate(as_sounded(ray_channels(0, 30, ports=2), 0)):
        client.sound(10 * count, csi, range(4), snr_db=[30] * 4)  # it has lost its path loss
        beams = client.beams(10 * count + 7, serve=[0, 1], w_bits=9)
    status = client.status()
    assert [warning["kind"] for warning in status["warnings"]] == ["csi-scale"]
    assert (status["layers"], status["sounding_age_slots"]) == (beams.w.shape[1], 7)
    assert status["tracking_gain_db"] > 3
    metrics = urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics").read().decode()
    assert 'ddcbf_warnings{kind="csi-scale"} 1.0' in metrics
    assert f"ddcbf_sinr_db {status['sinr_db']}" in metrics
    command = [program("agent"), "status", "--watch", "--every-s", "0.1", "--network", network.file]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as view:
        shown = "".join(view.stdout.readline() for _ in range(10))
        view.send_signal(signal.SIGINT)
        assert view.wait(30) == 0
    assert shown.count("warning: station 0: the CSI has a gain") == 2
    assert f" {status['tracking_gain_db']:.1f} " in shown
    assert network.log(0).count("the CSI has a gain") == 1


def test_a_client_without_a_key_is_counted(agents, tmp_path):
    public = shell("agent", "keygen", tmp_path / "a.key").stdout.strip()
    keys = f'public_key = "{public}"\nsecret_key_file = "{tmp_path / "a.key"}"'
    network = agents(1, tcp=True, each=lambda bs: keys)
    (client,) = network.start(0)
    before = client.status()["refused_keys"]
    network.raw_client(0, zmq.DEALER)
    wait_until(lambda: client.status()["refused_keys"] > before and "no key" in network.log(0), 20)
