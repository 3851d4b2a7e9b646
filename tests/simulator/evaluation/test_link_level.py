"""The link level, reports' numbers, and snapshots."""

import base64
import csv
import re
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.stats
from helpers import cli, evaluate

from ddcbf_agent import Actor
from ddcbf_datasets import Dataset, write_dataset
from ddcbf_simulator.evaluation.link_level import deliver
from ddcbf_simulator.evaluation.scores import Reception


def delivered(sinr_db, forecast_db):
    """Of 20 users with one layer on 10 MHz; both are [slot, user]."""
    playback = SimpleNamespace(measuring=SimpleNamespace(period=4), random=np.random.default_rng)
    sinr, used = 10 ** (sinr_db[:, None, :, None] / 10), np.ones((20, 1), bool)
    slots = [
        Reception(t, t >= 40, each, 1e3 + 0 * each, used, forecast_db[t])
        for t, each in enumerate(sinr)
    ]
    return deliver(playback, [slots], 10.02)[0]


def test_a_steady_link_carries_what_nr_does_at_a_tenth_of_blocks_lost():
    found = delivered(np.full((120, 20), 15.0), np.full((120, 20), 18.0))
    efficiency = 0.913 * np.log2(1 + 10**1.5 / 1.45)
    assert found.throughput_mbps / 20 == pytest.approx(efficiency * 334 * 12 / 500, rel=0.15)
    assert 0.07 < found.lost_blocks / found.blocks < 0.13


def test_every_block_that_is_not_lost_counts_whole_and_a_run_repeats():
    strong_db = np.full((120, 20), 35.0)
    found, *again = (delivered(strong_db, strong_db) for _ in range(3))
    assert again == [found, found]
    # TS 38.214's MCS 26 is 256-QAM at 916.5 / 1024; Sionna's curve for 27 ends above 10%.
    block_mbps = 8 * 916.5 / 1024 * 334 * 12 / 500
    arrived = (found.blocks - found.lost_blocks) / 80
    assert found.throughput_mbps == pytest.approx(arrived * block_mbps, rel=0.02)


def test_a_forecast_pays_where_the_sinr_jumps():
    sinr_db = np.random.default_rng(0).uniform(5, 22, (120, 20))
    found = delivered(sinr_db, sinr_db)
    assert found.throughput_mbps > 1.3 * found.without_forecast_mbps


def test_the_report_says_how_it_was_made_and_offers_its_numbers(sectors, tmp_path):
    options = ["--soundings", "--link-level", "--method", "mslnr,actor", "--skip", 70]
    result = evaluate(sectors, *options, "--report", tmp_path / "a.html")
    assert result["actor"]["throughput_mbps"] > 1.2 * result["mslnr"]["throughput_mbps"]
    assert 0 < result["actor"]["block_error_rate"] < 0.3
    page = (tmp_path / "a.html").read_text()
    assert all(words in page for words in (Actor().checksum, "each user every 20 ms", "ddcbf-sim"))
    text = base64.b64decode(re.search('text/csv;base64,([^"]*)', page)[1]).decode()
    mbps = [float(row["throughput_mbps"]) for row in csv.DictReader(text.splitlines())]
    assert np.mean(mbps[3:]) == pytest.approx(result["actor"]["throughput_mbps"])
    low, high = scipy.stats.ttest_rel(mbps[3:], mbps[:3]).confidence_interval()
    assert f"{low:+.2f} to {high:+.2f}" in page


def test_a_dataset_of_true_channels_can_be_assessed(sectors):
    assert (
        float(re.search(r"carry (\S+) times", cli("sim", "assess", sectors, "--workers", 1))[1])
        > 1.2
    )


def test_a_snapshot_scores_like_the_same_one_held(recorded, tmp_path, capsys):
    with Dataset(recorded) as dataset:
        h = np.array([drop.channels()[:, 0, ..., :3] for drop in dataset])
    rates = {}
    for name, slots in {"one": [0], "held": [0] * 12, "cold": [0, 1]}.items():
        write_dataset(tmp_path / name, h[:, slots], "drop,slot,bs,user,antenna")
        rates[name] = evaluate(
            tmp_path / name, "--method", "actor", "--every", 1 + (name == "cold")
        )["actor"]["sum_rate"]
        assert ("settled" in capsys.readouterr().err) == (name != "cold")
    assert rates["one"] == pytest.approx(rates["held"], rel=0.01)
    assert rates["one"] > 1.01 * rates["cold"]
    cli("train", "fit", tmp_path / "one", "--soundings", "--steps", 1, "--out", tmp_path / "a.onnx")
    assert "settled" in capsys.readouterr().err
