import cvxpy
import numpy as np
import pytest
from helpers import gaussian, looped_rates
from hypothesis import given, settings
from hypothesis import strategies as st

from ddcbf_agent.protocol.rate_models import SHANNON
from ddcbf_simulator.baselines import fractional, linear_prediction, mimo, wmmse
from ddcbf_simulator.evaluation.methods import CENTRAL, LOCAL, SolverEffort, solve
from ddcbf_simulator.radio.rates import selection, serves_of, throughput, user_rates


def network(seed, cells=3, users=2, antennas=3, snr=30.0):
    serves = serves_of(np.arange(cells * users) // users, cells)
    h = gaussian(seed, cells, cells * users, antennas) * np.where(serves, 1, 0.5)[..., None]
    return h * np.sqrt(snr), selection(serves)


def beams(name, h, select, iterations=None, weights=None, starts=1):
    weights = np.ones(h.shape[-2]) if weights is None else weights
    return solve(
        name, h, select, weights, SolverEffort(iterations, starts), np.random.default_rng(0)
    )


def test_rates_match_a_plain_loop():
    (h, select), w = network(0), gaussian(1, 3, 2, 3)
    np.testing.assert_allclose(user_rates(h, select, w), looped_rates(h, w))


@pytest.mark.parametrize("name", LOCAL + CENTRAL)
@settings(max_examples=10)
@given(st.integers(0, 99), st.sampled_from([1, 3, 9]), st.sampled_from([1e-3, 30, 1e8]))
def test_beams_are_feasible_with_uneven_cells_and_blocked_users(name, seed, antennas, snr):
    h, _ = network(seed, antennas=antennas, snr=snr)
    h[:, 1] = 0
    w = beams(name, h, selection(serves_of(np.array([0, 0, 0, 2, -1, 2]), 3)), 4)
    spent = (abs(w) ** 2).sum((1, 2))
    assert spent.max() <= 1 + 1e-8
    assert spent[1] < 1e-20 < spent.max()


@pytest.mark.parametrize("name", LOCAL + CENTRAL)
def test_one_user_gets_the_capacity_of_its_link(name):
    h, select = network(0, cells=1, users=1, antennas=4)
    rate = user_rates(h, select, beams(name, h, select)).item()
    assert rate == pytest.approx(np.log2(1 + (abs(h) ** 2).sum()), rel=1e-4)


@pytest.mark.parametrize("name", CENTRAL)
def test_orthogonal_users_get_water_filling(name):
    gains, (_, select) = np.array([8, 2, 0.5]), network(0, cells=1, users=3)
    h = (np.sqrt(gains)[:, None] * np.linalg.qr(gaussian(0, 3, 3)).Q)[None]
    level = (1 + 1 / 8 + 1 / 2) / 2
    powers = (abs(beams(name, h, select)) ** 2).sum(-1)[0]
    np.testing.assert_allclose(powers, [level - 1 / 8, level - 1 / 2, 0], atol=0.01)


@pytest.mark.parametrize(("antennas", "nulled"), [(6, slice(None)), (3, slice(0, 2))])
def test_zero_forcing_nulls_as_many_users_as_it_can(antennas, nulled):
    h, select = network(0, antennas=antennas)
    received = abs(h[0] @ beams("zf", h, select)[0].T)[nulled]
    assert received.diagonal().min() > 0.1
    assert (received * (1 - np.eye(*received.shape))).max() < 1e-9


@pytest.mark.parametrize("name", CENTRAL)
@pytest.mark.parametrize("seed", range(3))
def test_ascent_is_monotone(name, seed):
    (h, select), weights = network(seed), np.array([1, 0.3, 1, 2, 1, 0.5])
    counts = [1, 300] if name == "gradient" else range(1, 8)
    totals = [weights @ user_rates(h, select, beams(name, h, select, n, weights)) for n in counts]
    assert (np.diff(totals) > -1e-8).all()
    assert totals[-1] > totals[0] + 0.01


def test_closed_form_fp_equals_wmmse_and_batches_change_nothing():
    cases = [network(seed, antennas=8) for seed in range(3)]
    batched = beams("wmmse-warm", *map(np.stack, zip(*cases)), 25)
    for case, w in zip(cases, batched):
        np.testing.assert_allclose(beams("fp", *case, 25), w, atol=1e-6)


@pytest.mark.parametrize("ports", [1, 2])
def test_wmmse_keeps_the_best_of_its_starts_in_a_loaded_cell(ports):
    users, weights = 16 // ports, np.ones(16 // ports)
    h, (_, select) = 30 * gaussian(0, 8, 1, users, ports, 16), network(0, 1, users)
    starts = mimo.wmmse_starts(h, select, weights, 16)
    ends = [mimo.wmmse_from(w, h, select, weights, 200) for w in starts]
    each = np.array([throughput(h, select, w, SHANNON).sum(-1) for w in ends])
    found = mimo.wmmse(h, select, weights, 16)
    if ports == 1:
        found = beams("wmmse", h[..., 0, :], np.tile(select, (8, 1, 1, 1)))[..., None, :]
    best = throughput(h, select, found, SHANNON).sum(-1)
    assert (best > 0.995 * each.max(0)).all() and best.mean() > 1.005 * each[0].mean()


def test_more_random_starts_never_do_worse():
    h, select = network(1, cells=5, antennas=2, snr=1e3)
    w, best = wmmse.wmmse_random_runs(h, select, np.ones(10), 8, np.random.default_rng(0), 30)
    assert (np.diff(best) >= 0).all()
    assert best[0] < best[-1] == pytest.approx(user_rates(h, select, w).sum())


def test_the_direct_fp_step_matches_cvxpy():
    h, select = network(5, cells=2, snr=10)
    start = beams("mslnr", h, select)
    received = np.concatenate([h[bs] @ start[bs].T for bs in range(2)], 1)
    y = received.diagonal() / (1 + (abs(received) ** 2 * (1 - np.eye(4))).sum(1))
    w, terms = cvxpy.Variable((4, 3), complex=True), []
    for user in range(4):
        amplitude = [h[beam // 2, user] @ w[beam] for beam in range(4)]
        rest = 1 + sum(cvxpy.abs(a) ** 2 for beam, a in enumerate(amplitude) if beam != user)
        terms.append(
            cvxpy.log(
                1 + 2 * cvxpy.real(y[user].conj() * amplitude[user]) - abs(y[user]) ** 2 * rest
            )
        )
    limits = [cvxpy.norm(w[2 * bs : 2 * bs + 2], "fro") <= 1 for bs in range(2)]
    cvxpy.Problem(cvxpy.Maximize(sum(terms)), limits).solve(solver="CLARABEL")
    ours = fractional.direct_fp_step(start, h, select, np.ones(4))
    assert abs(ours - start).max() > 0.05
    np.testing.assert_allclose(ours.reshape(4, 3), w.value, atol=2e-3)


def test_zg_ends_where_no_small_change_improves_its_objective():
    h, select = network(6, antennas=4, snr=5)

    def objective(w):
        received = abs(h[0] @ w.T) ** 2 / (abs(w) ** 2).sum()
        rest = 1 + (received * (1 - np.eye(6, 2))).sum(1)
        return np.log(received.diagonal()).sum() - np.log(rest).sum()

    w = beams("zg", h, select, 300)[0]
    assert objective(w) > objective(beams("mslnr", h, select)[0])
    assert max(objective(w + 1e-3 * gaussian(seed, 2, 4)) for seed in range(50)) < objective(w)


@pytest.mark.parametrize("steps", [1, 3])
def test_linear_prediction_continues_a_sum_of_tones(steps):
    series = np.exp(2j * np.pi * np.outer(np.arange(23), [0.1, -0.04, 0.13])) @ gaussian(0, 3, 4)
    np.testing.assert_allclose(
        linear_prediction.predict(series[:20], steps), series[19 + steps], atol=1e-4
    )
