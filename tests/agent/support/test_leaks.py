"""Nothing of a user's leaves the machine, or is open to more people than it was."""

import os
import re
import stat
import subprocess
import sys

import numpy as np
import psutil
import pytest
from captures import capture, counts, pdu, srs
from helpers import FIXTURES, PACKAGES, cell_channels, cli, play, ray_channels, shell

WITHOUT = {key: value for key, value in os.environ.items() if key != "ORT_DISABLE_TELEMETRY"}


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.mark.parametrize("package", PACKAGES.values())
def test_telemetry_is_off_before_onnxruntime_loads(package):
    # The import is stopped where onnxruntime would load, so that this test never sends anything.
    script = f"""
import os, sys
def watch(event, arguments):
    if event == "import" and arguments[0] == "onnxruntime":
        os._exit(0 if os.environ.get("ORT_DISABLE_TELEMETRY") == "1" else 1)
sys.addaudithook(watch)
import {package}.cli
import onnxruntime
"""
    assert subprocess.run([sys.executable, "-c", script], env=WITHOUT, timeout=60).returncode == 0


def test_a_log_and_all_that_is_made_from_it_are_its_owner_s_alone(agents, tmp_path):
    network, logs = agents(1), tmp_path / "logs"
    (client,) = network.start(0, options=["--record", logs])
    play({0: client}, 0, cell_channels(0)[0])
    assert psutil.Process(client.status()["planner_pid"]).environ()["ORT_DISABLE_TELEMETRY"] == "1"
    network.processes[0].terminate()
    network.processes[0].wait()
    cli("data", "import", logs, tmp_path / "field.h5")
    cli("data", "export", tmp_path / "field.h5", tmp_path / "field.npz")
    cli("data", "import", tmp_path / "field.npz", tmp_path / "again.h5")
    made = [*logs.iterdir(), *(tmp_path / name for name in ("field.h5", "field.npz", "again.h5"))]
    assert (mode(logs), [mode(path) for path in made]) == (0o700, [0o600] * 4)


@pytest.mark.parametrize("before", [0o600, 0o640, 0o664])
def test_a_replaced_file_keeps_its_mode(before, tmp_path):
    np.save(tmp_path / "h.npy", cell_channels(0))
    for command in [
        ["data", "import", tmp_path / "h.npy", "--axes", "slot,bs,user,antenna", tmp_path / "a.h5"],
        ["sim", "network", FIXTURES / "v1" / "dataset.h5", tmp_path / "a.toml"],
    ]:
        cli(*command)
        assert mode(command[-1]) == 0o644
        command[-1].chmod(before)
        cli(*command, "--force")
        assert mode(command[-1]) == before


def test_a_report_names_no_folder(tmp_path):
    (folder := tmp_path / "secret project").mkdir()
    iq = counts(ray_channels(4, 30, 1, 1, 4, 4))
    (folder / "air.pcap").write_bytes(
        capture([srs(40 * t, [pdu(7, iq[t, 0])])[0] for t in range(30)])
    )
    options = [f"--report={folder}/r.html", "--actor", FIXTURES / "v3" / "actor.onnx"]
    done = shell("sim", "assess", folder / "air.pcap", "--gain-db", -110, *options)
    assert done.returncode == 0, done.stderr
    page = re.sub(r"data:[^\"]*", "", (folder / "r.html").read_text())
    assert "assess air.pcap --gain-db -110 --report=r.html --actor actor.onnx" in page
    assert "secret" not in page and "fixtures" not in page
