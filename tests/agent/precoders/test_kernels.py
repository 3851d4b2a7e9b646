"""The precoder and the allocation: definitions against closed forms, and kernels against those."""

import numpy as np
import pytest
import scipy.linalg
from helpers import gaussian
from numpy.testing import assert_allclose

from ddcbf_agent.csi.channels import Channels, hermitian
from ddcbf_agent.native.library import kernels
from ddcbf_agent.native.threads import Threads
from ddcbf_agent.neighbours.message import Message
from ddcbf_agent.neighbours.neighbourhood import Neighbourhood
from ddcbf_agent.precoders import costs, error_vectors, solve
from ddcbf_agent.protocol.rate_models import NR_256QAM, SHANNON
from ddcbf_agent.scheduling import allocation, coupling, price_update
from ddcbf_agent.scheduling.plan import OwnUsers, Plan, Tables, Terms

SIZES = [(1, 1, 1, 1), (3, 4, 1, 7), (9, 3, 2, 13), (2, 7, 3, 5), (17, 19, 2, 24), (2, 2, 4, 33)]


def positive(seed, *shape):
    root = gaussian(seed, *shape, shape[-1]) * 0.7 ** np.arange(shape[-1])
    return root @ root.conj().mT / shape[-1]


def problem(subbands, users, ports, antennas, exact=False, power=None, gain=3):
    """One more user is known by its covariance alone. `power` is the shape of its price."""
    rng, own = np.random.default_rng(0), (users + 1) // 2
    error = positive(2, users + 1, antennas)
    h = gain * gaussian(0, users, ports, antennas, subbands).astype("F")
    channels = Channels([], h, None if exact else (error.real + error.imag).astype("f"), 0, 0, [])
    prices = solve.Costs(
        own_price=0.2 * positive(1, own, ports),
        other_price=rng.uniform(0, 0.2, (users + 1, ports)),
        power_price=rng.uniform(0.5, 2, power or (1, subbands)),
        interference=positive(3, own, ports),
        outside=1 + rng.random((own, ports)),
        white=rng.uniform(0, 0.2, users + 1),
        uncertain=[] if exact else [k for k in range(own) if k % 3 != 1],
    )
    work = solve.precoding(channels, prices)
    kernels.find_error_vectors(work.pointer)
    return work


def assert_same_fields(work, plain, names, tolerance):
    """`plain` must write again what a kernel has written."""
    found = {name: getattr(work, name).copy() for name in names}
    for name in names:
        getattr(work, name)[:] = np.nan
    result = plain(work)
    for name, ours in found.items():
        wanted = getattr(work, name)
        assert np.isfinite(ours).all()
        assert_allclose(ours, wanted, 0, tolerance * abs(wanted).max(), err_msg=name)
    return result


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(("exact", "gain"), [(False, 3), (True, 3), (False, 1e5)])
def test_the_costs(size, exact, gain):
    work = problem(*size, exact, gain=gain)
    names = ["price_root", "error_price", "receiver", "receiver_root", "wideband_cost"]
    names.append("priced_rows")
    assert (
        assert_same_fields(work, costs.plain_set_costs, names, 1e-6) == work.precise == (gain > 3)
    )


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("mode", ["exact", "double", "single", "by antenna"])
def test_the_precoder(size, mode):
    work = problem(*size, mode == "exact", (size[3], size[0]) if mode == "by antenna" else None)
    work.set(precise=mode == "double")
    assert_precodes_as_defined(work, solve.precode)


def in_row_space(work, threads):
    work.set(precise=False)
    threads.share(work.h.size, kernels.precode_in_row_space, work.pointer)


def assert_precodes_as_defined(work, precode):
    precode(work, Threads())
    directions, effective = work.directions.copy(), work.effective.copy()
    solve.plain_precode(work)
    assert_allclose(abs(np.vecdot(directions, work.directions)), 1, atol=2e-3)
    assert_allclose(abs(effective), abs(work.effective), atol=0.01 * abs(effective).max())


@pytest.mark.parametrize("size", [(1, 1, 1, 9), (9, 3, 2, 21), (3, 3, 3, 31), (17, 9, 2, 64)])
@pytest.mark.parametrize("gain", [0.01, 3])
def test_the_precoder_in_the_row_space(size, gain):
    assert_precodes_as_defined(problem(*size, True, (1, 1), gain), in_row_space)


def test_in_the_row_space_strong_users_get_the_defined_span_of_layers():
    in_row_space(work := problem(17, 9, 2, 64, True, (1, 1), 30), Threads())
    found = work.directions.reshape(17, -1, 2, 64).copy()
    solve.plain_precode(work)
    basis = np.linalg.qr(work.directions.reshape(found.shape).mT.astype(complex)).Q
    assert abs(found - found @ basis.conj() @ basis.mT).max() < 1e-4


@pytest.mark.parametrize("factor", [0, 1, 0.3j])
@pytest.mark.parametrize("precode", [solve.precode, in_row_space])
def test_a_user_of_rank_one_gets_no_feigned_second_layer(factor, precode):
    work = problem(9, 3, 2, 32, True, (1, 1))
    work.h[0, 1] = factor * work.h[0, 0]
    precode(work, Threads())
    true = work.h.reshape(6, 32, 9).transpose(2, 0, 1) @ work.directions.mT
    assert_allclose(work.effective.transpose(2, 0, 1), true, atol=2e-3 * abs(true).max())
    work.white[:] = 0
    gain = coupling.couple(work, coupling.coupling(work, 0 * work.other_price)).gain
    assert gain[1].max() < 1e-4 * gain[0].min() and gain[2:].min() > 1
    directions = work.directions.copy()
    solve.plain_precode(work)
    assert_allclose(abs(np.vecdot(directions, work.directions))[:, [0, 2, 3]], 1, atol=2e-3)


def test_layers_are_the_generalised_eigenvectors_of_signal_and_cost():
    work = problem(1, 3, 2, 6, exact=True)
    solve.plain_precode(work)
    h, price = work.h[..., 0], work.price_root @ work.price_root.conj().mT
    cost = (h.conj().mT @ price @ h)[1:].sum(0)
    cost += (work.error_price @ work.white + work.power_price[0, 0]) * np.eye(6)
    best = scipy.linalg.eigh(h[0].conj().T @ work.receiver[0] @ h[0], cost)[1].T[:-3:-1]
    assert_allclose(
        abs(np.vecdot(best, work.directions[0, :2])), np.linalg.norm(best, axis=1), 1e-5
    )


@pytest.mark.parametrize("size", [*SIZES, (4, 31, 1, 16)])
def test_the_error_vectors(size):
    work = problem(*size)
    found, credit = work.error_vectors.conj().mT @ work.error_vectors, work.error_credit.copy()
    work.error_vectors[:] = work.error_credit[:] = 0
    error_vectors.plain_find_error_vectors(work)
    assert_allclose(found, work.error_vectors.conj().mT @ work.error_vectors, atol=2e-3)
    assert_allclose(credit, work.error_credit, 1e-4)
    error = positive(2, work.users, work.antennas)
    assert_allclose(hermitian(work.error), error, atol=1e-6)
    assert np.linalg.eigvalsh(error[work.uncertain] - found).min() > -1e-4


def test_the_sums_of_messages():
    #           signal, interference, priority, served, age
    priced = [[[9, 0, 1, 1, 0], [0, 3, 0, 0, 0]]]
    by_port = np.array([[[0, 0], [0.25, 0.5]], [[2, 4], [0, 0]]])
    plain = [[[0, 1, 0, 0, 0], [6, 1, 2, 1, 1]], [[0, 3, 0, 0, 0], [4, 1, 2, 1, 1]]]
    users = np.array([-3, 7])
    found = Neighbourhood.of(
        [
            Message(1, 0, users, np.array(priced), by_port=by_port),
            Message(2, 0, users, np.array(plain)),
        ]
    )
    rest = 1 + 2 + 1
    price = 2 * 0.7 * (1 / rest - 1 / (rest + 5))  # the slope of ln(1 + 5 / rest)
    assert (found.price[-3], sum(found.price[7])) == ([0.25, 0.5], pytest.approx(price))
    assert (found.interference[7][:3], found.interference[-3][:3]) == ([3, 5, 1], [2, 2, 2])


def coupled(size, exact=False):
    solved = problem(*size, exact)
    solve.precode(solved, Threads())
    price = 0.05 * np.random.default_rng(1).random((solved.users, solved.ports))
    price[: solved.own] = 0
    return solved, coupling.coupling(solved, price)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("exact", [False, True])
def test_the_coupling(size, exact):
    solved, work = coupled(size, exact)
    tables = coupling.couple(solved, work)
    assert_same_fields(
        work, lambda w: coupling.plain_spread_errors(solved, w), ["error_leakage"], 1e-5
    )
    for found, wanted in zip(tables, coupling.plain_couple(solved, work)):
        assert_allclose(found, wanted, rtol=1e-3, atol=1e-5)
    assert np.array_equal(work.sampled_effective, solved.effective[..., :: work.step])


@pytest.mark.parametrize("row", [0, -1])
def test_a_plan_that_is_not_finite_is_refused(row):
    solved, work = coupled(SIZES[2])
    solved.effective[row, 0, -1] = np.nan
    with pytest.raises(FloatingPointError):
        coupling.couple(solved, work)


def decided(size):
    """A plan and its allocation."""
    solved, work = coupled(size)
    tables, own, ports = coupling.couple(solved, work), solved.own, solved.ports
    plan = Plan(
        time=0,
        terms=Terms(0, 0, 0.5 / size[3], (size[3], size[0])),
        decided_by="",
        users=list(range(solved.users)),
        own=OwnUsers(list(range(own)), *[[1.0] * own] * 3),
        ports=[ports] * own,
        neighbours=0,
        directions=solved.directions,
        tables=tables,
        step=work.step,
        effective=work.sampled_effective,
        inverse_interference=solved.receiver,
        error_leakage=work.error_leakage,
        level=[1.0] * own,
        uncertainty=0.0,
    )
    return plan, allocation.allocate(plan, SHANNON, 99, [1] * own, [None] * own)


@pytest.mark.parametrize("size", SIZES)
def test_the_price_update(size):
    work = price_update.update_prices(*decided(size))
    assert_same_fields(work, price_update.plain_update_prices, ["matrices", "delivered"], 1e-5)


def test_prices_that_are_not_finite_are_refused():
    plan, shared = decided(SIZES[2])
    shared.marginal[0, 0] = np.inf
    with pytest.raises(FloatingPointError):
        price_update.update_prices(plan, shared)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(
    ("model", "most", "every"),
    [(SHANNON, 99, 0), (NR_256QAM, 2, 0), (NR_256QAM, 99, 1), (SHANNON, 12, 3)],
)
@pytest.mark.parametrize(("gain", "leakage"), [(1, 1), (300, 1), (1, 1e3)])
def test_the_allocation(size, model, most, every, gain, leakage):
    """The layers of one user in `every` are given."""
    tables, ports = coupling.couple(*coupled(size)), size[2]
    tables.gain[:] *= gain
    tables.coupling[:] *= leakage
    priority = np.random.default_rng(2).uniform(-0.2, 1, len(tables.gain) // ports).clip(0)
    given = [bool(every) and user % every == 0 for user in range(len(priority))]
    work = allocation.allocation(
        tables, ports, most, model, priority.repeat(ports), np.repeat(given, ports)
    )
    kernels.allocate(work.pointer)
    found = [each.copy() for each in (work.power, work.marginal, work.power_price, work.rate)]
    assert work.power.sum(0).max() <= 1.00001 and (work.rate > 0).sum() <= most
    assert work.rate[(work.given > 0) & (work.priority > 0) & work.gain.any(1)].all()
    allocation.plain_allocate(work)
    for ours, theirs in zip(found, (work.power, work.marginal, work.power_price, work.rate)):
        assert_allclose(ours, theirs, rtol=0.04, atol=1e-3 * theirs.max())


def test_layers_that_drown_each_other_give_way_to_the_best_one_alone():
    gain = np.array([[100], [101], [99]], "f")
    tables = Tables(gain, gain**0, (100 - 100 * np.eye(3, dtype="f"))[..., None], 0 * gain)
    work = allocation.allocation(tables, 1, 3, SHANNON, [1] * 3, [False] * 3)
    kernels.allocate(work.pointer)
    assert_allclose(work.rate, [0, np.log(102), 0], rtol=1e-4)
