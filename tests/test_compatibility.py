"""What earlier releases wrote and offered. Never regenerate it; add a folder for each release."""

import json
import shutil
import time
from dataclasses import asdict

import msgpack
import numpy as np
import pytest
import zmq
from helpers import FIXTURES, LONG_BUDGET, ask, cli, wait_until

from ddcbf_agent import Actor, Message, Station, UserError
from ddcbf_agent.protocol.keys import load_key
from ddcbf_agent.protocol.network import load_network
from ddcbf_datasets import Dataset
from ddcbf_datasets.logs.log_reader import index_logs
from ddcbf_simulator.channels.scenario import load_scenario
from ddcbf_trainer.networks import weights_of
from ddcbf_trainer.runs.checkpoint import load_checkpoint

V1, V2, V3, V4 = (FIXTURES / f"v{release}" for release in (1, 2, 3, 4))
EXPECTED = json.loads((V1 / "expected.json").read_text())


def sum_rate(dataset, *options):
    result = json.loads(cli("sim", "evaluate", dataset, "--json", "--workers", 1, *options))
    return next(iter(result.values()))["sum_rate"]


def test_the_dataset_opens_whole():
    with Dataset(V1 / "dataset.h5") as dataset:
        assert [drop.channels().shape for drop in dataset] == [(4, 1, 2, 4, 2)] * 2
        assert dataset[1].read("user_position_m").shape == (4, 4, 3)
        stored = np.mean([drop.read("rate").sum(-1) for drop in dataset])
        assert (
            dataset.header.source["scenario"]["cells"] == load_scenario(V1 / "scenario.toml").cells
        )
    assert sum_rate(V1 / "dataset.h5", "--method", "mslnr") == pytest.approx(stored, rel=1e-5)


@pytest.mark.parametrize("name", ["graph", "ddpg"])
def test_actors_and_checkpoints_give_their_rates(name, tmp_path):
    cli("train", "export", V1 / f"{name}.checkpoint.npz", "--out", tmp_path / "a.onnx")
    for actor in (V1 / f"{name}.onnx", tmp_path / "a.onnx"):
        rate = sum_rate(V1 / "dataset.h5", "--method", "actor", "--actor", actor)
        assert rate == pytest.approx(EXPECTED[name], rel=1e-4)


@pytest.mark.parametrize(
    ("stem", "data", "steps", "options"),
    [
        (V1 / "graph", V1, 33, "--vary"),
        (V1 / "ddpg", V1, 10, "--method ddpg --state local --strategy shared"),
        (V2 / "graph", V2, 4, "--init default"),
        (
            V2 / "exact",
            V1,
            202,
            "--method ddpg --recipe exact --state local-out --learning-rate 0.1",
        ),
        (V3 / "actor", V3, 4, "--init default --soundings"),
        (V4 / "actor", V1, 5, "--rate-model nr-256qam"),
    ],
)
def test_a_checkpoint_of_every_version_resumes_with_its_own_command(
    stem, data, steps, options, tmp_path
):
    shutil.copy(stem.with_suffix(".checkpoint.npz"), tmp_path / "a.checkpoint.npz")
    command = ["fit", data / "dataset.h5", "--steps", steps, *options.split(), "--resume"]
    with pytest.raises(UserError, match=r"made with seed = 0, not 5; repeat") as refused:
        cli("train", *command, "--out", tmp_path / "a.onnx", "--seed", 5)
    assert "--force" not in str(refused.value)
    cli("train", *command, "--out", tmp_path / "a.onnx")
    assert load_checkpoint(tmp_path / "a.checkpoint.npz").progress["step"] == steps


def test_a_resume_names_only_the_condition_that_differs(tmp_path):
    shutil.copy(V2 / "graph.checkpoint.npz", tmp_path)
    with pytest.raises(UserError, match=r"npz was made with churn = 0.0, not 0.5; repeat"):
        options = ["--churn", 0.5, "--out", tmp_path / "graph.onnx", "--resume"]
        cli("train", "fit", V2 / "dataset.h5", *options)


def test_an_actor_of_version_1_can_be_fine_tuned():
    assert weights_of(Actor(V1 / "graph.onnx"))["steering"]["head.weight"].any()


def test_logs_messages_keys_and_network_files(tmp_path):
    cli("data", "import", V1 / "logs", tmp_path / "a.h5")
    with Dataset(tmp_path / "a.h5") as logged, Dataset(V1 / "dataset.h5") as played:
        h = played[0].channels()
        np.testing.assert_allclose(logged[0].channels(), h, rtol=1e-6)
    station = Station(0)
    station.receive(Message.from_bytes((V1 / "message.msgpack").read_bytes()))
    assert station.decide(1, h[1, 0, 0], range(4), [0, 1])[0].neighbours == 1
    assert load_network(V1 / "network.toml").site(1).neighbours == (0,)
    key = shutil.copy(V1 / "unused.key", tmp_path / "a.key")
    key.chmod(0o600)
    assert load_key(key).public == EXPECTED["public_key"]


@pytest.mark.parametrize(("name", "folder"), [("graph", V2), ("exact", V1)])
def test_actors_and_checkpoints_of_version_2(name, folder, tmp_path):
    cli("train", "export", V2 / f"{name}.checkpoint.npz", "--out", tmp_path / "a.onnx")
    for actor in (V2 / f"{name}.onnx", tmp_path / "a.onnx"):
        rate = sum_rate(folder / "dataset.h5", "--method", "actor", "--actor", actor)
        then = json.loads((V2 / "expected.json").read_text())[name]
        # On two ports the agent's own engine decides, which later releases may improve.
        assert rate == pytest.approx(then, rel=0.01) or (folder == V2 and rate > then)


def test_the_dataset_and_logs_of_version_2(tmp_path):
    cli("data", "import", V2 / "logs", tmp_path / "a.h5")
    with Dataset(tmp_path / "a.h5") as logged, Dataset(V2 / "dataset.h5") as played:
        assert played[0].channels().shape == (6, 2, 2, 2, 2, 4)
        assert (logged.header.rate_model, logged.header.slot_ms) == ("nr-256qam", 5)
        np.testing.assert_allclose(logged[0].channels(), played[0].channels(), rtol=1e-5)


def test_the_actor_checkpoint_and_log_of_version_3(tmp_path):
    cli("train", "export", V3 / "actor.checkpoint.npz", "--out", tmp_path / "a.onnx")
    cold = ["--soundings", "--skip", 0, "--slot-ms", 20]
    for actor in (V3 / "actor.onnx", tmp_path / "a.onnx"):
        rate = sum_rate(V3 / "dataset.h5", *cold, "--method", "actor", "--actor", actor)
        assert Actor(actor).predictor
        assert rate > 0.99 * json.loads((V3 / "expected.json").read_text())["actor"]
    cli("data", "import", V3 / "logs", tmp_path / "a.h5")
    with Dataset(tmp_path / "a.h5") as logged, Dataset(V3 / "dataset.h5") as played:
        np.testing.assert_allclose(logged[0].channels(), played[0].channels()[:4], rtol=1e-5)


def test_a_ddpg_checkpoint_of_version_1_is_of_the_papers_recipe():
    checkpoint = load_checkpoint(V1 / "ddpg.checkpoint.npz")
    now = checkpoint.provenance | {
        "recipe": "paper",
        "design": asdict(Actor(V1 / "ddpg.onnx").design),
    }
    checkpoint.require_same_run(V1, now)
    with pytest.raises(UserError, match="recipe = paper, not exact"):
        checkpoint.require_same_run(V1, now | {"recipe": "exact"})


def test_the_dataset_of_version_3():
    with Dataset(V4 / "dataset.h5") as dataset, Dataset(V1 / "dataset.h5") as source:
        np.testing.assert_array_equal(dataset[0].channels(), source[0].channels())
        assert (dataset.header.power_dbm, source.header.assumed) == (30, ())
        assert dataset.header.assumed == ("noise_dbm", "slot_ms", "rate_model", "serving")


def test_the_defaults_of_an_older_import_count_as_assumed():
    with Dataset(V3 / "imported.h5") as dataset:
        assert dataset.header.assumed == ("noise_dbm", "slot_ms", "rate_model", "serving")


def assert_says_as_much(new, old):
    old = {key: value for key, value in old.items() if key not in ("refused_soundings", "outsized")}
    assert new.keys() >= old.keys()
    for key, value in old.items():
        if key == "w":
            assert (new[key]["dtype"], new[key]["shape"]) == (value["dtype"], value["shape"])
            w = [np.frombuffer(each["data"], value["dtype"]) for each in (new[key], value)]
            np.testing.assert_allclose(*w, atol=1e-4)
        elif key == "entries":
            entries = [np.frombuffer(each, "<f4") for each in (new[key], value)]
            np.testing.assert_allclose(*entries, rtol=1e-2, atol=1e-4)
        elif key == "peers":
            assert new[key][0].keys() >= value[0].keys()
        elif key in ("compute_us", "mean_compute_us", "uptime_s", "message", "sent_bytes"):
            assert type(new[key]) is type(value)
        else:
            assert new[key] == value, key


def test_an_agent_answers_the_releases_traffic_beside_a_neighbour_of_that_release(agents):
    """Station 1 is replayed. Station 0 must reply, and tell station 1, what it did then."""
    network = agents(2)
    neighbour, listener = network.socket(zmq.XPUB), network.socket(zmq.SUB)
    neighbour.bind(network.peer[1])
    (client,) = network.start(0, options=[*LONG_BUDGET, "--actor", V1 / "graph.onnx"])
    assert neighbour.recv() == b"\x01"
    listener.subscribe(b"")
    monitor = listener.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED)
    listener.connect(network.peer[0])
    monitor.recv_multipart()
    monitor.close()
    time.sleep(0.3)  # the subscription follows the handshake
    radio, sent = network.raw_client(0), 0
    for step in msgpack.unpackb((V1 / "traffic.msgpack").read_bytes()):
        if step["bs"] == 1:
            neighbour.send(step["message"])
            sent += 1
            wait_until(lambda sent=sent: client.status()["messages"] == sent)
            continue
        assert_says_as_much(ask(radio, step["request"]), msgpack.unpackb(step["reply"]))
        if step["message"]:
            assert_says_as_much(*map(msgpack.unpackb, (listener.recv(), step["message"])))
    assert sent == 7


def test_the_log_of_version_4(tmp_path):
    """It has two groups in each slot, on halves of the band, and CQI and fairness."""
    (run,) = index_logs(sorted((V4 / "logs").iterdir()))[0]
    assert [entry.file.fairness for entry in run.values()] == ["proportional"] * 3
    assert [it.place.read().band for it in run[10].groups] == [range(1), range(1, 2)]
    cli("data", "import", V4 / "logs", tmp_path / "a.h5")
    with Dataset(tmp_path / "a.h5") as logged:
        assert logged[0].serving().tolist() == [[0, 0]] * 3
        np.testing.assert_allclose(
            logged[0].channels()[0, 0, 0], 1e-5 * np.array([[1, 1j], [1, -1]])
        )


def test_the_actor_and_checkpoint_of_version_4(tmp_path):
    cli("train", "export", V4 / "actor.checkpoint.npz", "--out", tmp_path / "a.onnx")
    then = json.loads((V4 / "expected.json").read_text())["actor"]
    for actor in (V4 / "actor.onnx", tmp_path / "a.onnx"):
        options = ["--method", "actor", "--rate-model", "nr-256qam", "--actor", actor]
        assert Actor(actor).corrector
        assert sum_rate(V1 / "dataset.h5", *options) > 0.99 * then
