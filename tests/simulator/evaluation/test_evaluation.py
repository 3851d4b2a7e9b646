import base64
import json
import re
import shutil

import numpy as np
import pytest
import scipy.stats
from helpers import (
    NOISE_W,
    assert_one_line_error,
    cell_channels,
    cli,
    evaluate,
    looped_rates,
    shell,
    textbook_max_slnr,
)

from ddcbf_agent import UserError
from ddcbf_agent.protocol.network import load_network
from ddcbf_datasets import Dataset, write_dataset


def rates(dataset, *options):
    return {name: summary["sum_rate"] for name, summary in evaluate(dataset, *options).items()}


@pytest.fixture(scope="module")
def crowded(tmp_path_factory):
    """Seven cells with more users than antennas, on a seed that no actor was trained on."""
    path = tmp_path_factory.mktemp("crowded") / "a.h5"
    cli(
        "sim",
        "record",
        path,
        "--antennas",
        16,
        "--drops",
        3,
        "--slots",
        20,
        "--seed",
        9,
        "--workers",
        1,
    )
    return path


@pytest.mark.parametrize("age", [0, 2])
def test_the_json_matches_independent_statistics(recorded, age):
    with Dataset(recorded) as dataset:
        h = np.stack([drop.channels()[:, 0] for drop in dataset])
    user_rates = np.zeros((4, 24 - age, 6))
    for drop, t in np.ndindex(4, 24 - age):
        w = [textbook_max_slnr(h[drop, t, bs], [2 * bs, 2 * bs + 1]) for bs in range(3)]
        user_rates[drop, t] = looped_rates(h[drop, t + age], w, NOISE_W)
    means = user_rates.sum(-1).mean(-1)
    result = shell("sim", "evaluate", recorded, "--method", "mslnr", "--json", "--csi-age", age)
    summary = json.loads(result.stdout)["mslnr"]
    assert summary["sum_rate"] == pytest.approx(means.mean(), rel=1e-5)
    assert summary["sum_rate_ci95"] == pytest.approx(
        scipy.stats.ttest_1samp(means, 0).confidence_interval(), rel=1e-4
    )
    assert summary["user_rate_p5"] == pytest.approx(np.percentile(user_rates.mean(1), 5), rel=1e-4)


@pytest.mark.parametrize("options", [[], ["--churn", 0.3], ["--random-weights"]])
def test_the_shipped_actor_matches_warm_wmmse(crowded, options):
    result = evaluate(
        crowded, "--method", "mslnr,wmmse-warm,actor", "--skip", 9, "--every", 5, *options
    )
    mslnr, wmmse, actor = (summary["weighted_sum_rate"] for summary in result.values())
    assert wmmse > 1.01 * mslnr
    assert actor > 0.99 * wmmse


def test_on_old_noisy_csi_the_actor_beats_linear_prediction(crowded):
    impaired = ["--csi-age", 1, "--csi-error-db", 0, "--skip", 17]
    old, predicted, actor = rates(
        crowded, "--method", "mslnr,mslnr-predicted,actor", *impaired
    ).values()
    assert predicted > 1.3 * old
    assert actor > 1.08 * predicted


@pytest.mark.parametrize(
    ("options", "margin"),
    [
        (["--antenna-budget", 1], 1.06),
        (["--message-loss", 1], 1),
        (["--message-delay", 4], 1),
        (["--heard", 16], 1),
    ],
)
def test_the_actor_stays_above_max_slnr(crowded, options, margin):
    mslnr, actor = rates(crowded, "--method", "mslnr,actor", *options).values()
    assert actor > margin * mslnr
    assert actor < rates(crowded, "--method", "actor")["actor"]


def test_fairness_lifts_the_cell_edge(crowded):
    greedy, fair = (evaluate(crowded, "--method", "actor", *o)["actor"] for o in ([], ["--fair"]))
    assert fair["user_rate_p5"] > greedy["user_rate_p5"] + 1
    assert fair["sum_rate"] < greedy["sum_rate"]


def test_the_report_is_self_contained_and_keeps_names_as_text(recorded, tmp_path):
    imported = tmp_path / "<img src=x>.h5"
    with Dataset(recorded) as dataset:
        write_dataset(imported, dataset[0].channels()[:2, 0])
    for path in (shutil.copy(recorded, tmp_path / "<img src=x>2.h5"), imported):
        result = evaluate(path, "--every", 12, "--report", tmp_path / "r.html", "--force")
        page = (tmp_path / "r.html").read_text()
        assert "&lt;img src=x&gt;" in page
        assert f"<td>{result['wmmse']['sum_rate']:.2f}</td>" in page
        pictures = re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', page)
        assert len(pictures) == page.count("<img") == 3
        assert b"from the beams for user" in base64.b64decode(pictures[2])


def test_the_network_file_lists_nearby_stations(tmp_path):
    size = [
        "--cells",
        19,
        "--users",
        6,
        "--antennas",
        1,
        "--slots",
        1,
        "--drops",
        8,
        "--no-wrap-around",
    ]
    cli("sim", "record", tmp_path / "a.h5", *size, "--workers", 1)
    cli("sim", "network", tmp_path / "a.h5", tmp_path / "n.toml", "--neighbours", 6)
    network = load_network(tmp_path / "n.toml")
    assert {len(site.neighbours) for site in network.sites.values()} == {6}
    assert network.site(0).neighbours == (1, 2, 3, 4, 5, 6)


def test_drops_of_different_sizes_are_each_scored(tmp_path):
    for cells in (1, 3):
        np.save(tmp_path / f"{cells}.npy", cell_channels(0, cells=cells))
    sources, axes = [tmp_path / "1.npy", tmp_path / "3.npy"], ["--axes", "slot,bs,user,antenna"]
    cli("data", "import", *sources, tmp_path / "a.h5", *axes)
    result = evaluate(tmp_path / "a.h5")
    assert result["actor"]["decisions"] == 4 * (1 + 3)
    assert result["actor"]["sum_rate"] == pytest.approx(result["wmmse"]["sum_rate"], rel=0.03)


def test_mistakes_get_one_line(recorded, tmp_path):
    assert_one_line_error(shell("sim", "evaluate", tmp_path / "none.h5"), "does not exist")
    assert_one_line_error(shell("sim", "evaluate", recorded, "--method", "wmse"), "'wmmse'")
    for options, words in [(["--skip", 99], "would be scored"), (["--churn", 2], "--churn is 2")]:
        with pytest.raises(UserError, match=words):
            evaluate(recorded, *options)


def test_on_soundings_the_agents_carry_far_more_than_a_stacks_zero_forcing(sectors, tmp_path):
    options = ["--soundings", "--skip", 70, "--every", 3, "--report", tmp_path / "r.html"]
    rate = rates(sectors, *options)
    assert list(rate) == ["rzf", "rzf-predicted", "rzf-perfect", "scheduled", "untrained", "actor"]
    assert (
        rate["rzf-perfect"] > rate["actor"] > max(1.3 * rate["rzf"], 1.15 * rate["rzf-predicted"])
    )
    assert rate["actor"] > rate["scheduled"] > rate["rzf"]
    assert f"{rate['actor'] / rate['rzf']:.2f} times" in (tmp_path / "r.html").read_text()


def test_on_exact_csi_the_methods_for_several_ports_rank_as_they_should(sectors):
    rate = rates(sectors, "--method", "mslnr,rzf,wmmse,actor,gradient", "--skip", 20, "--every", 99)
    assert rate["mslnr"] <= rate["rzf"] < rate["wmmse"] < rate["gradient"]
    assert rate["actor"] > 0.98 * rate["wmmse"]
    shannon = rates(
        sectors, "--method", "rzf", "--skip", 20, "--every", 99, "--rate-model", "shannon"
    )
    assert shannon["rzf"] > 1.1 * rate["rzf"]
    for options, words in [
        (["--method", "zf"], "zf needs users of one port"),
        (["--sounding-delay", 2], "needs --soundings"),
        (["--soundings", "--csi-age", 1], "--sounding options"),
    ]:
        with pytest.raises(UserError, match=words):
            evaluate(sectors, *options)


def test_rivals_join_the_default_methods_on_impaired_csi(recorded):
    few = ["--skip", 23, "--iterations", 1]
    assert list(rates(recorded, *few)) == ["mslnr", "wmmse", "actor"]
    assert list(rates(recorded, *few, "--soundings"))[3:] == ["rzf", "scheduled", "mslnr-predicted"]
