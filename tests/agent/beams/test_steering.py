"""The compiled kernel against the numpy and torch definitions."""

import numpy as np
import torch
from helpers import gaussian
from hypothesis import given, settings
from hypothesis import strategies as st

from ddcbf_agent.beams import algebra
from ddcbf_agent.beams.steering import Steering
from ddcbf_agent.neighbours.context import Context
from ddcbf_trainer.graph.network import actor_inputs


@settings(max_examples=150)
@given(st.integers(1, 3), st.integers(1, 19), st.integers(1, 19), st.integers(0, 999))
def test_it_gives_the_defined_inputs_and_beams_at_any_size(subbands, users, antennas, seed):
    kernel, rng = Steering(subbands, users, antennas), np.random.default_rng(seed)
    for turn in range(2):  # the second finds the first one's leftovers
        rows = rng.permutation(users)[: rng.integers(1, users + 1)]
        h = gaussian(seed + turn, subbands, users, antennas) * 10 ** rng.uniform(-1, 2, (users, 1))
        kernel.serve(rows)
        kernel.describe(h * 1e-6, 1e6)
        context = torch.ones(subbands, users, len(Context))
        context[..., Context.BEAMS] = len(rows)
        wanted = actor_inputs(torch.tensor(h), torch.zeros(subbands, users), context)
        for name in wanted.keys() & kernel.tensors.keys():
            np.testing.assert_allclose(kernel.tensors[name], wanted[name], rtol=1e-5, atol=1e-10)

        for name in ("leakage_weight", "power_share"):
            kernel.tensors[name][:] = 10 ** rng.uniform(-2, 1, (subbands, 1, users))
        weight, share = (
            kernel.tensors[n][:, 0].astype(float) for n in ("leakage_weight", "power_share")
        )
        beams = algebra.structured_beams(
            h, np.eye(users, dtype=complex)[rows], weight, share[:, rows]
        )
        np.testing.assert_allclose(kernel.steer(), beams, atol=1e-7)


def test_weights_that_are_not_numbers_give_beams_that_are_not():
    kernel = Steering(1, 3, 4)
    kernel.serve(np.arange(2))
    kernel.describe(gaussian(0, 1, 3, 4), 1)
    kernel.tensors["leakage_weight"][:] = np.nan
    assert np.isnan(kernel.steer()).all()
