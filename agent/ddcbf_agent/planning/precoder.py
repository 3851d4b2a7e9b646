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
well-known user may do without: its error then stays in its own cost, and is no signal.

Axes: U users with rows, the first K of them this station's own; P ports; M antennas; B subbands.
The L = K P candidates are listed user by user, the best first. Power and noise are one.
"""

import functools
from typing import Any

import numpy as np

from ddcbf_agent.beams.algebra import power
from ddcbf_agent.native.library import Structure, kernels
from ddcbf_agent.native.threads import Threads

_ERROR_RANK = 2  # twice as many rows gain 0.3% at 30 km/h
_WHITE_MARGIN = 1.1  # twenty samples of a white error show a flatness of 0.9, and not 1
_STRUCTURED = 0.6  # the credit from which an error's strongest directions are real
_SAMPLED_SUBBANDS = 3  # for the usual cost of a beam
# Single precision serves while the cost's trace is within this of its smallest eigenvalue.
_SINGLE_RANGE = 1e6


def hermitian(packed: np.ndarray) -> np.ndarray:
    """C from Re C + Im C."""
    whole = np.empty(packed.shape, np.complex64)
    whole.real, whole.imag = packed + packed.mT, packed - packed.mT
    return whole * np.float32(0.5)


@functools.lru_cache(8)
def _chirps(count: int, antennas: int) -> np.ndarray:
    """They meet every direction."""
    return np.exp(-0.7071j * np.outer(1 + np.arange(count), np.arange(antennas) ** 2))


def error_search(
    error: np.ndarray,
    error_price: np.ndarray,
    priced: np.ndarray,
    usual_cost: np.ndarray,
    rank: int,
) -> Structure:
    """The work for `find_error_rows`.

    error [K, M, M] is packed. `usual_cost` [M, M] is A as a mean over the band, of which each own
    user's part is its priced error and priced^H priced, for `priced` [K, row, M].
    """
    own, rows, antennas = priced.shape
    return Structure(
        "ErrorSearch",
        own=own,
        rows=rows,
        antennas=antennas,
        rank=rank,
        error=error,
        error_price=error_price,
        priced=priced,
        usual_cost=usual_cost,
        start=_chirps(rank, antennas),
        error_rows=np.empty((own, rank, antennas), np.complex64),
    )


def plain_find_error_rows(work: Structure) -> None:
    """Fills `error_rows` E [K, rank, M], with E^H E the part of C_k that cheap beams would meet.

    Two steps of subspace iteration find the best beams for C_k against the usual A_k.
    """
    for k, priced in enumerate(work.priced.astype(complex)):
        covariance = hermitian(work.error[k]).astype(complex)
        cost = work.usual_cost - work.error_price[k] * covariance - priced.conj().T @ priced
        beams = work.start.conj().T
        for _ in range(2):
            beams = np.linalg.qr(np.linalg.solve(cost, covariance @ beams))[0]
        rows = beams.conj().T @ covariance
        gram = rows @ beams + (1e-6 * covariance.trace().real + 1e-60) * np.eye(work.rank)
        work.error_rows[k] = np.linalg.solve(np.linalg.cholesky(gram), rows)


def _error_credit(error: np.ndarray) -> np.ndarray:
    """[K]: how far a beam should seek a user's error. Any beam meets a white one."""
    shape = error.reshape(len(error), -1) / (error.trace(0, 1, 2)[:, None] + np.float32(1e-30))
    flatness = 1 / (error.shape[1] * np.vecdot(shape, shape).astype(float) + 1e-30)
    return np.maximum(1 - _WHITE_MARGIN * flatness, 0.02)


def _credited_rows(search: Structure) -> tuple[np.ndarray, np.ndarray]:
    """The error rows, and the share of their power that counts as signal."""
    kernels.find_error_rows(search.pointer)
    credit = _error_credit(search.error)
    # The rows are taken out of their user's cost. Of a white error that would make two chance
    # directions cheap, and draw the beam to them.
    taken = (credit / _STRUCTURED).clip(0, 1)
    rows = search.error_rows * np.sqrt(taken, dtype=np.float32)[:, None, None]
    return rows, credit / taken.clip(0.2)


def precoding(
    h: np.ndarray,
    error: np.ndarray | None,
    uncertain: np.ndarray,
    price: np.ndarray,
    error_price: np.ndarray,
    white_cost: float,
    power_price: np.ndarray,
    inverse_interference: np.ndarray,
) -> Structure:
    """The work for `precode`.

    h [U, P, M, B]; error [user, M, M], packed, and its price [user], for users beyond U too;
    `uncertain`, the own users that get error rows, in order; price [U, P, P]; `white_cost`, of any
    beam of unit power; power_price [1 or M, B]; inverse_interference [K, P, P].
    """
    users, ports, antennas, subbands = h.shape
    own = len(inverse_interference)
    price_trace = price.trace(0, 1, 2).real
    loading = (1e-9 * price_trace + 1e-60)[:, None, None] * np.eye(ports)
    roots = np.linalg.cholesky(np.concatenate([price + loading, inverse_interference]))
    if error is None:
        wideband = np.zeros((antennas, antennas), np.float32)
    else:
        wideband = error_price.astype(np.float32) @ error.reshape(len(error), -1)
        wideband = wideband.reshape(antennas, antennas)
    wideband = hermitian(wideband).astype(complex)
    wideband.flat[:: antennas + 1] += white_cost
    some = h[..., :: -(-subbands // _SAMPLED_SUBBANDS)]
    factors = roots[:users].conj().mT / some.shape[-1] ** 0.5
    priced = factors.astype(np.complex64) @ some.mT.reshape(users, ports, -1)
    priced = priced.reshape(users, -1, antennas)
    rows, credit = np.zeros((0, 0, antennas), np.complex64), np.zeros(0)
    if error is not None and len(uncertain):
        usual = wideband + priced.reshape(-1, antennas).conj().T @ priced.reshape(-1, antennas)
        usual.flat[:: antennas + 1] += power_price.mean() + 1e-6 * usual.trace().real
        rank = min(antennas, max(_ERROR_RANK, ports))
        search = error_search(
            error[uncertain], error_price[uncertain], priced[uncertain], usual, rank
        )
        rows, credit = _credited_rows(search)
    trace = wideband.trace().real
    least = power_price.min() + white_cost + 0.02 * trace / antennas
    return Structure(
        "Precoding",
        users=users,
        own=own,
        ports=ports,
        error_rank=rows.shape[1],
        antennas=antennas,
        subbands=subbands,
        priced_antennas=len(power_price),
        precise=bool(trace + np.vdot(priced, priced).real > _SINGLE_RANGE * least),
        h=h,
        uncertain=uncertain[: len(rows)],
        error_rows=rows,
        price_root=roots[:users],
        error_price=error_price,
        error_credit=credit,
        wideband_cost=wideband,
        power_price=power_price,
        receiver_root=roots[users:],
        directions=np.empty((subbands, own * ports, antennas), np.complex64),
        arrival=np.empty((users * ports, own * ports, subbands), np.complex64),
    )


def precode(work: Structure, threads: Threads) -> None:
    parts = min(threads.count, -(-work.subbands // 8))
    threads.each(lambda part: kernels.precode(work.pointer, part, parts), range(parts))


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
