"""The layers' algebra against scipy and cvxpy."""

import cvxpy
import numpy as np
import pytest
import scipy.linalg
import torch
from helpers import gaussian

from ddcbf_agent.beams import layers
from ddcbf_agent.protocol.rate_models import NR_256QAM, SHANNON


def positive(seed, *shape, rank=None):
    root = gaussian(seed, *shape, rank or shape[-1])
    return root @ root.conj().mT


def beams_of(offer):
    return offer.directions * offer.length[..., None] ** 0.5


def problem(seed, ports=2, antennas=7):
    h, price = 5 * gaussian(seed, 3, 4, ports, antennas), 0.2 * positive(seed + 1, 4, ports)
    error = positive(seed + 2, 4, antennas, rank=2)  # of a rank that `error_rows` takes whole
    prices = layers.Prices(price, layers.trace(price), np.array([[0.5], [1], [2]]))
    return h, error, prices, [2, 0], np.eye(ports) + positive(seed + 3, 2, ports)


@pytest.mark.parametrize("ports", [1, 2, 3])
def test_candidates_are_the_generalised_eigenvectors_of_signal_and_cost(ports):
    h, error, prices, own, rest = problem(0, ports)
    offer = layers.candidates(h, error, prices, own, rest)
    for subband, (place, user) in zip(range(3), [(0, 2), (1, 0), (0, 2)]):
        cost = prices.power[subband] * np.eye(7, dtype=complex)
        for other in set(range(4)) - {user}:
            cost += h[subband, other].conj().T @ prices.known[other] @ h[subband, other]
            cost += prices.unknown[other] * error[other]
        worth = np.linalg.inv(rest[place])
        signal = h[subband, user].conj().T @ worth @ h[subband, user] + worth.trace() * error[user]
        values, vectors = (x[..., ::-1][..., :ports] for x in scipy.linalg.eigh(signal, cost))
        np.testing.assert_allclose(offer.sinr[subband, place], values, rtol=1e-5)
        alike = abs(beams_of(offer)[subband, place].conj() @ cost @ vectors)
        np.testing.assert_allclose(alike, np.eye(ports), atol=1e-4)


@pytest.mark.parametrize("model", [SHANNON, NR_256QAM])
@pytest.mark.parametrize("seed", range(3))
def test_water_filling_finds_the_convex_optimum(model, seed):
    rng = np.random.default_rng(seed)
    sinr, length = 10 ** rng.uniform(-1, 3.5, (1, 4, 2)), 10 ** rng.uniform(-1, 0, (1, 4, 2))
    offer = layers.Candidates(None, sinr, length, 0.1 * rng.random((1, 4, 2)), None, None)
    priority = rng.uniform(0.2, 1, (4, 2))
    x = cvxpy.Variable((4, 2), nonneg=True)
    nats = cvxpy.multiply(
        model.efficiency * priority, cvxpy.log(1 + cvxpy.multiply(sinr[0] / model.gap, x))
    )
    limits = [
        cvxpy.vdot(length[0], x) <= 1,
        cvxpy.multiply(sinr[0], x) <= min(1e4, 1.2 * model.highest_sinr),
    ]
    cvxpy.Problem(cvxpy.Maximize(cvxpy.sum(nats) - cvxpy.vdot(offer.leakage[0], x)), limits).solve()
    assert limits[0].dual_value > 0.02
    np.testing.assert_allclose(
        layers.water_fill(offer, priority, model).amount[0], x.value, atol=2e-3
    )


def test_the_price_is_the_slope_of_the_users_rate():
    h, _, prices, own, rest = problem(5)
    offer = layers.candidates(h, None, prices, own, rest)
    spending = layers.water_fill(offer, np.ones((2, 2)), SHANNON)
    arrival = h[:, own] @ (beams_of(offer) * np.sqrt(spending.amount)[..., None]).mT

    def nats(interference):
        total = np.linalg.slogdet(interference + arrival @ arrival.conj().mT).logabsdet
        return total.mean(0) - np.linalg.slogdet(interference).logabsdet

    more = positive(6, 2, 2)
    slope = (nats(rest) - nats(rest + 1e-6 * more)) / 1e-6
    np.testing.assert_allclose(
        layers.trace(layers.fair_prices(offer, spending, rest) @ more), slope, rtol=1e-2
    )


def test_deliveries_are_the_means_over_the_errors():
    h, error, *_ = problem(7)
    w, owner = gaussian(8, 3, 3, 7), np.array([2, 2, 0])
    true = h + gaussian(9, 4000, 3, 4, 2, 7) @ scipy.linalg.sqrtm(error + 1e-9 * np.eye(7))
    arrival = true @ w[:, None].mT
    others = arrival * (np.arange(4)[:, None] != owner)[:, None]
    signal, interference = layers.deliveries(h, error, w, owner)
    np.testing.assert_allclose(
        signal, (abs(arrival - others) ** 2).sum((3, 4)).mean((0, 1)), rtol=0.02
    )
    np.testing.assert_allclose(interference, (others @ others.conj().mT).mean((0, 1)), atol=4)


def test_torch_gives_the_same_as_numpy():
    h, error, prices, own, rest = problem(3)
    in_torch = layers.Prices(*map(torch.tensor, vars(prices).values()))
    ours = layers.candidates(h, error, prices, own, rest)
    theirs = layers.candidates(
        torch.tensor(h), torch.tensor(error), in_torch, own, torch.tensor(rest)
    )
    amount = layers.water_fill(theirs, torch.ones(2, 2, dtype=torch.float64), NR_256QAM).amount
    np.testing.assert_allclose(
        amount, layers.water_fill(ours, np.ones((2, 2)), NR_256QAM).amount, atol=1e-7
    )
