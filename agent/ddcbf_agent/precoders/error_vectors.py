"""Finds the part of a user's error that its own beams should seek.

`error_vectors.cc` computes the same.

`solve.py` has the equations, the axes and the inputs.
"""

import numpy as np

from ddcbf_agent.csi.channels import hermitian
from ddcbf_agent.native.library import Structure

WHITE_MARGIN = 1.1  # twenty samples of a white error show a flatness of 0.9, and not 1
STRUCTURED = 0.6  # the credit from which an error's strongest directions are real


def plain_find_error_vectors(work: Structure) -> None:
    """Fills `error_vectors` E [uncertain user, rank, M], and the `error_credit` of their power.

    E^H E is the part of C_k that cheap beams would meet. Two steps of subspace iteration find the
    best beams for C_k against the usual A_k, which is a mean over the band.
    """
    priced = work.priced_rows.astype(complex)
    own_costs = priced.conj().mT @ priced
    usual = work.wideband_cost + own_costs.sum(0)
    usual += (work.power_price.mean() + 1e-6 * usual.trace().real) * np.eye(work.antennas)
    for n, k in enumerate(work.uncertain):
        covariance = hermitian(work.error[k]).astype(complex)
        cost = usual - work.error_price[k] * covariance - own_costs[k]
        beams = work.start.conj().T
        for _ in range(2):
            beams = np.linalg.qr(np.linalg.solve(cost, covariance @ beams))[0]
        rows = beams.conj().T @ covariance
        gram = rows @ beams + (1e-6 * covariance.trace().real + 1e-60) * np.eye(work.error_rank)
        # The rows are taken out of their user's cost. Of a white error that would make two chance
        # directions cheap, and draw the beam to them.
        credit = _credit(covariance)
        taken = min(credit / STRUCTURED, 1)
        work.error_vectors[n] = np.linalg.solve(np.linalg.cholesky(gram), rows) * taken**0.5
        work.error_credit[n] = credit / max(taken, 0.2)


def _credit(covariance: np.ndarray) -> float:
    """Returns how far a beam should seek a user's error. Any beam meets a white one."""
    shape = covariance / (covariance.trace().real + 1e-30)
    flatness = 1 / (len(shape) * np.vdot(shape, shape).real + 1e-30)
    return float(max(1 - WHITE_MARGIN * flatness, 0.02))
