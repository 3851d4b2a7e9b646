"""No command may spoil an input, or another command's output."""

import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import FIXTURES, cell_channels, cli

from ddcbf_agent import UserError
from ddcbf_agent.support.outputs import claimed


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
    with claimed(folder / command.split()[-1], force=False), ThreadPoolExecutor() as pool:
        error = pool.submit(cli, *command.split(), "--force").exception()
    assert "another command is writing" in str(error)
    assert contents(folder) == before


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
