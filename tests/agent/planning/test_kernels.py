"""The precoder and the allocation: definitions against closed forms, and kernels against those."""

import numpy as np
import pytest
import scipy.linalg
from helpers import gaussian
from numpy.testing import assert_allclose

from ddcbf_agent.native.library import kernels
from ddcbf_agent.native.threads import Threads
from ddcbf_agent.planning import allocation, coupling, precoder
from ddcbf_agent.protocol.rate_models import NR_256QAM, SHANNON

SIZES = [(1, 1, 1, 1), (3, 4, 1, 7), (9, 3, 2, 13), (2, 7, 3, 5), (17, 19, 2, 24), (2, 2, 4, 33)]


def positive(seed, *shape):
    root = gaussian(seed, *shape, shape[-1]) * 0.7 ** np.arange(shape[-1])
    return root @ root.conj().mT / shape[-1]


def problem(subbands, users, ports, antennas, exact=False, by_antenna=False):
    h = 3 * gaussian(0, users, ports, antennas, subbands).astype("F")
    error = positive(2, users + 1, antennas)
    power = np.random.default_rng(0).uniform(0.5, 2, (antennas if by_antenna else 1, subbands))
    inverse = np.linalg.inv(np.eye(ports) + positive(3, (users + 1) // 2, ports))
    packed = None if exact else (error.real + error.imag).astype("f")
    price = 0.2 * positive(1, users, ports)
    uncertain = np.flatnonzero(np.arange(len(inverse)) % 3 != 1)
    return precoder.precoding(
        h, packed, uncertain, price, np.full(users + 1, 0.2), 0.1, power, inverse
    ), inverse


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("mode", ["exact", "double", "single", "by antenna"])
def test_the_precoder(size, mode):
    work, _ = problem(*size, mode == "exact", mode == "by antenna")
    work.set(precise=mode == "double")
    precoder.precode(work, Threads(2))
    directions, arrival = work.directions.copy(), work.arrival.copy()
    precoder.plain_precode(work)
    assert_allclose(abs(np.vecdot(directions, work.directions)), 1, atol=2e-3)
    assert_allclose(abs(arrival), abs(work.arrival), atol=0.01 * abs(arrival).max())


def test_layers_are_the_generalised_eigenvectors_of_signal_and_cost():
    work, inverse = problem(1, 3, 2, 6, exact=True)
    precoder.plain_precode(work)
    h, price = work.h[..., 0], work.price_root @ work.price_root.conj().mT
    cost = (h.conj().mT @ price @ h)[1:].sum(0) + (0.1 + work.power_price[0, 0]) * np.eye(6)
    best = scipy.linalg.eigh(h[0].conj().T @ inverse[0] @ h[0], cost)[1].T[:-3:-1]
    assert_allclose(
        abs(np.vecdot(best, work.directions[0, :2])), np.linalg.norm(best, axis=1), 1e-5
    )


@pytest.mark.parametrize(("own", "antennas", "rank"), [(1, 1, 1), (3, 7, 2), (10, 16, 4)])
def test_the_error_rows(own, antennas, rank):
    error, priced = positive(0, own, antennas), gaussian(1, own, 3, antennas).astype("F")
    usual = np.eye(antennas) + (0.3 * error + priced.conj().mT @ priced).sum(0)
    packed = (error.real + error.imag).astype("f")
    assert_allclose(precoder.hermitian(packed), error, atol=1e-6)
    work = precoder.error_search(packed, np.full(own, 0.3), priced, usual, rank)
    kernels.find_error_rows(work.pointer)
    found = work.error_rows.conj().mT @ work.error_rows
    precoder.plain_find_error_rows(work)
    assert_allclose(found, work.error_rows.conj().mT @ work.error_rows, atol=2e-3)
    assert np.linalg.eigvalsh(error - found).min() > -1e-4


def coupled(size):
    (work, inverse), rng = problem(*size), np.random.default_rng(1)
    precoder.precode(work, Threads())
    diffuse = rng.random((work.users + 1, work.own * work.ports), np.float32)
    price = 0.05 * rng.random((work.users + 1, work.ports))
    price[: work.own] = 0
    outside = 1 + rng.random((work.own, work.ports))
    return coupling.coupling(work.arrival, diffuse, inverse, outside, price)


@pytest.mark.parametrize("size", SIZES)
def test_the_coupling(size):
    for found, wanted in zip(coupling.couple(work := coupled(size)), coupling.plain_couple(work)):
        assert_allclose(found, wanted, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(("model", "most"), [(SHANNON, 99), (NR_256QAM, 2), (NR_256QAM, None)])
@pytest.mark.parametrize(("gain", "leakage"), [(1, 1), (300, 1), (1, 1e3)])
def test_the_allocation(size, model, most, gain, leakage):
    tables = coupling.couple(coupled(size))
    tables.gain[:] *= gain
    tables.coupling[:] *= leakage
    priority = np.repeat(
        np.random.default_rng(2).uniform(-0.2, 1, len(tables.gain) // size[2]), size[2]
    )
    work = allocation.allocation(tables, size[2], priority.clip(0).astype("f"), most, model)
    wanted = [each.copy() for each in allocation.plain_allocate(work)]
    found = allocation.allocate(work)
    assert found.power.sum(0).max() <= 1.00001 and (found.nats > 0).sum() <= (most or 99)
    for ours, theirs in zip(found, wanted):
        assert_allclose(ours, theirs, rtol=0.04, atol=1e-3 * theirs.max())


def test_layers_that_drown_each_other_give_way_to_the_best_one_alone():
    gain = np.array([[100], [101], [99]], "f")
    tables = coupling.Tables(gain, gain**0, (100 - 100 * np.eye(3, dtype="f"))[..., None], 0 * gain)
    found = allocation.allocate(allocation.allocation(tables, 1, np.ones(3, "f"), 3, SHANNON))
    assert_allclose(found.nats, [0, np.log(102), 0], rtol=1e-4)
