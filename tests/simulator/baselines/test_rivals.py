"""Stock RZF and the scheduled rival, against brute force and closed forms."""

import itertools

import numpy as np
import pytest
from helpers import as_sounded, evaluate, gaussian, layer_rates, ray_channels

from ddcbf_agent.protocol.rate_models import SHANNON
from ddcbf_datasets import write_dataset
from ddcbf_simulator.baselines.denoising import Denoiser
from ddcbf_simulator.baselines.scheduled import _greedy
from ddcbf_simulator.baselines.zero_forcing import Eigenmodes, RzfSettings
from ddcbf_simulator.evaluation.rivals import ScheduledRzf, SearchSpace, StockRzf, best_of


def textbook_rzf(rows, others, loading):
    nulled = np.vstack([rows, others])
    gram = nulled.conj().T @ nulled + len(rows) * loading * np.eye(rows.shape[1])
    w = np.linalg.solve(gram, rows.conj().T).T
    return w / np.linalg.norm(w, axis=1, keepdims=True) / len(rows) ** 0.5


@pytest.mark.parametrize(("antennas", "protect"), [*itertools.product([3, 12], [False, True])])
def test_stock_rzf_is_the_textbook_s_for_the_strongest_users(antennas, protect):
    h = gaussian(0, 1, 2, 5, 1, antennas) * np.array([9, 0.1, 7, 5, 5])[:, None, None]
    select = np.array([np.eye(3, 5), np.eye(3, 5, 3)], complex)
    w = Eigenmodes(h, select).rzf(RzfSettings(2, 3, protect), np.ones(5))[0, 0, :, 0]
    wanted = textbook_rzf(h[0, 0, [0, 2], 0], h[0, 0, 3:, 0] * protect, 3)
    np.testing.assert_allclose(abs(np.vecdot(w[[0, 2]], wanted)), 0.5)
    assert not w[1].any()


def test_stock_rzf_leaves_out_a_user_that_is_like_a_stronger_one():
    h = 9 * np.array([[1, 0, 0], [0.9, 0.1, 0], [0, 0, 0.5]], complex)[None, None, :, None]
    modes = Eigenmodes(h, np.eye(3, dtype=complex)[None])
    for correlation, served in [(1, [1, 1, 0]), (0.7, [1, 0, 1])]:
        w = modes.rzf(RzfSettings(2, correlation=correlation), np.ones(3))
        assert w.any(-1).ravel().tolist() == served


@pytest.mark.parametrize("seed", range(12))
def test_the_scheduler_adds_the_layers_that_a_plain_greedy_search_would(seed):
    rng = np.random.default_rng(seed)
    rows = gaussian(seed, 3, 2, 8, 5) * 10 ** rng.uniform(0, 1.5, (2, 8, 1))
    worth, error = rng.uniform(0.2, 1, (2, 4, 1)) * np.ones(2), rng.uniform(0, 3, (2, 4))
    worth[1, 2], most = 0, np.array([8, 3])
    for bs, found in enumerate(_greedy(rows, worth, error, most, SHANNON)):

        def total(modes, bs=bs):
            some, user = rows[:, bs, modes], np.array(modes) // 2
            inverse = np.linalg.inv(some @ some.conj().mT + np.eye(len(modes)))
            rest = len(modes) + error[bs, user] * (user != user[:, None]).sum(1)
            sinr = (1 / inverse.diagonal(0, 1, 2).real - 1) / rest
            return np.log2(1 + sinr).mean(0) @ worth[bs, user, 0]

        chosen, best = [], 0
        while len(chosen) < most[bs]:
            free = [m for m in range(8) if m not in chosen and (m % 2 == 0 or m - 1 in chosen)]
            value, mode = max((total([*chosen, m]), m) for m in free if worth[bs, m // 2, 0])
            if value <= best:
                break
            chosen, best = [*chosen, mode], value
        assert np.flatnonzero(found).tolist() == sorted(chosen)


def beam_gain(doppler, snr_db):
    """Of the strongest mode's beam, and of one on the latest sounding, over the best possible."""
    h = ray_channels(0, 41, 1, 1, 4, 32, doppler, rays=6)[:, 0].transpose(0, 3, 1, 2)
    sent = as_sounded(h.transpose(0, 2, 3, 1), 0, snr_db, gain_db=0).transpose(0, 3, 1, 2)
    denoiser, gains = Denoiser(1.0), []
    for now, later in zip(sent, h[1:]):
        denoiser.add(now, 10 ** (-snr_db / 10))
        beams = np.array([denoiser.estimate().modes, now])
        met = abs(np.vecdot(beams, later)) ** 2 / np.vecdot(beams, beams).real
        gains.append(met.sum((1, 2)) / (abs(later) ** 2).sum())
    return np.mean(gains[20:], 0)


def test_denoising_finds_a_weak_link_and_a_fast_one():
    for doppler, snr_db, factor in [(0.01, -8, 3), (3, 30, 1.3)]:
        denoised, raw = beam_gain(doppler, snr_db)
        assert denoised > factor * raw
    assert beam_gain(0, 60)[0] > 0.999


def test_exact_csi_gives_the_channel_s_own_modes():
    (denoiser := Denoiser(0)).add(h := gaussian(0, 3, 2, 8), 0)
    modes, level, unknown = denoiser.estimate()
    np.testing.assert_allclose(np.linalg.norm(modes, axis=-1), np.linalg.svd(h).S)
    assert (level, unknown) == (pytest.approx(np.mean(abs(h) ** 2)), 0)


@pytest.mark.parametrize(
    ("kind", "peak"),
    [(StockRzf, (1, 23, 0, 9)), (StockRzf, (13, -7, 1, 2)), (ScheduledRzf, (9, 11))],
)
def test_the_search_for_settings_has_no_edge_to_stop_at(kind, peak):
    played = []

    def play(rivals):
        played.extend(rival.settings for rival in rivals)
        distances = np.log1p(np.array([rival.settings for rival in rivals], float) * 1e9)
        return (-abs(distances - np.log1p(np.array(kind(peak).settings) * 1e9)).sum(1)).tolist()

    _, settings = best_of(kind, SearchSpace(3, 16, 25.0), play, float)
    assert settings == kind(peak).settings._asdict()
    assert len(set(played)) == len(played) < 200


def test_in_a_crowded_cell_a_rival_may_send_one_user_alone(tmp_path):
    """All users lie in nearly one direction, and their CSI is old."""
    h = 30 * (1 + 0.1 * gaussian(0, 1, 12, 4) + 0.3 * gaussian(1, 40, 12, 4))
    write_dataset(tmp_path / "a.h5", h, "slot,user,antenna", power_dbm=30, noise_dbm=30)
    found = evaluate(tmp_path / "a.h5", "--method", "rzf,scheduled", "--csi-age", 1, "--skip", 21)
    alone = []
    for before, now in itertools.pairwise(h[20:]):
        w = before[user := (abs(before) ** 2).sum(1).argmax()].conj()
        w = (w / np.linalg.norm(w))[None, None]
        alone.append(layer_rates(now[None, [user], None, :, None], [w], [[1]])[0])
    assert min(each["sum_rate"] for each in found.values()) > 0.99 * np.mean(alone)
