import shutil
import subprocess

import numpy as np
import psutil
import pytest
from helpers import (
    NOISE_W,
    assert_one_line_error,
    cli,
    evaluate,
    looped_rates,
    program,
    shell,
    textbook_max_slnr,
    wait_until,
)

from ddcbf_agent import UserError
from ddcbf_datasets import Dataset
from ddcbf_simulator.channels.scenario import Scenario, load_scenario

SMALL = ["--cells", 3, "--users", 2, "--antennas", "2x4", "--slots", 24]


def channels(path):
    with Dataset(path) as dataset:
        return np.stack([drop.channels() for drop in dataset])


def test_the_file_holds_max_slnrs_actions_and_rates(recorded):
    with Dataset(recorded) as dataset:
        drop = dataset[2]
        h = drop.channels()[5, 0]
        w = [textbook_max_slnr(h[bs], [2 * bs, 2 * bs + 1]) for bs in range(3)]
        np.testing.assert_allclose(drop.read("rate")[5, 0], looped_rates(h, w, NOISE_W), rtol=1e-4)
        np.testing.assert_allclose(drop.read("power_share")[5, 0], np.eye(3).repeat(2, 1) / 2)
        assert drop.read("user_position_m").shape == (24, 6, 3)
        assert dataset.header.source["scenario"]["seed"] == 0


def test_a_killed_recording_keeps_the_old_file_and_resumes_to_the_same_data(recorded, tmp_path):
    out, parts = tmp_path / "a.h5", tmp_path / "a.h5.parts"
    shutil.copy(recorded, out)
    options = ["record", out, *SMALL, "--drops", 30, "--force"]
    process = psutil.Popen(
        [program("sim"), *map(str, options), "--workers", "2"], stderr=subprocess.DEVNULL
    )
    # Workers finish in any order, and the first three parts are the ones that get damaged below.
    wait_until(lambda: all((parts / f"{index:06d}.done").exists() for index in range(6)))
    process.suspend()
    assert_one_line_error(shell("sim", *options, "--seed", 5), "another command is writing")
    workers = process.children()
    process.kill()
    process.wait()
    wait_until(lambda: not any(w.is_running() and w.status() != "zombie" for w in workers))
    assert out.read_bytes() == recorded.read_bytes()
    with pytest.raises(UserError, match="part of another recording"):
        out.unlink()
        cli("sim", "record", out, "--seed", 5)
    damaged = bytearray((parts / "000000.h5").read_bytes())
    with Dataset(parts / "000000.h5") as part:
        damaged[damaged.index(part[0].read("channels")[0].tobytes())] ^= 1
    (parts / "000000.h5").write_bytes(damaged)
    (parts / "000001.h5").replace(parts / "000002.h5")
    assert "drops resumed" in cli("sim", *options, "--workers", 1)
    np.testing.assert_array_equal(channels(out)[:4], channels(recorded))
    assert [path.name for path in tmp_path.iterdir()] == ["a.h5"]


def test_heard_stores_the_strongest_links_and_the_gain_of_the_rest(tmp_path):
    size = ["--cells", 19, "--users", 2, "--antennas", 8, "--slots", 3, "--drops", 1]
    cli("sim", "record", tmp_path / "all.h5", *size)
    cli("sim", "record", tmp_path / "few.h5", *size, "--heard", 10, "--actor", "default")
    whole, few = channels(tmp_path / "all.h5")[0], channels(tmp_path / "few.h5")[0]
    stored = few.any((0, 1, 4))
    assert stored.sum(1).tolist() == [10] * 19
    assert stored[np.arange(38) // 2, np.arange(38)].all()
    np.testing.assert_allclose(few[:, :, stored], whole[:, :, stored], atol=1e-9)
    with Dataset(tmp_path / "few.h5") as dataset:
        gain, rate = dataset[0].unheard_gain(), dataset[0].read("rate").sum(-1).mean()
    assert np.mean((abs(whole) ** 2).mean((0, 1, 4))[~stored] / gain[~stored]) == pytest.approx(
        1, abs=0.15
    )
    assert evaluate(tmp_path / "few.h5", "--method", "actor")["actor"]["sum_rate"] == pytest.approx(
        rate, rel=1e-4
    )


def test_a_scenario_file_gives_the_same_as_options(tmp_path):
    path = tmp_path / "s.toml"
    path.write_bytes(
        'cells = 3\r\nantennas = "2 X 4"\r\nmodel = "UMi"\r\nseed = 1\r\n'.encode("utf-16")
    )
    assert load_scenario(path, seed=2) == Scenario(cells=3, antennas="8", model="umi", seed=2)
    path.write_text("speed_kph = 3")
    assert_one_line_error(
        shell("sim", "record", tmp_path / "a.h5", "--scenario", path), "'speed_kmh'"
    )


@pytest.mark.parametrize(
    "options",
    [
        {"indoor": 80},
        {"antennas": "8by8"},
        {"antennas": "99x99"},
        {"slots": 0},
        {"cells": 5, "wrap_around": True},
        {"heard": 2},
    ],
)
def test_impossible_scenarios_are_refused(options):
    with pytest.raises(UserError):
        Scenario(**options)
