"""A figure never rests on a guess that is implausible, or on one that nobody made."""

import json
import re

import numpy as np
import pytest
import scipy.io
from helpers import cell_channels, cli, evaluate, gaussian

from ddcbf_agent import UserError
from ddcbf_datasets import Dataset, write_dataset
from ddcbf_simulator import BeamformingEnv

H = cell_channels(0, slots=60)


@pytest.fixture
def imported(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(h, options="", axes="slot,bs,user,antenna"):
        np.save("h.npy", h)
        cli("data", "import", "h.npy", "a.h5", "--axes", axes, *options.split(), "--force")
        return "a.h5"

    return run


def rate(path, *options):
    return evaluate(path, "--method", "mslnr", *options)["mslnr"]["sum_rate"]


@pytest.mark.parametrize(
    "command", ["sim evaluate", "sim run", "sim assess", "sim network n.toml", "train fit"]
)
def test_no_command_scores_normalised_channels_at_the_default_powers(imported, command):
    tool, name, *rest = command.split()
    with pytest.raises(UserError, match=r"look normalised.*--noise-dbm"):
        cli(tool, name, imported(1e6 * H), *rest)


def test_normalised_channels_are_scored_at_the_powers_that_go_with_them(imported):
    with pytest.raises(UserError, match="look normalised"):
        BeamformingEnv(imported(1e6 * H))
    with pytest.raises(UserError, match="look normalised"):
        rate(imported(1e6 * H, "--power-dbm 38 --noise-dbm -101"))
    assert rate(imported(1e6 * H, "--noise-dbm 19")) == pytest.approx(rate(imported(H)), rel=1e-5)


def test_users_that_are_not_listed_cell_by_cell_are_refused_until_that_is_said(imported):
    mixed = H[:, :, [0, 2, 4, 1, 3, 5]]
    with pytest.raises(UserError, match=r"cell by cell.*--serving strongest"):
        rate(imported(mixed))
    assert rate(imported(mixed, "--serving strongest")) == pytest.approx(rate(imported(H)))
    assert rate(imported(mixed, "--serving cells")) < 0.9 * rate(imported(H))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("drops", "cells", "antennas"), [(30, 10, 1), (1, 40, 1), (3, 3, 12)])
def test_a_benchmark_whose_links_are_all_alike_gets_no_hint(
    imported, capsys, seed, drops, cells, antennas
):
    h = gaussian(seed, drops, cells, cells, antennas)
    assert rate(imported(h, "--power-dbm 30 --noise-dbm 30", "drop,bs,user,antenna")) > 0
    assert "warning" not in capsys.readouterr().err


def test_guard_subcarriers_are_not_scored_unless_they_are_said_to_be_channels(imported):
    h = np.repeat(H[:2, None], 40, 1) * np.exp(1j * np.arange(40))[:, None, None, None]
    h[:, :3], axes = 0, "slot,subband,bs,user,antenna"
    with pytest.raises(UserError, match="--drop-subcarriers 0-2 or"):
        rate(imported(h, "", axes))
    right = rate(imported(h, "--drop-subcarriers 0-2", axes))
    assert rate(imported(h, "--drop-subcarriers none", axes)) == pytest.approx(right * 37 / 40)


def test_what_hangs_on_the_slot_s_length_or_a_subband_s_width_asks_for_it(imported):
    for command in ("sim evaluate --soundings", "sim assess", "train fit --radio field"):
        tool, name, *rest = command.split()
        with pytest.raises(UserError, match="give --slot-ms"):
            cli(tool, name, imported(H), *rest)
    with pytest.raises(UserError, match="give --subband-mhz"):
        rate("a.h5", "--link-level")
    told = rate("a.h5", "--soundings", "--slot-ms", 10)
    assert told == rate("a.h5", "--soundings", "--sounding-period", 2)
    assert told == rate(imported(H, "--slot-ms 10"), "--soundings")


def test_a_file_s_own_settings_are_used_unless_an_option_says_otherwise(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("a.mat", {"H": H, "power_dbm": 30, "noise_dbm": -90})
    scipy.io.savemat("b.mat", {"H": H, "power_dbm": 20})
    axes = ["--axes", "slot,bs,user,antenna"]
    cli("data", "import", "a.mat", "a.h5", *axes, "--noise-dbm", -95)
    info = json.loads(cli("data", "info", "a.h5", "--json"))
    assert (info["power_dbm"], info["noise_dbm"]) == (30, -95)
    assert info["assumed"] == ["slot_ms", "rate_model", "serving"]
    with pytest.raises(UserError, match=r"b\.mat.*power_dbm = 20.*--power-dbm"):
        cli("data", "import", "a.mat", "b.mat", "b.h5", *axes)


@pytest.mark.parametrize("suffix", ["mat", "npz"])
def test_an_export_imports_to_the_same_dataset_with_no_options(suffix, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    size = "--preset nr --users 2 --antennas 4 --subbands 2 --heard 3 --drops 2 --slots 3"
    cli("sim", "record", "recorded.h5", *size.split(), "--workers", 1)
    write_dataset("odd.h5", H[:3], serving=[0, 0, 1, -1, 2, 2], noise_dbm=-90)
    write_dataset("bare.h5", H[:3])
    for name in ("recorded", "odd", "bare"):
        cli("data", "export", f"{name}.h5", f"{name}.{suffix}")
        cli("data", "import", f"{name}.{suffix}", "back.h5", "--force")
        with Dataset(f"{name}.h5") as first, Dataset("back.h5") as back:
            for key in ("power_dbm", "noise_dbm", "slot_ms", "rate_model", "assumed"):
                assert getattr(back.header, key) == getattr(first.header, key)
            np.testing.assert_array_equal(back[-1].serving(), first[-1].serving())
        assert rate("back.h5") == rate(f"{name}.h5")


def test_the_warm_up_of_a_tracker_is_not_scored(imported, capsys):
    options = ["--method", "actor", "--csi-age", 1]
    usual, cold, warm = (
        evaluate(imported(H), *options, *skip)["actor"]["sum_rate"]
        for skip in ([], ["--skip", 0], ["--skip", 21])
    )
    assert usual == warm > 1.01 * cold
    assert capsys.readouterr().err.count("the first 21 slots") == 1
    with pytest.raises(UserError, match="drops need 15 slots"):
        evaluate(imported(H[:14]), *options)
    assert evaluate(imported(H[:15]), *options)["actor"]["slots"] == 4


def test_linear_prediction_allows_for_phases_that_jump(imported):
    def predicted(h):
        found = evaluate(imported(h), "--method", "mslnr,mslnr-predicted", "--csi-age", 1)
        return found["mslnr-predicted"]["sum_rate"] / found["mslnr"]["sum_rate"]

    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((*H.shape[:3], 1)))
    assert predicted(H * phases) > 1.2


def test_assess_gives_no_verdict_on_snapshots_or_on_two_milliseconds(imported):
    with pytest.raises(UserError, match="nothing moves"):
        cli("sim", "assess", imported(H[:5], axes="drop,bs,user,antenna"))
    with pytest.raises(UserError, match=r"\(2.142 ms\) is too short"):
        cli("sim", "assess", imported(H), "--slot-ms", 0.0357)


def test_assess_takes_the_usual_reciprocity_error_for_a_dataset(imported):
    def gain(*options):
        said = cli("sim", "assess", imported(10 * H, "--slot-ms 20"), "--workers", 1, *options)
        return float(re.search(r"actor +(\S+)", said)[1])

    assert gain() == gain("--calibration-error-db", -20) < gain("--calibration-error-db", -100)
