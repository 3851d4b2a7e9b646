"""The link level, reports' numbers, and snapshots."""

import base64
import csv
import re

import numpy as np
import pytest
import scipy.stats
import torch
from helpers import cli, evaluate
from sionna.sys import EESM, InnerLoopLinkAdaptation, PHYAbstraction

from ddcbf_agent import Actor
from ddcbf_datasets import Dataset, write_dataset
from ddcbf_simulator.evaluation.link_level import FORECAST, TABLE, LinkAdaptation


def delivered(sinr_db, forecast_db):
    """Mbit/s, blocks and lost blocks by estimate, of 20 users with one layer on 10 MHz.

    Both arguments are [slot, user], and the first 40 slots do not count.
    """
    link, rng, used = LinkAdaptation(20, 1, 1, 10.02, 4), np.random.default_rng(0), np.ones((20, 1))
    sent = [
        link.send(t, each, 1e3 + 0 * each, used > 0, forecast_db[t], rng.random(20))
        for t, each in enumerate(10 ** (sinr_db[:, None, :, None] / 10))
    ]
    bits, blocks, lost = np.sum(sent[40:], (0, 3))
    return bits / (len(sent) - 40) / 500, blocks, lost


def test_a_steady_link_carries_what_nr_does_at_a_tenth_of_blocks_lost():
    mbps, blocks, lost = delivered(np.full((120, 20), 15.0), np.full((120, 20), 18.0))
    efficiency = 0.913 * np.log2(1 + 10**1.5 / 1.45)
    assert mbps[FORECAST] / 20 == pytest.approx(efficiency * 334 * 12 / 500, rel=0.15)
    assert (abs(lost / blocks - 0.1) < 0.03).all()


def test_users_below_the_lowest_mcs_get_no_blocks_so_the_loop_holds_its_aim():
    sinr_db = np.tile(np.where(np.arange(20) < 4, -12.0, 12.0), (200, 1))
    sinr_db += np.random.default_rng(1).normal(size=sinr_db.shape)
    _, blocks, lost = delivered(sinr_db, sinr_db + 1)
    assert blocks[FORECAST] == 16 * 160
    assert lost[FORECAST] / blocks[FORECAST] == pytest.approx(0.1, abs=0.015)


def test_every_block_that_is_not_lost_counts_whole():
    strong_db = np.full((120, 20), 35.0)
    mbps, blocks, lost = delivered(strong_db, strong_db)
    # TS 38.214's MCS 26 is 256-QAM at 916.5 / 1024; Sionna's curve for 27 ends above 10%.
    block_mbps = 8 * 916.5 / 1024 * 334 * 12 / 500
    np.testing.assert_allclose(mbps, (blocks - lost) / 80 * block_mbps, rtol=0.02)


def test_a_forecast_pays_where_the_sinr_jumps():
    sinr_db = np.random.default_rng(0).uniform(5, 22, (120, 20))
    mbps, _, _ = delivered(sinr_db, sinr_db)
    assert mbps[FORECAST] > 1.3 * mbps[:FORECAST].max()


def test_the_choice_of_mcs_and_the_blocks_are_those_of_sionna_s_own_classes():
    rng, abstraction = np.random.default_rng(0), PHYAbstraction(device="cpu")
    aimed_db = rng.uniform(2, 24, 300).round(1)
    used = np.arange(2) < rng.integers(1, 3, (300, 1))
    sinr = 10 ** ((aimed_db[:, None] + rng.normal(1, 2, (4, 300, 2))) / 10) * used
    luck, elements = rng.random(300), torch.tensor(4 * 48 * 12 * used.sum(1))
    found = LinkAdaptation(300, 2, 4, 1.44, 4).send(0, sinr, sinr, used, aimed_db, luck)
    aimed = torch.tensor(10 ** (aimed_db / 10))
    mcs = InnerLoopLinkAdaptation(abstraction)(sinr_eff=aimed, num_allocated_re=elements, **TABLE)
    met = EESM(device="cpu")(torch.tensor(sinr[None]), mcs, **TABLE)
    bits, _, _, chance, _ = abstraction(mcs, sinr_eff=met, num_allocated_re=elements, **TABLE)
    assert np.mean(found.lost[FORECAST] == (luck < chance.numpy())) > 0.99
    both = (bits.numpy() > 0) & ~found.lost[FORECAST]
    assert 100 < both.sum() < 290
    np.testing.assert_array_equal(found.bits[FORECAST, both], bits.numpy()[both])


def test_the_report_says_how_it_was_made_and_offers_its_numbers(sectors, tmp_path):
    options = ["--soundings", "--link-level", "--method", "mslnr,actor", "--skip", 70]
    result = evaluate(sectors, *options, "--report", tmp_path / "a.html")
    assert result["actor"]["throughput_mbps"] > 1.2 * result["mslnr"]["throughput_mbps"]
    assert 0 < result["actor"]["block_error_rate"] < 0.13
    page = (tmp_path / "a.html").read_text()
    assert all(words in page for words in (Actor().checksum, "each user every 20 ms", "ddcbf-sim"))
    text = base64.b64decode(re.search('text/csv;base64,([^"]*)', page)[1]).decode()
    mbps = [float(row["throughput_mbps"]) for row in csv.DictReader(text.splitlines())]
    assert np.mean(mbps[3:]) == pytest.approx(result["actor"]["throughput_mbps"])
    low, high = scipy.stats.ttest_rel(mbps[3:], mbps[:3]).confidence_interval()
    assert f"{low:+.2f} to {high:+.2f}" in page


def test_a_dataset_of_true_channels_can_be_assessed(sectors):
    said = cli("sim", "assess", sectors, "--workers", 1)
    strong, stock = (
        float(re.search(rf"(\S+) times as much as {name} RZF", said)[1])
        for name in ("scheduled", "stock")
    )
    assert f"carry {strong:.2f}" in said and 1.1 < strong < stock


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
