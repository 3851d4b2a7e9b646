"""The compiled kernel against the numpy and torch definitions."""

import numpy as np
import pytest
import torch
from ddcbf_agent.beams.kernel import VARIANTS, Kernel
from helpers import gaussian
from hypothesis import given, settings
from hypothesis import strategies as st

from ddcbf_agent.beams import algebra
from ddcbf_agent.neighbours.context import Context
from ddcbf_trainer.graph.network import actor_inputs


@pytest.mark.parametrize("variant", VARIANTS)
@settings(max_examples=150)
@given(st.integers(1, 3), st.integers(1, 19), st.integers(1, 19), st.integers(0, 999))
def test_it_gives_the_defined_inputs_and_beams_at_any_size(
    variant, subbands, users, antennas, seed
):
    kernel, rng = Kernel(subbands, users, antennas, variant), np.random.default_rng(seed)
    scratch = kernel._scratch
    # A longer scratch with a marked end shows any write past the declared size.
    guarded = np.append(scratch, np.full(64, 7.0))
    kernel._work.scratch = guarded.ctypes.data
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
    assert (guarded[len(scratch) :] == 7).all()


def test_weights_that_are_not_numbers_are_reported():
    kernel = Kernel(1, 3, 4)
    kernel.describe(gaussian(0, 1, 3, 4), 1)
    kernel.tensors["leakage_weight"][:] = np.nan
    with pytest.raises(np.linalg.LinAlgError):
        kernel.steer()
