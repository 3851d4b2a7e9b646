import numpy as np
import pytest
import torch
from helpers import gaussian, textbook_max_slnr
from hypothesis import given
from hypothesis import strategies as st

from ddcbf_agent.beams import algebra


def selecting(rows, users):
    return np.eye(users, dtype=complex)[rows]


@given(st.integers(2, 12), st.integers(1, 12), st.integers(0, 99))
def test_max_slnr_is_the_textbook_beam_in_either_dimension(users, antennas, seed):
    h = 30 * gaussian(seed, users, antennas)
    w = algebra.max_slnr(h, selecting([1, 0], users))
    np.testing.assert_allclose(w, textbook_max_slnr(h, [1, 0], 1, 1), atol=1e-8)


@pytest.mark.parametrize("antennas", [3, 9])
def test_beams_follow_the_papers_solution_structure_on_numpy_and_torch(antennas):
    h, alpha = gaussian(0, 6, antennas), np.array([0.1, 5, 1, 30, 0.01, 2])
    covariance = sum(a * np.outer(row.conj(), row) for a, row in zip(alpha, h)) + np.eye(antennas)
    wanted = np.linalg.solve(covariance, h[[4, 2]].conj().T).T
    wanted *= np.sqrt([[0.2], [0.7]]) / np.linalg.norm(wanted, axis=1, keepdims=True)
    arguments = (h, selecting([4, 2], 6), alpha, np.array([0.2, 0.7]))
    np.testing.assert_allclose(algebra.structured_beams(*arguments), wanted)
    np.testing.assert_allclose(algebra.structured_beams(*map(torch.tensor, arguments)), wanted)


def test_a_blocked_user_takes_no_power():
    h = gaussian(1, 4, 8) * [[1], [0], [1], [1]]
    w = algebra.max_slnr(h, selecting([0, 1], 4))
    np.testing.assert_allclose((abs(w) ** 2).sum(1), [1, 0], atol=1e-12)


def test_under_an_antenna_limit_one_user_nears_the_equal_gain_optimum():
    h = gaussian(2, 1, 16)
    w = algebra.structured_beams(h, selecting([0], 1), np.ones(1), np.ones(1), 1 / 16)
    scaled = algebra.scale_to_antenna_limit(h.conj() / np.linalg.norm(h), 1 / 16)
    best = abs(h).sum() ** 2 / 16
    assert (abs(w) ** 2).max() <= 1 / 16 + 1e-12
    assert abs(h @ scaled.T) ** 2 < 0.6 * best
    assert 0.95 * best < abs(h @ w.T) ** 2 <= best + 1e-9
