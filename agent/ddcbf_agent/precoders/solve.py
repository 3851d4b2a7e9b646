"""Solves for each own user's candidate layers, at given prices. `solve.cc` does the same.

The network maximises the weighted sum rate. A station does its part by interference pricing
(Schmidt, Shi, Berry, Honig and Utschick, IEEE Signal Processing Magazine 26(5), 2009): user u has
a price matrix Pi_u, the rate that it would lose to more interference at its ports. On a subband, a
beam w for user k then costs w^H A_k w, with

    A_k = diag(lambda) + sum over u != k of (H_u^H Pi_u H_u + tr(Pi_u) C_u),

where lambda is the price of power, H_u the predicted channel and C_u the covariance of its error.
The best layers have the highest SINR for their cost, so they are the generalised eigenvectors of

    H_k^H R_k^-1 H_k + tr(R_k^-1) C_k    against    A_k,

where R_k is the user's interference-plus-noise covariance. Its own error counts as signal, so where
prediction fails this turns into statistical beamforming.

One factorisation of the whole sum A serves all users: Woodbury's identity takes each one's own term
out again. C_k enters through a few *error vectors* E_k, which act as further ports. To save time, a
well-known user may do without: its error then stays in its own cost, and is no signal.

The axes are those of `scheduling/plan.py`. Power and noise are one.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from ddcbf_agent.beams.algebra import power
from ddcbf_agent.csi.channels import Channels
from ddcbf_agent.native.library import Structure, kernels
from ddcbf_agent.native.threads import Threads

_ERROR_RANK = 2  # twice as many rows gain 0.3% at 30 km/h
# A user's own beams also pay for what its error vectors leave out. It was tuned on the throughput
# of `tools/benchmarks/sectors.py`.
OWN_ERROR_DISCOUNT = 0.6
_SAMPLED_SUBBANDS = 3  # for the usual cost of a beam
_NO_ERROR = np.zeros(0, np.float32)


class Costs(NamedTuple):
    """Holds all that the solve needs beside the channels."""

    own_price: np.ndarray  # [K, P, P]: Pi
    other_price: np.ndarray  # [N, P]: the diagonal of Pi, for the users after K
    power_price: np.ndarray  # [1 or M, 1 or B]: lambda
    interference: np.ndarray  # [K, P, P]: the part of R that comes from the own cell
    outside: np.ndarray  # [K, P]: the rest of R, which is diagonal
    white: np.ndarray  # [N]: the power of a further error of the CSI, which is white
    uncertain: list[int]  # the own users that get error vectors, in order
    error_weight: np.ndarray | float = 1.0  # [N]: on the price of each user's error


def error_rank(ports: int, antennas: int) -> int:
    return min(antennas, max(_ERROR_RANK, ports))


@functools.lru_cache(8)
def chirps(count: int, antennas: int) -> np.ndarray:
    """Returns start vectors [count, antennas] for the subspace iteration.

    Chirps spread their power over all angles, so no eigenvector is missed.
    """
    return np.exp(-0.7071j * np.outer(1 + np.arange(count), np.arange(antennas) ** 2))


def precoding(channels: Channels, costs: Costs) -> Structure:
    """Returns the work for `precode`, with the parts of the cost set as in `costs.py`."""
    instantaneous, ports, antennas, subbands = channels.h.shape
    users, own, uncertain = len(costs.white), len(costs.own_price), len(costs.uncertain)
    rank, error_weight = error_rank(ports, antennas), np.full(users, costs.error_weight)
    error_weight[:own] *= OWN_ERROR_DISCOUNT
    step = -(-subbands // _SAMPLED_SUBBANDS)
    sampled_rows = ports * -(-subbands // step)
    work = Structure(
        "Precoding",
        users=users,
        instantaneous=instantaneous,
        own=own,
        ports=ports,
        antennas=antennas,
        subbands=subbands,
        priced_antennas=len(costs.power_price),
        priced_subbands=costs.power_price.shape[1],
        priced_step=step,
        error_rank=rank,
        error_weight=error_weight,
        h=channels.h,
        error=_NO_ERROR if channels.covariance is None else channels.covariance,
        white=costs.white,
        uncertain=np.array(costs.uncertain, np.int64),
        other_price=np.ascontiguousarray(costs.other_price),
        outside=np.ascontiguousarray(costs.outside),
        own_price=costs.own_price,
        interference=np.ascontiguousarray(costs.interference),
        power_price=costs.power_price,
        start=chirps(rank, antennas),
        price_root=np.empty((instantaneous, ports, ports), complex),
        receiver_root=np.empty((own, ports, ports), complex),
        receiver=np.empty((own, ports, ports), complex),
        error_price=np.empty(users),
        wideband_cost=np.empty((antennas, antennas), np.complex64),
        priced_rows=np.empty((instantaneous, sampled_rows, antennas), np.complex64),
        error_vectors=np.empty((uncertain, rank, antennas), np.complex64),
        error_credit=np.empty(uncertain),
        directions=np.empty((subbands, own * ports, antennas), np.complex64),
        effective=np.empty((instantaneous * ports, own * ports, subbands), np.complex64),
    )
    work.set(precise=kernels.set_costs(work.pointer))
    return work


def precode(work: Structure, threads: Threads) -> None:
    """Fills the same as `plain_precode`, after the error vectors.

    Where the errors are white and the rows are few, the quicker kernel of `rzf.cc` serves.
    """
    white = not work.error.size and work.power_price.size == 1 and not work.precise
    few = 2 * work.instantaneous * work.ports <= work.antennas
    kernels.find_error_vectors(work.pointer)
    kernel = kernels.precode_in_row_space if white and few else kernels.precode
    threads.share(work.h.size, kernel, work.pointer)


def plain_precode(work: Structure) -> None:
    """Fills `directions` [B, L, M], of unit length, and `effective` [U P, L, B]: H times them."""
    h = work.h.transpose(3, 0, 1, 2).astype(complex)
    priced = (work.price_root.conj().mT @ h).reshape(work.subbands, -1, work.antennas)
    cost = priced.conj().mT @ priced + work.wideband_cost
    cost += work.power_price.T[:, None] * np.eye(work.antennas)
    for k in range(work.own):
        rows, price, receiver = h[:, k], work.price_root[k], work.receiver_root[k]
        for n in np.flatnonzero(work.uncertain == k):
            extra = np.tile(work.error_vectors[n], (work.subbands, 1, 1))
            rows = np.concatenate([rows, extra], 1)
            price = _bordered(price, work.error_price[k], work.error_rank)
            credit = work.error_credit[n] * power(receiver).sum()
            receiver = _bordered(receiver, credit, work.error_rank)
        own = price.conj().T @ rows
        wanted = receiver.conj().T @ rows
        solved = np.linalg.solve(cost - own.conj().mT @ own, wanted.conj().mT)
        best = np.linalg.eigh(wanted @ solved).eigenvectors[..., ::-1][..., : work.ports]
        beams = (solved @ best).mT
        beams /= np.linalg.norm(beams, axis=-1, keepdims=True) + 1e-300
        work.directions[:, k * work.ports : (k + 1) * work.ports] = beams
    effective = h.reshape(work.subbands, -1, work.antennas) @ work.directions.mT
    work.effective[:] = effective.transpose(1, 2, 0)


def _bordered(root: np.ndarray, square: Any, count: int) -> np.ndarray:
    """Returns `root` [P, P], and then the root of `square` `count` times down the diagonal."""
    whole = np.eye(len(root) + count, dtype=complex) * square**0.5
    whole[: len(root), : len(root)] = root
    return whole
