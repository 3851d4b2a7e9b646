"""Loading actors, at the start and on SIGHUP."""

import itertools
import shutil
import signal
from pathlib import Path

import numpy as np
import onnx
import pytest
from helpers import (
    FIXTURES,
    LONG_BUDGET,
    assert_one_line_error,
    cell_channels,
    cli,
    play,
    shell,
    wait_until,
)
from onnx import numpy_helper

from ddcbf_agent import Actor, Station, UserError
from ddcbf_agent.actors.actor import SHIPPED
from ddcbf_agent.actors.seal import resealed

H = cell_channels(0)[0]


def altered(path, factor=1.0, **metadata):
    model = onnx.load(SHIPPED)
    largest = max(model.graph.initializer, key=lambda tensor: np.prod(tensor.dims))
    largest.CopyFrom(numpy_helper.from_array(numpy_helper.to_array(largest) * factor, largest.name))
    onnx.helper.set_model_props(model, {p.key: p.value for p in model.metadata_props} | metadata)
    Path(path).write_bytes(resealed(model.SerializeToString()))
    return path


def test_the_shipped_actor_is_small_and_says_where_it_came_from():
    assert SHIPPED.stat().st_size < 1e6
    assert all("scenario" in dataset["source"] for dataset in Actor().provenance["datasets"])
    assert b".py" not in SHIPPED.read_bytes()


def test_files_that_are_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    onnx.save(onnx.load(SHIPPED), "outside.onnx", save_as_external_data=True, location="w.bin")
    (tmp_path / "cut.onnx").write_bytes(SHIPPED.read_bytes()[:5000])
    for path, words in [
        ("outside.onnx", "external data"),
        ("cut.onnx", "truncated"),
        (altered("foreign.onnx", format="other"), "not a ddcbf actor"),
        (altered("newer.onnx", version="5"), "upgrade ddcbf"),
        (altered("nan.onnx", np.nan), "fails on an example"),
    ]:
        with pytest.raises(UserError, match=words):
            Station(0, path)


def test_sighup_swaps_the_actor_between_slots_and_a_bad_file_keeps_the_old(agents, tmp_path):
    network, path, slots = agents(1), tmp_path / "actor.onnx", itertools.count(10**6, -1)
    shutil.copy(SHIPPED, path)
    (client,) = network.start(0, options=[*LONG_BUDGET, "--actor", path])

    def serve_until(counter):
        assert play({0: client}, next(slots), H)[0].source == "actor"
        return client.status()[counter] == 1

    for counter, change in [("reloads", 0.5), ("failed_reloads", np.nan)]:
        altered(path, change)
        network.processes[0].send_signal(signal.SIGHUP)
        wait_until(lambda counter=counter: serve_until(counter))
        new = Station(0, altered(tmp_path / "new.onnx", 0.5)).decide(0, H[0], range(6), [0, 1])[0].w
        np.testing.assert_array_equal(play({0: client}, next(slots), H)[0].w, new)
    assert not np.allclose(new, Station(0).decide(0, H[0], range(6), [0, 1])[0].w)
    wait_until(lambda: "kept the old actor" in network.log(0))


def flipped(path, source=SHIPPED):
    """One bit of one weight."""
    content = bytearray(source.read_bytes())
    weights = max((tensor.raw_data for tensor in onnx.load(source).graph.initializer), key=len)
    content[content.index(weights) + 2] ^= 1
    path.write_bytes(content)
    return path


@pytest.mark.parametrize(
    "command",
    [
        "sim evaluate DATA --method actor --workers 1 --actor",
        "sim run DATA --lockstep --actor",
        "sim record a.h5 --cells 1 --antennas 2 --drops 1 --slots 1 --workers 1 --actor",
        "train fit DATA --steps 1 --init",
    ],
)
def test_every_command_refuses_a_broken_seal(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = [FIXTURES / "v1" / "dataset.h5" if word == "DATA" else word for word in command.split()]
    with pytest.raises(UserError, match=r"flipped\.onnx is broken.*ddcbf-agent seal"):
        cli(*words, flipped(tmp_path / "flipped.onnx"))


def test_a_daemon_names_its_actor_and_neither_starts_with_a_damaged_one_nor_swaps_it_in(
    agents, tmp_path
):
    network, path = agents(1), flipped(tmp_path / "actor.onnx")
    started = shell("agent", "serve", "--bs", 0, "--network", network.file, "--actor", path)
    assert_one_line_error(started, "is broken")
    shutil.copy(SHIPPED, path)
    (client,) = network.start(0, options=[*LONG_BUDGET, "--actor", path])
    wait_until(lambda: f"with actor {path} ({Actor().checksum})" in network.log(0))
    flipped(path)
    network.processes[0].send_signal(signal.SIGHUP)
    wait_until(lambda: client.status()["failed_reloads"] == 1)
    assert client.status()["actor"] == Actor().checksum


def test_an_actor_that_was_edited_on_purpose_is_sealed_and_its_edit_is_served(tmp_path):
    def edited(factor):
        model = onnx.load(altered(tmp_path / "a.onnx", factor))
        kept = {p.key: p.value for p in onnx.load(SHIPPED).metadata_props}
        onnx.helper.set_model_props(model, kept)
        onnx.save(model, tmp_path / "a.onnx")
        return tmp_path / "a.onnx"

    def beams(actor):
        return Station(0, actor).decide(0, H[0], range(6), [0, 1])[0].w

    with pytest.raises(UserError, match="is broken"):
        Actor(edited(0.5))
    cli("agent", "seal", tmp_path / "a.onnx")
    onnx.checker.check_model(tmp_path / "a.onnx")
    assert not np.allclose(beams(tmp_path / "a.onnx"), beams(SHIPPED), rtol=1e-3)
    assert "intact" in cli("agent", "seal", tmp_path / "a.onnx")
    with pytest.raises(UserError, match="was edited"):
        cli(
            "train",
            "fit",
            FIXTURES / "v1" / "dataset.h5",
            "--init",
            tmp_path / "a.onnx",
            "--out",
            tmp_path / "b.onnx",
        )
    before = edited(np.nan).read_bytes()
    with pytest.raises(UserError, match="fails on an example"):
        cli("agent", "seal", tmp_path / "a.onnx")
    assert (tmp_path / "a.onnx").read_bytes() == before


def test_ddpg_actors_are_sealed_and_those_from_before_seals_are_not_blamed(tmp_path):
    cli("train", "export", FIXTURES / "v1" / "ddpg.checkpoint.npz", "--out", tmp_path / "a.onnx")
    assert Actor(FIXTURES / "v1" / "ddpg.onnx").design == Actor(tmp_path / "a.onnx").design
    with pytest.raises(UserError, match="is broken"):
        Actor(flipped(tmp_path / "b.onnx", tmp_path / "a.onnx"))
