"""FTP model 3 against the closed forms of queueing theory."""

import numpy as np
import pytest
import scipy.stats

from ddcbf_simulator.radio.queues import FILE_BITS, Queues, draw_files

SLOT_MS, SLOTS, RATE_MBPS = 10, 20_000, 100


def played(users, cells, load_mbps, share):
    """`share` gives each user's part of its cell's rate, from who [cell, user] waits."""
    cell = np.arange(cells * users) // users
    files = draw_files(cell, SLOTS, SLOT_MS, load_mbps, np.random.default_rng(0))
    queues, own = Queues(files, 0, SLOT_MS, 1), cell == np.arange(cells)[:, None]
    for slot in range(SLOTS):
        waiting = queues.waiting(slot)
        parts = share(waiting.reshape(cells, users), queues.priorities.reshape(cells, users))
        queues.send(RATE_MBPS * queues.bits_a_rate * parts.ravel(), own & waiting)
    return queues.perceived


def equally(waiting, _):
    return waiting / waiting.sum(1, keepdims=True).clip(1)


def test_each_cell_is_offered_the_load_in_poisson_files_whatever_its_size():
    cell = np.array([0, 1, 1, 1, -1])
    low, high = (draw_files(cell, 10**5, 50, mbps, np.random.default_rng(0)) for mbps in (20, 60))
    mbps = high.mean(0) * FILE_BITS / 50e3
    np.testing.assert_allclose(mbps, [60, 20, 20, 20, 0], rtol=0.03)
    shares = np.bincount(high[:, 0].astype(int))[:4] / 10**5
    np.testing.assert_allclose(shares, scipy.stats.poisson.pmf(range(4), 0.75), atol=0.005)
    assert (high >= low).all()


@pytest.mark.parametrize("load", [0.2, 0.7])
def test_a_lone_user_gets_the_link_s_rate_and_is_busy_for_the_load_s_share(load):
    found = played(1, 4, load * RATE_MBPS, equally)
    np.testing.assert_allclose(found.user_mbps, RATE_MBPS)
    assert found.busy_slots / found.cell_slots == pytest.approx(load, rel=0.04)


@pytest.mark.parametrize("load", [0.3, 0.6])
def test_many_users_who_share_a_cell_get_the_rate_that_the_load_leaves(load):
    """Under processor sharing a file takes its size over C (1 - load), for any sizes of files."""
    found = played(60, 3, load * RATE_MBPS, equally)
    assert found.sent_bits.sum() / found.waited_s.sum() / 1e6 == pytest.approx(
        RATE_MBPS * (1 - load), rel=0.08
    )


def test_the_scheduler_gives_users_of_any_rate_equal_time():
    queues, rates, turns = Queues(np.full((3000, 3), 9), 0, 5, 1), np.array([1, 3, 9]), []
    for slot in range(3000):
        waiting = queues.waiting(slot)
        turns.append(np.arange(3) == (queues.priorities * rates).argmax())
        queues.send(turns[-1] * rates * queues.bits_a_rate, waiting[None])
    np.testing.assert_allclose(np.mean(turns[500:], 0), 1 / 3, atol=0.01)
