"""What each candidate layer delivers and disturbs. `coupling.cc` computes the same.

Layer l of user k arrives with the amplitudes a_l at its ports, and with the power d_l at each port
through the channel's error. The user's MMSE receiver is taken to stay as it is under the planned
covariance R. Its SINR per unit of power is then

    gain_l = a_l^H R^-1 a_l + fading_loss d_l tr(R^-1),

and a covariance Q in place of R divides that by tr(Omega_l Q), where

    Omega_l = R^-1 (a_l a_l^H + fading_loss d_l I) R^-1 / gain_l.

So with powers p on a subband,

    SINR_l = p_l gain_l / (floor_l + sum over j of coupling[l, j] p_j),

where `floor` is from the noise and the other cells. The axes are those of `precoder.py`.
"""

from typing import NamedTuple

import numpy as np

from ddcbf_agent.beams.algebra import power
from ddcbf_agent.native.library import Structure, kernels
from ddcbf_agent.planning.costs import hermitian

# Power that comes through the error fades. Rayleigh fading costs Euler's constant at a high SINR.
FADING_LOSS = 0.56
_SAMPLED_SUBBANDS = 8  # for a mean over the band; they fill one vector


class Tables(NamedTuple):
    gain: np.ndarray  # [L, B]
    floor: np.ndarray  # [L, B]
    coupling: np.ndarray  # [L, L, B]; zero between the layers of one user
    cost: np.ndarray  # [L, B]: the priced interference in other cells, for unit power


def coupling(solved: Structure, foreign_price: np.ndarray) -> Structure:
    """The work for `couple`. `foreign_price` [N, P] is zero for the own users."""
    rows, layers, subbands = solved.arrival.shape
    step = -(-subbands // _SAMPLED_SUBBANDS)
    return Structure(
        "Coupling",
        step=step,
        fading_loss=FADING_LOSS,
        foreign_price=foreign_price,
        diffuse=np.empty((solved.users, layers), np.float32),
        gain=np.empty((layers, subbands), np.float32),
        floor=np.empty((layers, subbands), np.float32),
        cost=np.empty((layers, subbands), np.float32),
        coupling=np.empty((layers, layers, subbands), np.float32),
        sampled_arrival=np.empty((rows, layers, -(-subbands // step)), np.complex64),
    )


def couple(solved: Structure, work: Structure) -> Tables:
    """It also fills `diffuse`, and `sampled_arrival` with one subband in `step`."""
    kernels.spread_errors(solved.pointer, work.pointer)
    if not kernels.couple(solved.pointer, work.pointer):
        raise FloatingPointError("the plan is not finite")
    return Tables(work.gain, work.floor, work.coupling, work.cost)


def plain_spread_errors(solved: Structure, work: Structure) -> None:
    """Fills `diffuse` [N, L] with d = w^H C w, as a mean over the sampled subbands."""
    work.diffuse[:] = solved.white[:, None]
    if solved.error.size:
        w = solved.directions[:: work.step]
        spread = np.einsum("blm,umn,bln->ul", w.conj(), hermitian(solved.error), w, optimize=True)
        work.diffuse[:] += spread.real.clip(0) / len(w)


def sensitivities(arrival: np.ndarray, diffuse: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """Omega [L, B, P, P] from arrival [U P, L, B], diffuse [user, L] and R^-1 [K, P, P]."""
    own, ports = inverse.shape[:2]
    layer = np.arange(own * ports)
    user = layer // ports
    a = arrival.reshape(-1, ports, *arrival.shape[1:])[user, :, layer].mT
    inverse, faded = inverse[user], FADING_LOSS * diffuse[user, layer, None, None]
    receiver = a @ inverse.mT
    gain = np.vecdot(a, receiver).real + faded[..., 0] * inverse.trace(0, 1, 2).real[:, None]
    outer = receiver[..., None] * receiver.conj()[..., None, :]
    return (outer + (faded * (inverse @ inverse))[:, None]) / (gain + 1e-30)[..., None, None]


def plain_couple(solved: Structure, work: Structure) -> Tables:
    ports, inverse, diffuse = solved.ports, solved.receiver, work.diffuse
    layer = np.arange(solved.own * ports)
    user = layer // ports
    a = solved.arrival.reshape(-1, ports, len(layer), solved.subbands)[user].astype(complex)
    omega = sensitivities(solved.arrival, diffuse, inverse)
    wanted = a[layer, :, layer]
    gain = np.einsum("lpb,lpq,lqb->lb", wanted.conj(), inverse[user], wanted).real
    gain += (FADING_LOSS * diffuse[user, layer] * inverse[user].trace(0, 1, 2).real)[:, None]
    floor = np.einsum("lbpp,lp->lb", omega, solved.outside[user]).real
    coupled = np.einsum("lpjb,lbpq,lqjb->ljb", a.conj(), omega, a).real
    coupled += omega.trace(0, 2, 3).real[:, None] * diffuse[user][..., None]
    cost = np.tensordot(work.foreign_price[: solved.resolved].ravel(), power(solved.arrival), 1)
    cost += (work.foreign_price.sum(1) @ diffuse)[:, None]
    return Tables(gain, floor, coupled * (user[:, None] != user)[..., None], cost)
