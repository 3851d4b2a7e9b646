"""Several actors and precoders, sweeps, and the files that a paper's figures are drawn from."""

import csv
import json
import shutil

import numpy as np
import pytest
from helpers import FIXTURES, LONG_BUDGET, cli, evaluate, gaussian

from ddcbf_agent import UserError
from ddcbf_datasets import write_dataset

MINE = """
import numpy as np
def matched(channel, priority):
    w = channel[:, : len(priority)].conj()
    return w / np.linalg.norm(w, axis=-1, keepdims=True)
def halved(channel, priority):
    return matched(channel, priority) / (2 * len(priority)) ** 0.5
def broken(channel):
    return channel.missing
"""


@pytest.fixture
def lone(tmp_path, monkeypatch):
    """Three drops of one user, whose two antennas have a gain of 1, 2 and 4."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(MINE)
    h = np.exp(1j * np.angle(gaussian(0, 3, 1, 2))) * np.sqrt([1, 2, 4])[:, None, None]
    write_dataset("lone.h5", h, "drop,user,antenna", power_dbm=30, noise_dbm=30)
    return "lone.h5"


def capacity(snr):
    return np.log2(1 + snr * np.array([1, 2, 4]))


def test_each_precoder_is_a_row_and_each_user_s_rate_is_written(lone):
    mine = ["--precoder", "mine.py:matched", "--precoder", "mine.py:halved"]
    rows = evaluate(lone, "--method", "mrt", *mine, "--rates", "users.csv")
    wanted = {"mrt": capacity(2), "matched": capacity(2), "halved": capacity(1)}
    assert list(rows) == list(wanted)
    with open("users.csv", newline="") as file:  # noqa: PTH123
        users = list(csv.DictReader(file))
    assert [(it["method"], it["drop"], it["user"]) for it in users] == [
        (name, drop, "0") for name in wanted for drop in "012"
    ]
    np.testing.assert_allclose(
        [float(it["rate"]) for it in users], np.ravel([*wanted.values()]), 1e-3
    )
    assert rows["halved"]["sum_rate"] == pytest.approx(capacity(1).mean(), 1e-3)


def test_daemons_and_assess_take_a_precoder_too(lone, sectors):
    options = ["--precoder", "mine.py:halved", "--json"]
    rows = json.loads(cli("sim", "run", lone, "--lockstep", *LONG_BUDGET, *options))
    assert rows["halved"]["sum_rate"] == pytest.approx(capacity(1).mean(), 1e-3)
    rows = json.loads(cli("sim", "assess", sectors, "--workers", 1, *options))
    assert 0 < rows["halved"]["sum_rate"] < rows["actor"]["sum_rate"]


def test_a_precoder_that_fails_stops_the_command_with_its_line(lone):
    for command in (["evaluate", "--workers", 2], ["run", "--lockstep", *LONG_BUDGET]):
        with pytest.raises(UserError, match=r"mine\.py, line 9: AttributeError"):
            cli("sim", *command, lone, "--precoder", "mine.py:broken")


def test_each_actor_is_a_row_with_a_paired_interval(recorded, tmp_path):
    old = shutil.copy(FIXTURES / "v1" / "graph.onnx", tmp_path / "old.onnx")
    options = ["--method", "actor", "--every", 8]
    rows = evaluate(recorded, *options, "--actor", "default", "--actor", old)
    assert list(rows) == ["default", "old"]
    for name, actor in [("default", []), ("old", ["--actor", old])]:
        assert rows[name]["sum_rate"] == evaluate(recorded, *options, *actor)["actor"]["sum_rate"]
    low, high = rows["old"]["ratio_ci95"]
    assert low < rows["old"]["sum_rate"] / rows["default"]["sum_rate"] < high
    with pytest.raises(UserError, match="two rows would be named old"):
        evaluate(recorded, "--actor", old, "--actor", old)


def test_a_sweep_has_both_ends_and_the_closed_form_at_each(lone, tmp_path):
    found = evaluate(lone, "--method", "mrt", "--sweep", "snr-db=0:20:10", "--plot", "a.png")
    assert list(found) == ["0", "10", "20"]
    for value, rows in found.items():
        assert rows["mrt"]["sum_rate"] == pytest.approx(capacity(10 ** (int(value) / 10)).mean())
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    found = evaluate(lone, "--method", "mrt", "--sweep", "power-dbm=40,20")
    assert found["20"]["mrt"]["sum_rate"] == pytest.approx(capacity(0.2).mean())


def test_a_condition_sweeps_and_a_toml_file_gives_conditions(recorded, tmp_path):
    (tmp_path / "radio.toml").write_text("csi_age = 2\nchurn = 0.5\n")
    found = evaluate(recorded, "--method", "mslnr", "--sweep", "csi-age=0:2:2")
    told = evaluate(recorded, "--method", "mslnr", "--radio", tmp_path / "radio.toml", "--churn", 0)
    assert found["0"]["mslnr"]["sum_rate"] > told["mslnr"]["sum_rate"]
    assert found["2"]["mslnr"]["sum_rate"] == told["mslnr"]["sum_rate"]


@pytest.mark.parametrize(
    "text", ["snr=0:1:1", "snr-db=0:20:7", "snr-db=0:1e9:1", "snr-db=a", "churn=2"]
)
def test_a_bad_sweep_is_refused(lone, text):
    with pytest.raises(UserError, match=r"sweep|churn"):
        evaluate(lone, "--sweep", text)


@pytest.mark.parametrize("command", ["sim evaluate", "sim run", "train fit"])
def test_help_starts_with_the_usual_few_options(command):
    usual = cli(*command.split(), "--help").split("Usual options")[1].split("\n\n")[0]
    assert 4 < sum(line.lstrip().startswith("--") for line in usual.splitlines()) < 12
