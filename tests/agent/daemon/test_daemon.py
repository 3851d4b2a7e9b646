"""The radio's side of a real daemon."""

import os
import signal
import urllib.request
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq
from helpers import (
    LONG_BUDGET,
    ask,
    assert_one_line_error,
    cell_channels,
    free_port,
    shell,
    slot_request,
    textbook_max_slnr,
    wait_until,
)
from prometheus_client.parser import text_string_to_metric_families

from ddcbf_agent import Client, NoReplyError, RequestError, Station
from ddcbf_agent.daemon.budget import Budget

H = cell_channels(0)[0, 0].astype(np.complex64)
USERS = list(range(6))


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_a_daemon_serves_without_training_libraries_and_stops_cleanly(agents, stop):
    network = agents(1, tcp=True)
    (client,) = network.start(0, options=LONG_BUDGET)
    reply = client.beams(3, H, USERS, [0, 1])
    np.testing.assert_array_equal(reply.w, Station(0).decide(3, H, USERS, [0, 1])[0].w)
    assert (reply.source, reply.neighbours, reply.late) == ("actor", 0, False)
    assert client.beams(4, H.astype(complex), USERS, [0]).w.dtype == np.complex128
    libraries = Path(f"/proc/{network.processes[0].pid}/maps").read_text()
    assert "onnxruntime" in libraries
    assert "libtorch" not in libraries
    assert "h5py" not in libraries
    network.processes[0].send_signal(stop)
    assert network.processes[0].wait(30) == 0


def test_framing_errors_and_metrics(agents):
    network, port = agents(2), free_port()
    (client,) = network.start(0, options=["--metrics-port", port])
    assert ask(network.raw_client(0, zmq.REQ), slot_request(1, H))["type"] == "beams"
    raw = network.raw_client(0)
    raw.send_multipart([b"a", b"", b"b", msgpack.packb(slot_request(2, H))])
    assert raw.recv_multipart()[:-1] == [b"a", b"", b"b"]

    assert ask(raw, b"\xc1")["field"] == ""
    assert ask(raw, {"v": 2, "type": "status"})["field"] == "v"
    assert ask(raw, {"v": 1, "type": "dance"})["field"] == "type"
    for _ in range(50):
        refusal = ask(raw, slot_request(0, H, serve=[9]))
    assert (refusal["type"], refusal["field"], refusal["slot"]) == ("error", "serve", 0)
    with pytest.raises(RequestError, match="has 6 rows for 5 users"):
        client.beams(0, H, USERS[1:], [1])
    assert client.status()["slot"] == 2
    wait_until(lambda: "6 rows" in network.log(0))
    assert network.log(0).count("serve names user 9") < 10

    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    page = opener.open(f"http://127.0.0.1:{port}/metrics").read().decode()
    values = {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(page)
        for sample in family.samples
    }
    assert values["ddcbf_slots_total",] == values["ddcbf_compute_seconds_bucket", "+Inf"] == 2
    assert values["ddcbf_errors_total", "serve"] == 50
    assert values["ddcbf_neighbour_age_slots", "1"] == float("inf")


def test_an_impossible_budget_gets_a_late_max_slnr(agents):
    network = agents(1)
    (client,) = network.start(0, options=["--budget-ms", 0.001])
    reply = client.beams(0, H, USERS, [0, 1])
    assert (reply.source, reply.late) == ("fallback", True)
    np.testing.assert_allclose(reply.w, textbook_max_slnr(H, [0, 1]), atol=1e-5)
    wait_until(
        lambda: "slot 0 got the fallback: the precoder would have been late" in network.log(0)
    )


def test_sighup_during_start_up_is_a_reload_once_ready(agents):
    network = agents(1)
    network.launch(0, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    wait_until(lambda: "typer" in network.log(0), poll_s=0.001)
    network.processes[0].send_signal(signal.SIGHUP)
    with Client(network.radio[0], timeout_s=60) as client:
        wait_until(lambda: client.status()["reloads"] == 1)


def test_the_budget_ignores_one_slow_slot_and_lets_the_actor_return():
    budget, request, allowed = Budget(2e-3), Station(0).responder.parse(slot_request(0, H)), []
    for took_ms in [1, 1, 1, 9, 9, 9, 1, 1, 1]:
        budget.observe(request, took_ms / 1e3)
        allowed.append(budget.allows(request, 0))
    assert allowed == [True] * 5 + [False] * 3 + [True]
    assert not budget.allows(request, 1.5e-3)


def test_without_time_for_the_corrector_a_request_is_priced_and_the_corrector_comes_back():
    station, budget, said = Station(0, rate_model="nr-256qam"), Budget(60), []
    parts, request = (
        (station.responder, station._plans),
        station.responder.parse(slot_request(0, H)),
    )
    for _ in range(5):
        budget.observe(request, 100, corrected=True)
    for _ in range(25):
        budget.recover(*parts, decision := budget.answer(*parts, request, 0))
        said.append((decision.source, decision.decided_by))
    assert said == [("actor", "pricing")] * 23 + [("actor", "actor")] * 2


def test_in_a_backlog_the_newest_slot_goes_first(agents):
    network = agents(1)
    (client,) = network.start(0, options=LONG_BUDGET)
    raw = network.raw_client(0)
    # A large request keeps the daemon busy while the others queue up behind it.
    busy = slot_request(0, np.tile(cell_channels(1, 1, 1, 200, 200)[0], (20, 1, 1)))
    for request in [busy, *(slot_request(slot, H) for slot in range(1, 11))]:
        raw.send(msgpack.packb(request))
    replies = [msgpack.unpackb(raw.recv()) for _ in range(11)]
    order = [reply["slot"] for reply in replies]
    assert sorted(order) == list(range(11))
    assert order.index(10) < order.index(9)
    assert replies[order.index(10)]["source"] == "actor"
    assert replies[order.index(9)]["source"] == "fallback"
    assert replies[order.index(9)]["superseded"]
    wait_until(lambda: "a newer request was already waiting" in network.log(0))
    assert client.status()["slot"] == 10


def test_a_client_that_never_reads_blocks_nobody(agents):
    network = agents(1)
    (client,) = network.start(0)
    deaf = network.socket(zmq.DEALER)
    deaf.rcvhwm = 1
    deaf.connect(network.radio[0])
    for _ in range(4000):
        deaf.send_multipart([bytes(2000), b"\xc1"])
    wait_until(lambda: client.status()["errors"].get("") == 4000)
    wait_until(lambda: client.beams(0, H, USERS, [0]).source == "actor")


def test_a_client_survives_a_timeout_and_never_gets_a_stale_reply(agents):
    network = agents(1)
    network.start(0)
    with Client(network.radio[0], timeout_s=0.1) as client:
        network.processes[0].send_signal(signal.SIGSTOP)
        with pytest.raises(NoReplyError):
            client.beams(0, H, USERS, [0, 1, 2])
        network.processes[0].send_signal(signal.SIGCONT)
        client.timeout_s = 30
        assert client.beams(1, H, USERS, [0]).w.shape == (1, 8)


def test_pinning_and_spinning(agents):
    network, cpu = agents(1), max(os.sched_getaffinity(0))
    (client,) = network.start(0, options=["--cpu", cpu, "--spin"])
    assert os.sched_getaffinity(network.processes[0].pid) == {cpu}
    wait_until(lambda: client.beams(0, H, USERS, [0]).source == "actor")


@pytest.mark.parametrize("tcp", [True, False])
def test_an_endpoint_in_use_is_refused_and_left_alone(agents, tcp):
    network = agents(1, tcp=tcp)
    network.start(0)
    assert_one_line_error(shell("agent", "serve", "--bs", 0, "--network", network.file), "in use")
    assert ask(network.raw_client(0), {"v": 1, "type": "status"})["ready"]


def test_start_up_faults_get_one_line(agents, tmp_path):
    serve = ["agent", "serve", "--network", agents(2).file, "--bs"]
    (tmp_path / "text.onnx").write_text("hello")
    assert_one_line_error(shell(*serve, 9), "no station 9", "0, 1")
    assert_one_line_error(shell(*serve, 0, "--actor", tmp_path / "none.onnx"), "does not exist")
    assert_one_line_error(shell(*serve, 0, "--actor", tmp_path / "text.onnx"), "not an actor")
    assert_one_line_error(shell(*serve, 0, "--cpu", 9999), "not available")


def test_status_shows_the_whole_network(agents):
    network = agents(2)
    network.start(0)[0].beams(41, H, USERS, [0])
    result = shell("agent", "status", "--network", network.file, "--timeout-s", 2)
    assert_one_line_error(result, "station 1: no reply")
    _, up, down = (line.split() for line in result.stdout.splitlines())
    assert up[:4] == ["0", "ready", "41", "1"]
    assert down[:3] == ["1", "no", "reply"]
    assert shell("agent", "status", "--network", network.file, "--bs", 0).returncode == 0
