"""Files that earlier releases wrote. Never regenerate these; add a folder for each new version."""

import json
import shutil

import numpy as np
import pytest
from helpers import FIXTURES, cli

from ddcbf_agent import Actor, Message, Station
from ddcbf_agent.protocol.keys import load_key
from ddcbf_agent.protocol.network import load_network
from ddcbf_datasets import Dataset
from ddcbf_simulator.channels.scenario import load_scenario
from ddcbf_trainer.export import graph_weights

V1 = FIXTURES / "v1"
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


def test_a_checkpoint_resumes_and_an_actor_can_be_fine_tuned(tmp_path):
    shutil.copy(V1 / "graph.checkpoint.npz", tmp_path)
    out = tmp_path / "graph.onnx"
    cli("train", "fit", V1 / "dataset.h5", "--vary", "--steps", 33, "--out", out, "--resume")
    assert Actor(out).provenance["result"]["step"] == 33
    assert graph_weights(Actor(V1 / "graph.onnx"))["head.weight"].any()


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
