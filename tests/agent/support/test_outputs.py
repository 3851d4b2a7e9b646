"""No command may spoil an input, or another command's output."""

import os
import resource
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
from helpers import FIXTURES, assert_one_line_error, cell_channels, cli, program, shell

from ddcbf_agent import UserError
from ddcbf_agent.support.outputs import locked


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shutil.copytree(FIXTURES / "v1", tmp_path, dirs_exist_ok=True)
    np.save(tmp_path / "h.npy", cell_channels(0))
    (tmp_path / "link.onnx").symlink_to("graph.onnx")
    shutil.copy(tmp_path / "dataset.h5", tmp_path / "d.checkpoint.npz")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "command",
    [
        "sim evaluate dataset.h5 --actor graph.onnx --report graph.onnx",
        "sim evaluate dataset.h5 --actor link.onnx --report logs/../graph.onnx",
        "sim run dataset.h5 --actor graph.onnx --report graph.onnx",
        "sim run dataset.h5 --network network.toml --report network.toml",
        "sim run dataset.h5 --network network.toml --key unused.key --report unused.key",
        "sim record scenario.toml --scenario scenario.toml",
        "sim record graph.onnx --scenario scenario.toml --actor graph.onnx",
        "train fit dataset.h5 --steps 1 --init graph.onnx --out graph.onnx",
        "train fit d.checkpoint.npz --steps 1 --out d.onnx",
    ],
)
def test_no_output_may_be_an_input(folder, command):
    before = contents(folder)
    with pytest.raises(UserError, match="is also an input"):
        cli(*command.split(), "--force")
    assert contents(folder) == before


@pytest.mark.parametrize(
    "command",
    [
        "data import h.npy --axes slot,bs,user,antenna out.h5",
        "data export dataset.h5 out.npz",
        "data info dataset.h5 --plot out.png",
        "sim record --scenario scenario.toml out.h5",
        "sim evaluate dataset.h5 --report out.html",
        "sim run dataset.h5 --report out.html",
        "sim network dataset.h5 out.toml",
        "train fit dataset.h5 --steps 1 --out out.onnx",
        "train export graph.checkpoint.npz --out out.onnx",
        "train pretrain --out out.onnx",
    ],
)
def test_a_second_writer_is_refused(folder, command):
    before = contents(folder)
    with locked(folder / command.split()[-1]), ThreadPoolExecutor() as pool:
        error = pool.submit(cli, *command.split(), "--force").exception()
    assert "another command is writing" in str(error)
    assert contents(folder) == before


@pytest.mark.parametrize(
    "command",
    [
        "data import h.npy --axes slot,bs,user,antenna raw.h5",
        "data export dataset.h5 raw.npz",
        "data export dataset.h5 graph.checkpoint.npz",
        "data info dataset.h5 --plot raw.pdf",
        "sim record --scenario scenario.toml raw.h5",
        "sim evaluate dataset.h5 --report graph.onnx",
        "sim assess logs --report raw.html",
        "sim network dataset.h5 scenario.toml",
        "train fit dataset.h5 --steps 1 --out raw.h5",
        "train fit dataset.h5 --steps 1 --out d.onnx",
        "train export graph.checkpoint.npz --out dataset.h5",
    ],
)
@pytest.mark.parametrize("force", [[], ["--force"]])
def test_a_file_of_another_kind_is_never_replaced(folder, command, force):
    with h5py.File("raw.h5", "w") as file:
        file["H"] = cell_channels(1)
    np.savez("raw.npz", channels=cell_channels(1))
    for name in ("raw.pdf", "raw.html"):
        (folder / name).write_text("<!doctype html><title>My notes</title>")
    before = contents(folder)
    with pytest.raises(UserError, match="never replaced") as refused:
        cli(*command.split(), *force)
    assert "--force" not in str(refused.value)
    assert contents(folder) == before


@pytest.mark.parametrize(
    "command",
    [
        "data export dataset.h5 out.mat",
        "data export dataset.h5 out.npz",
        "data info dataset.h5 --plot out.svg",
        "train export ddpg.checkpoint.npz --out out.onnx",
    ],
)
def test_force_replaces_an_empty_file_and_then_its_own_output(folder, command):
    (out := folder / command.split()[-1]).touch()
    for _ in range(2):
        before = out.stat().st_ino
        cli(*command.split(), "--force")
        assert out.stat().st_size and out.stat().st_ino != before


def test_a_folder_that_looks_like_a_recording_s_parts_is_left_alone(folder):
    (folder / "a.h5.parts").mkdir()
    (folder / "a.h5.parts" / "notes.txt").write_text("mine")
    with pytest.raises(UserError, match="is in the way"):
        cli("sim", "record", "a.h5", "--scenario", "scenario.toml", "--workers", 1, "--force")
    assert (folder / "a.h5.parts" / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    "command",
    [
        "data import big.npy out.h5 --axes slot,bs,user,antenna",
        "data import big.npy h.npy out.h5 --axes slot,bs,user,antenna --stack slot",
        "sim record out.h5 --cells 2 --drops 1 --slots 200 --workers 1",
    ],
)
def test_a_full_disk_ends_in_one_line_and_leaves_nothing(folder, command):
    np.save("big.npy", cell_channels(0, slots=2000))
    before = contents(folder)

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000))

    done = shell(*command.split(), preexec_fn=limit)
    assert_one_line_error(done, "cannot write", "make room")
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("command", "made"),
    [
        ("sim evaluate dataset.h5 --workers 1 --method mslnr --report p.html", "p.html"),
        ("data import h.npy p.h5 --axes slot,bs,user,antenna --stack slot", "p.h5"),
    ],
)
def test_the_output_is_written_though_nobody_reads_what_is_printed(folder, command, made):
    reader, writer = os.pipe()
    os.close(reader)
    tool, *words = command.split()
    unbuffered = os.environ | {"PYTHONUNBUFFERED": "1"}
    subprocess.run([program(tool), *words], stdout=writer, stderr=writer, env=unbuffered)
    os.close(writer)
    assert (folder / made).stat().st_size


def test_a_signal_that_lands_in_a_finaliser_still_ends_the_command():
    script = """
import os, signal, time
from ddcbf_agent.support import command

class Unlucky:
    def __del__(self):
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(1)

command.run(lambda: (Unlucky() and None, time.sleep(30)))
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=60).returncode == 143
