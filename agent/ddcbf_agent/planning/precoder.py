"""The precoder solve: each own user's candidate layers. `precoder.cc` computes the same.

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
out again. C_k enters through a few *error rows* E_k, which act as further ports. To save time, a
well-known user may do without: its error then stays in its own cost, and is no signal. Where rows
are few and lambda is one number, the kernel solves in the smaller space that the rows span.

Axes: N users, of which the first U have rows in H, and the first K are this station's own; P ports;
M antennas; B subbands. The L = K P candidates are listed user by user, the best first. Power and
noise are one.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ddcbf_agent.beams.algebra import power
from ddcbf_agent.native.library import Structure, kernels
from ddcbf_agent.native.threads import Threads

_ERROR_RANK = 2  # twice as many rows gain 0.3% at 30 km/h
# A user's own beams also pay for what its error rows leave out. It was tuned on the throughput of
# `tools/benchmarks/sectors.py`.
_OWN_ERROR_DISCOUNT = 0.6
_SAMPLED_SUBBANDS = 3  # for the usual cost of a beam
_FEW_ROWS = 0.45  # of the antennas; about there both ways to solve take as long
_NO_ERROR = np.zeros(0, np.float32)


class Surroundings(NamedTuple):
    """What stays as it is while the station's own prices settle."""

    h: np.ndarray  # [U, P, M, B]
    error: np.ndarray | None  # [N, M, M]: C, packed as in `Channels`
    white: np.ndarray  # [N]: the power of a further error, which is white
    uncertain: list[int]  # the own users that get error rows, in order
    presence: np.ndarray  # [K]: the chance that a user is served, which scales its price
    other_price: np.ndarray  # [N, P]: the diagonal of Pi, for the users after K
    outside: np.ndarray  # [K, P]: the noise and the other cells' interference


@functools.lru_cache(8)
def _chirps(count: int, antennas: int) -> np.ndarray:
    """They meet every direction."""
    return np.exp(-0.7071j * np.outer(1 + np.arange(count), np.arange(antennas) ** 2))


def precoding(
    around: Surroundings,
    price: np.ndarray,
    interference: np.ndarray,
    power_price: np.ndarray,
    room: np.ndarray | None = None,
) -> Structure:
    """The work for `precode`.

    price and the own cell's interference [K, P, P]; power_price [1 or M, 1 or B]. `room` has bytes
    for the directions, and is used if they fit.
    """
    resolved, ports, antennas, subbands = around.h.shape
    users, own, uncertain = len(around.white), len(price), len(around.uncertain)
    rank = min(antennas, max(_ERROR_RANK, ports))
    step = -(-subbands // _SAMPLED_SUBBANDS)
    shape = subbands, own * ports, antennas
    fits = room is not None and room.size >= 8 * math.prod(shape)
    return Structure(
        "Precoding",
        users=users,
        resolved=resolved,
        own=own,
        ports=ports,
        antennas=antennas,
        subbands=subbands,
        priced_antennas=len(power_price),
        priced_subbands=power_price.shape[1],
        priced_step=step,
        error_rank=rank,
        own_error_discount=_OWN_ERROR_DISCOUNT,
        h=around.h,
        error=_NO_ERROR if around.error is None else around.error,
        white=around.white,
        uncertain=np.array(around.uncertain, np.int64),
        presence=around.presence,
        other_price=around.other_price,
        outside=around.outside,
        own_price=price,
        interference=interference,
        power_price=power_price,
        start=_chirps(rank, antennas),
        price_root=np.empty((resolved, ports, ports), complex),
        receiver_root=np.empty((own, ports, ports), complex),
        receiver=np.empty((own, ports, ports), complex),
        error_price=np.empty(users),
        wideband_cost=np.empty((antennas, antennas), np.complex64),
        priced_rows=np.empty((resolved, ports * -(-subbands // step), antennas), np.complex64),
        error_rows=np.empty((uncertain, rank, antennas), np.complex64),
        error_credit=np.empty(uncertain),
        directions=np.ndarray(shape, np.complex64, room if fits else None),
        arrival=np.empty((resolved * ports, own * ports, subbands), np.complex64),
    )


def prepare(work: Structure) -> None:
    """All that is the same on every subband: `costs.py`, `error_rows.py` and `polarisations.py`."""
    precise = kernels.set_costs(work.pointer)
    rows = work.resolved * work.ports + work.uncertain.size * work.error_rank
    alike = rows <= _FEW_ROWS * work.antennas and work.power_price.size == 1
    over_rows = bool(alike and not precise)
    kernels.find_error_rows(work.pointer)
    # A single subband takes too little time to be worth an approximation.
    step = kernels.part_polarisations(work.pointer) if over_rows and work.subbands > 1 else 0
    work.set(precise=precise, over_rows=over_rows, partner_step=step)


def precode(work: Structure, threads: Threads) -> None:
    threads.share(work.h.size, kernels.precode, work.pointer)


def plain_precode(work: Structure) -> None:
    """Fills `directions` [B, L, M], of unit length, and `arrival` [U P, L, B]: H times them."""
    h = work.h.transpose(3, 0, 1, 2).astype(complex)
    priced = (work.price_root.conj().mT @ h).reshape(work.subbands, -1, work.antennas)
    cost = priced.conj().mT @ priced + work.wideband_cost
    cost += work.power_price.T[:, None] * np.eye(work.antennas)
    for k in range(work.own):
        rows, price, receiver = h[:, k], work.price_root[k], work.receiver_root[k]
        for n in np.flatnonzero(work.uncertain == k):
            extra = np.tile(work.error_rows[n], (work.subbands, 1, 1))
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
    arrival = h.reshape(work.subbands, -1, work.antennas) @ work.directions.mT
    work.arrival[:] = arrival.transpose(1, 2, 0)


def _bordered(root: np.ndarray, square: Any, count: int) -> np.ndarray:
    """`root` [P, P], and then the root of `square` `count` times down the diagonal."""
    whole = np.eye(len(root) + count, dtype=complex) * square**0.5
    whole[: len(root), : len(root)] = root
    return whole
