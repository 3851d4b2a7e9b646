import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import LONG_BUDGET, cell_channels, cli, evaluate, free_port, play, program, wait_until

from ddcbf_agent import Actor, UserError
from ddcbf_agent.actors.actor import SHIPPED
from ddcbf_datasets import Dataset, write_dataset
from ddcbf_trainer.runs.checkpoint import load_checkpoint


@pytest.fixture(scope="module")
def crowded(tmp_path_factory):
    """More users than antennas, where max-SLNR is far from the best."""
    path = tmp_path_factory.mktemp("fit") / "crowded.h5"
    # With one user near each station, as in the paper's cells, the steering network serves them.
    near = 1 + 3 * (np.arange(12) == 4 * np.arange(3)[:, None])[..., None]
    drops = [near * cell_channels(seed, slots=9, users=4) for seed in range(30)]
    write_dataset(path, drops, "drop,slot,bs,user,antenna")
    return path


@pytest.fixture(scope="module")
def fitted(crowded):
    cli("train", "fit", crowded, "--steps", 45, "--out", crowded.with_name("actor.onnx"))
    return crowded.with_name("actor.onnx")


@pytest.fixture
def without_export(monkeypatch):
    """An export takes longer than a short fit."""
    monkeypatch.setattr(
        "ddcbf_trainer.fitting.export_actor", lambda _, out, networks: shutil.copy(SHIPPED, out)
    )


def test_a_fit_beats_max_slnr_and_records_its_provenance(crowded, fitted):
    result = evaluate(crowded, "--method", "mslnr,actor", "--actor", fitted)
    assert result["actor"]["sum_rate"] > 1.04 * result["mslnr"]["sum_rate"]
    provenance = Actor(fitted).provenance
    assert (provenance["steps"], provenance["datasets"][0]["name"]) == (45, "crowded.h5")


def test_a_fit_starts_from_the_shipped_actor_and_keeps_its_other_network(crowded, fitted):
    actor, shipped = Actor(fitted), Actor()
    assert actor.provenance["init"] == shipped.checksum
    assert actor.metadata["predictor_weights"] == shipped.metadata["predictor_weights"]
    assert (
        actor.provenance["result"]["figures"]["after"]
        >= actor.provenance["result"]["figures"]["before"]
    )


def test_a_fit_from_nothing_is_set_beside_the_shipped_actor(crowded, fitted, tmp_path):
    out = tmp_path / "my actor.onnx"
    said = cli("train", "fit", crowded, "--init", "none", "--steps", 3, "--out", out)
    assert (
        f"the shipped actor {Actor(fitted).provenance['result']['figures']['before']:.2f}" in said
    )
    assert "the shipped actor does better" in said
    assert said.endswith(f"serve it with: ddcbf-agent serve --bs 0 --actor '{out}'\n")


def test_data_that_leaves_nothing_to_learn_is_said_to(crowded, tmp_path, capsys, without_export):
    write_dataset(tmp_path / "roomy.h5", cell_channels(0, slots=9, antennas=64))
    for path, said in [(tmp_path / "roomy.h5", True), (crowded, False)]:
        cli("train", "fit", path, "--steps", 1, "--out", tmp_path / f"{said}.onnx")
        assert ("nothing to learn" in capsys.readouterr().err) == said


def test_a_killed_fit_resumes_to_the_same_actor_and_export_repeats_it(crowded, fitted, tmp_path):
    out, checkpoint = tmp_path / "a.onnx", tmp_path / "a.checkpoint.npz"
    command = ["fit", crowded, "--steps", 45, "--out", out]
    process = subprocess.Popen([program("train"), *map(str, command)], stderr=subprocess.DEVNULL)
    wait_until(checkpoint.exists)
    process.kill()
    process.wait()
    assert not out.exists()
    assert load_checkpoint(checkpoint).progress["step"] < 45
    for more, words in [([], "--resume"), (["--resume", "--seed", 1], "seed = 0, not 1")]:
        with pytest.raises(UserError, match=words):
            cli("train", *command, *more)
    cli("train", *command, "--resume")
    cli("train", "export", checkpoint, "--out", tmp_path / "b.onnx")
    assert out.with_suffix(".curve.csv").read_text() == fitted.with_suffix(".curve.csv").read_text()
    for path in (out, tmp_path / "b.onnx"):
        assert Actor(path).metadata["weights"] == Actor(fitted).metadata["weights"]


def test_two_processes_under_torchrun_share_the_training(crowded, fitted, tmp_path):
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", 2]
    command += ["--master-addr", "127.0.0.1", "--master-port", free_port(), "-m", "ddcbf_trainer"]
    command += ["fit", crowded, "--steps", 45, "--out", tmp_path / "a.onnx"]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    result = subprocess.run(
        list(map(str, command)), env=environment, capture_output=True, text=True, timeout=280
    )
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("wrote") == 1
    together, alone = (Actor(path).provenance for path in (tmp_path / "a.onnx", fitted))
    assert together["processes"] == 2
    together, alone = together["result"]["figures"], alone["result"]["figures"]
    assert together["untrained"] == pytest.approx(alone["untrained"])
    assert together["after"] != pytest.approx(alone["after"])
    assert together["after"] > together["before"]


def test_serve_record_import_fit_serve(agents, tmp_path):
    h, network = cell_channels(0, slots=30, antennas=2), agents(3)
    clients = dict(
        enumerate(network.start(0, 1, 2, options=[*LONG_BUDGET, "--record", tmp_path / "logs"]))
    )
    before = [play(clients, slot, each) for slot, each in enumerate(h)]
    for process in network.processes.values():
        process.terminate()
        process.wait()
    cli("data", "import", tmp_path / "logs", tmp_path / "field.h5")
    with Dataset(tmp_path / "field.h5") as dataset:
        np.testing.assert_allclose(dataset[0].channels()[:, 0], h, rtol=1e-6)
    out = tmp_path / "tuned.onnx"
    # For the sum rate, so short a log has nothing to teach the shipped actor.
    said = cli(
        "train", "fit", tmp_path / "field.h5", "--objective", "fair", "--steps", 8, "--out", out
    )
    result = Actor(out).provenance["result"]["figures"]
    assert result["after"] > max(result["before"], result["untrained"])
    assert f"before {result['before']:.3f}, after {result['after']:.3f}" in said
    (client,) = network.start(0, options=[*LONG_BUDGET, "--actor", out])
    (reply,) = play({0: client}, 0, h[0])
    assert reply.source == "actor"
    assert not np.array_equal(reply.w, before[0][0].w)


@pytest.mark.parametrize(
    "options",
    ["--vary", "--antenna-budget 1 --fair --heard 4", "--csi-age 1 --csi-error-db 0 --heard 4"],
)
def test_training_takes_conditions_sparse_networks_and_odd_shapes(
    recorded, tmp_path, options, without_export
):
    sparse = "--cells 19 --heard 8 --antennas 4 --drops 2 --slots 3 --subbands 2"
    cli("sim", "record", tmp_path / "big.h5", *sparse.split(), "--workers", 1)
    write_dataset(tmp_path / "odd.h5", cell_channels(0, slots=2), serving=[0, 0, 0, -1, 2, 2])
    datasets = [recorded, tmp_path / "big.h5", tmp_path / "odd.h5"]
    cli("train", "fit", *datasets, "--steps", 3, "--out", tmp_path / "a.onnx", *options.split())
    head = load_checkpoint(tmp_path / "a.checkpoint.npz").tensors["learner/head.weight"]
    assert torch.isfinite(head).all()
    assert head.any()


def test_mistakes_are_refused_before_any_work(crowded, tmp_path):
    write_dataset(tmp_path / "one.h5", cell_channels(0, slots=1))
    torch.save({"weights": 1}, tmp_path / "pickle.pt")
    for arguments, words in [
        (["fit", tmp_path / "one.h5"], "nothing to validate on"),
        (["fit", crowded, "--device", "abacus"], "--device cpu"),
        (["fit", crowded, "--power-only"], "--method ddpg"),
        (["fit", crowded, "--method", "ddpg", "--churn", 0.1], "--method graph"),
        (["export", tmp_path / "pickle.pt"], "not a ddcbf checkpoint"),
    ]:
        with pytest.raises(UserError, match=words):
            cli("train", *arguments, "--out", tmp_path / "a.onnx")
    assert not list(tmp_path.glob("a.*"))


def test_resuming_refuses_a_dataset_of_the_same_name_and_other_content(tmp_path, without_export):
    path, out = tmp_path / "lab.h5", tmp_path / "a.onnx"
    write_dataset(path, cell_channels(0, slots=12))
    cli("train", "fit", path, "--steps", 1, "--out", out)
    write_dataset(path, cell_channels(1, slots=12), force=True)
    with pytest.raises(UserError, match=r"lab\.h5 is not the dataset"):
        cli("train", "fit", path, "--steps", 2, "--out", out, "--resume")
