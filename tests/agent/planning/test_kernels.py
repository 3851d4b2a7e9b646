"""The precoder and the allocation: definitions against closed forms, and kernels against those."""

import numpy as np
import pytest
import scipy.linalg
from helpers import gaussian
from numpy.testing import assert_allclose

from ddcbf_agent.native.library import kernels
from ddcbf_agent.native.threads import Threads
from ddcbf_agent.neighbours.message import Message
from ddcbf_agent.planning import (
    allocation,
    costs,
    coupling,
    error_rows,
    neighbourhood,
    outcome,
    polarisations,
    precoder,
)
from ddcbf_agent.planning.plan import OwnUsers, Plan, Prices
from ddcbf_agent.protocol.rate_models import NR_256QAM, SHANNON

SIZES = [(1, 1, 1, 1), (3, 4, 1, 7), (9, 3, 2, 13), (2, 7, 3, 5), (17, 19, 2, 24), (2, 2, 4, 33)]


def positive(seed, *shape):
    root = gaussian(seed, *shape, shape[-1]) * 0.7 ** np.arange(shape[-1])
    return root @ root.conj().mT / shape[-1]


def problem(subbands, users, ports, antennas, exact=False, by_antenna=False, gain=3):
    """One more user is known by its covariance alone."""
    rng, own = np.random.default_rng(0), (users + 1) // 2
    error = positive(2, users + 1, antennas)
    around = precoder.Surroundings(
        h=gain * gaussian(0, users, ports, antennas, subbands).astype("F"),
        error=None if exact else (error.real + error.imag).astype("f"),
        white=rng.uniform(0, 0.2, users + 1),
        uncertain=[] if exact else [k for k in range(own) if k % 3 != 1],
        presence=rng.uniform(0.5, 1, own),
        other_price=rng.uniform(0, 0.2, (users + 1, ports)),
        outside=1 + rng.random((own, ports)),
    )
    power = rng.uniform(0.5, 2, (antennas if by_antenna else 1, subbands))
    work = precoder.precoding(around, 0.2 * positive(1, own, ports), positive(3, own, ports), power)
    precoder.prepare(work)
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
    work = problem(*size, mode == "exact", mode == "by antenna")
    work.set(precise=mode == "double", over_rows=False)
    assert_precodes_as_defined(work)


def assert_precodes_as_defined(work):
    precoder.precode(work, Threads())
    directions, arrival = work.directions.copy(), work.arrival.copy()
    precoder.plain_precode(work)
    assert_allclose(abs(np.vecdot(directions, work.directions)), 1, atol=2e-3)
    assert_allclose(abs(arrival), abs(work.arrival), atol=0.01 * abs(arrival).max())


def over_rows(size, gain=3, exact=False):
    work = problem(*size, exact, gain=gain)
    work.set(power_price=np.array([[0.7]]), priced_subbands=1)
    return work


@pytest.mark.parametrize("size", [(1, 1, 1, 9), (9, 3, 2, 21), (3, 3, 3, 31), (17, 9, 2, 64)])
@pytest.mark.parametrize("gain", [0.01, 3])
def test_the_precoder_over_few_rows(size, gain):
    precoder.prepare(work := over_rows(size, gain))
    assert work.over_rows
    assert_precodes_as_defined(work)
    work.set(over_rows=False)
    assert_precodes_as_defined(work)


def dual_polarised(step, coupling, error_price=1e-3):
    """Antennas that are `step` apart are partners, and their errors have that `coupling`."""
    work = over_rows((9, 3, 2, 24))
    side = np.arange(24) // step % 2
    error = costs.hermitian(work.error) * np.where(side[:, None] == side, 1, coupling)
    work.error[:] = 300 * (error.real + error.imag)
    work.own_price[:] *= error_price
    return work


@pytest.mark.parametrize("step", [1, 12])
@pytest.mark.parametrize(
    ("coupling", "error_price", "parted"), [(0.05, 1e-3, True), (1, 1e-3, False), (0.05, 1, False)]
)
def test_the_cost_is_parted_by_polarisation_only_where_that_is_safe(
    step, coupling, error_price, parted
):
    precoder.prepare(work := dual_polarised(step, coupling, error_price))
    assert work.over_rows and work.partner_step == step * parted
    assert_precodes_as_defined(work)
    found = work.wideband_cost.copy()
    costs.plain_set_costs(work)
    assert polarisations.plain_part_polarisations(work) == step * parted
    assert_allclose(found, work.wideband_cost, atol=1e-5 * abs(found).max())


def test_parting_the_polarisations_hardly_turns_the_beams():
    precoder.prepare(work := dual_polarised(12, 0.05))
    precoder.precode(work, Threads())
    found = work.directions.copy()
    costs.plain_set_costs(work)
    precoder.plain_precode(work)
    assert work.partner_step and np.median(abs(np.vecdot(found, work.directions))) > 0.99


def test_over_few_rows_strong_users_get_the_defined_span_of_layers():
    precoder.prepare(work := over_rows((17, 9, 2, 64), 30, exact=True))
    precoder.precode(work, Threads())
    found = work.directions.reshape(17, -1, 2, 64).copy()
    precoder.plain_precode(work)
    basis = np.linalg.qr(work.directions.reshape(found.shape).mT.astype(complex)).Q
    assert work.over_rows
    assert abs(found - found @ basis.conj() @ basis.mT).max() < 1e-4


@pytest.mark.parametrize("factor", [0, 1, 0.3j])
def test_over_few_rows_a_user_of_rank_one_gets_no_feigned_second_layer(factor):
    work = over_rows((9, 3, 2, 32), exact=True)
    work.h[0, 1] = factor * work.h[0, 0]
    precoder.prepare(work)
    precoder.precode(work, Threads())
    true = work.h.reshape(6, 32, 9).transpose(2, 0, 1) @ work.directions.mT
    assert work.over_rows
    assert_allclose(work.arrival.transpose(2, 0, 1), true, atol=2e-3 * abs(true).max())
    directions = work.directions.copy()
    precoder.plain_precode(work)
    assert_allclose(abs(np.vecdot(directions, work.directions))[:, [0, 2, 3]], 1, atol=2e-3)


def test_layers_are_the_generalised_eigenvectors_of_signal_and_cost():
    work = problem(1, 3, 2, 6, exact=True)
    precoder.plain_precode(work)
    h, price = work.h[..., 0], work.price_root @ work.price_root.conj().mT
    cost = (h.conj().mT @ price @ h)[1:].sum(0)
    cost += (work.error_price @ work.white + work.power_price[0, 0]) * np.eye(6)
    best = scipy.linalg.eigh(h[0].conj().T @ work.receiver[0] @ h[0], cost)[1].T[:-3:-1]
    assert_allclose(
        abs(np.vecdot(best, work.directions[0, :2])), np.linalg.norm(best, axis=1), 1e-5
    )


@pytest.mark.parametrize("size", [*SIZES, (4, 31, 1, 16)])
def test_the_error_rows(size):
    work = problem(*size)
    found, credit = work.error_rows.conj().mT @ work.error_rows, work.error_credit.copy()
    work.error_rows[:] = work.error_credit[:] = 0
    error_rows.plain_find_error_rows(work)
    assert_allclose(found, work.error_rows.conj().mT @ work.error_rows, atol=2e-3)
    assert_allclose(credit, work.error_credit, 1e-4)
    error = positive(2, work.users, work.antennas)
    assert_allclose(costs.hermitian(work.error), error, atol=1e-6)
    assert np.linalg.eigvalsh(error[work.uncertain] - found).min() > -1e-4


def test_the_sums_of_messages():
    rng, messages = np.random.default_rng(0), []
    for bs, (subbands, ports) in enumerate([(1, 2), (3, 0), (1, 0), (2, 8), (1, 1)]):
        users = np.sort(rng.permutation(12)[: 2 * bs]) - 3
        entries = rng.integers(0, 3, (subbands, len(users), 5)) / 2
        matrices = gaussian(bs, len(users), 2, ports, ports) if ports else None
        messages.append(Message(bs, 0, users, entries, matrices=matrices))
    found = neighbourhood.Neighbourhood.of(messages)
    assert found.users == np.unique(np.concatenate([each.users for each in messages])).tolist()
    assert not found.sums[-1].any()
    assert_allclose(found.sums[:-1], neighbourhood.plain_sums(messages, found.users), 1e-6)


def coupled(size, exact=False):
    solved = problem(*size, exact)
    precoder.precode(solved, Threads())
    price = 0.05 * np.random.default_rng(1).random((solved.users, solved.ports))
    price[: solved.own] = 0
    return solved, coupling.coupling(solved, price)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("exact", [False, True])
def test_the_coupling(size, exact):
    solved, work = coupled(size, exact)
    tables = coupling.couple(solved, work)
    assert_same_fields(work, lambda w: coupling.plain_spread_errors(solved, w), ["diffuse"], 1e-5)
    for found, wanted in zip(tables, coupling.plain_couple(solved, work)):
        assert_allclose(found, wanted, rtol=1e-3, atol=1e-5)
    assert np.array_equal(work.sampled_arrival, solved.arrival[..., :: work.step])


@pytest.mark.parametrize("row", [0, -1])
def test_a_plan_that_is_not_finite_is_refused(row):
    solved, work = coupled(SIZES[2])
    solved.arrival[row, 0, -1] = np.nan
    with pytest.raises(FloatingPointError):
        coupling.couple(solved, work)


def offered(tables, ports, priority, most, model):
    work = allocation.allocation(tables, ports, most, model)
    for row, weight in enumerate(priority):
        allocation.offer(work, row, ports, weight)
    return work


def settling(size):
    """The arguments of `outcome_of`. Some own users have been away, briefly or for long."""
    solved, work = coupled(size)
    tables, own, ports = coupling.couple(solved, work), solved.own, solved.ports
    users = np.random.default_rng(3).permutation(100)[: solved.users].tolist()
    prices = Prices(users[:own], solved.own_price, solved.interference, solved.power_price[0], None)
    plan = Plan(
        time=0,
        terms=None,
        users=users,
        own=OwnUsers(users[:own], [1.0] * own, [0] * own, [1.0] * own),
        ports=[ports] * own,
        neighbours=0,
        directions=solved.directions,
        tables=tables,
        step=work.step,
        arrival=work.sampled_arrival,
        inverse_interference=solved.receiver,
        diffuse=work.diffuse,
        prices=prices,
        level=[1.0] * own,
        uncertainty=0.0,
    )
    shared = allocation.allocate(offered(tables, ports, [1] * own, 99, SHANNON))
    return plan, shared, 0.9 * shared.power, [(1 + k, 3 * (k % 3)) for k in range(own)]


@pytest.mark.parametrize("size", SIZES)
def test_the_settlement(size):
    work = outcome.settlement(*settling(size))
    assert kernels.settle(work.pointer)
    names = ["price", "interference", "power_price", "entries", "matrices"]
    assert_same_fields(work, outcome.plain_settle, names, 1e-5)


def test_prices_that_are_not_finite_are_refused():
    plan, shared, *rest = settling(SIZES[2])
    shared.bid[0, 0] = np.inf
    with pytest.raises(FloatingPointError):
        outcome.outcome_of(plan, shared, *rest)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(("model", "most"), [(SHANNON, 99), (NR_256QAM, 2), (NR_256QAM, None)])
@pytest.mark.parametrize(("gain", "leakage"), [(1, 1), (300, 1), (1, 1e3)])
def test_the_allocation(size, model, most, gain, leakage):
    tables = coupling.couple(*coupled(size))
    tables.gain[:] *= gain
    tables.coupling[:] *= leakage
    priority = np.random.default_rng(2).uniform(-0.2, 1, len(tables.gain) // size[2])
    work = offered(tables, size[2], priority.clip(0), most, model)
    wanted = [each.copy() for each in allocation.plain_allocate(work)]
    found = allocation.allocate(work)
    assert found.power.sum(0).max() <= 1.00001 and (found.nats > 0).sum() <= (most or 99)
    for ours, theirs in zip(found, wanted):
        assert_allclose(ours, theirs, rtol=0.04, atol=1e-3 * theirs.max())


def test_layers_that_drown_each_other_give_way_to_the_best_one_alone():
    gain = np.array([[100], [101], [99]], "f")
    tables = coupling.Tables(gain, gain**0, (100 - 100 * np.eye(3, dtype="f"))[..., None], 0 * gain)
    found = allocation.allocate(offered(tables, 1, [1] * 3, 3, SHANNON))
    assert_allclose(found.nats, [0, np.log(102), 0], rtol=1e-4)
