"""Works out the parts of a beam's cost A, from the prices. `costs.cc` computes the same.

`solve.py` has the equations, the axes and the inputs.
"""

import numpy as np

from ddcbf_agent.beams.algebra import power
from ddcbf_agent.csi.channels import hermitian
from ddcbf_agent.native.library import Structure

# Single precision serves while the cost's trace is within this of its smallest eigenvalue.
_SINGLE_RANGE = 1e6


def plain_set_costs(work: Structure) -> bool:
    """Returns whether the solve needs double precision, and fills these:

    price_root [U, P, P]     Q, lower triangular, with Q Q^H = Pi
    error_price [N]          tr(Pi), times `error_weight`
    receiver [K, P, P]       R^-1
    receiver_root [K, P, P]  W, with W W^H = R^-1
    wideband_cost [M, M]     the sum of tr(Pi_u) C_u, the white errors included
    priced_rows [U, row, M]  Q^H H on one subband in `priced_step`; their Gram matrix is H^H Pi H,
                             as a mean over those
    """
    identity = np.eye(work.ports)
    price = work.other_price[..., None] * identity + 0j
    price[: work.own] = work.own_price
    trace = price.trace(0, 1, 2).real
    loading = (1e-9 * trace + 1e-60)[:, None, None] * identity
    work.price_root[:] = np.linalg.cholesky(price + loading)[: work.instantaneous]
    work.error_price[:] = trace * work.error_weight
    covariance = work.interference + work.outside[..., None] * identity
    work.receiver[:] = np.linalg.inv(covariance)
    work.receiver_root[:] = np.linalg.inv(np.linalg.cholesky(covariance)).conj().mT

    white_cost = work.error_price @ work.white
    work.wideband_cost[:] = white_cost * np.eye(work.antennas)
    if work.error.size:
        work.wideband_cost[:] += hermitian(np.tensordot(work.error_price, work.error, 1))
    some = work.h[..., :: work.priced_step]
    rows = work.price_root.conj().mT @ some.mT.reshape(work.instantaneous, work.ports, -1)
    work.priced_rows[:] = rows.reshape(work.priced_rows.shape) / some.shape[-1] ** 0.5

    wideband = work.wideband_cost.trace().real
    least = work.power_price.min() + white_cost + 0.02 * wideband / work.antennas
    return bool(wideband + power(work.priced_rows).sum() > _SINGLE_RANGE * least)
