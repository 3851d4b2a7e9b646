"""What each candidate layer delivers and disturbs. `allocation.cc` computes the same.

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

# Power that comes through the error fades. Rayleigh fading costs Euler's constant at a high SINR.
FADING_LOSS = 0.56


class Tables(NamedTuple):
    gain: np.ndarray  # [L, B]
    floor: np.ndarray  # [L, B]
    coupling: np.ndarray  # [L, L, B]; zero between the layers of one user
    cost: np.ndarray  # [L, B]: the priced interference in other cells, for unit power


def coupling(
    arrival: np.ndarray,
    diffuse: np.ndarray,
    inverse_interference: np.ndarray,
    outside: np.ndarray,
    foreign_price: np.ndarray,
) -> Structure:
    """The work for `couple`.

    arrival [U P, L, B]; diffuse [user, L], the power at each port of all users, for those beyond U
    too; inverse_interference [K, P, P]; outside [K, P], the noise and the other cells'
    interference; foreign_price [user, P].
    """
    (own, ports), (rows, layers, subbands) = outside.shape, arrival.shape
    tables = np.empty((3, layers, subbands), np.float32)
    return Structure(
        "Coupling",
        users=rows // ports,
        own=own,
        ports=ports,
        subbands=subbands,
        fading_loss=FADING_LOSS,
        arrival=arrival,
        receiver=inverse_interference.astype(np.complex64),
        diffuse=diffuse,
        outside=outside.astype(np.float32),
        foreign_price=foreign_price.astype(np.float32),
        wideband_cost=(foreign_price.sum(1) @ diffuse).astype(np.float32),
        gain=tables[0],
        floor=tables[1],
        cost=tables[2],
        coupling=np.empty((layers, layers, subbands), np.float32),
    )


def couple(work: Structure) -> Tables:
    kernels.couple(work.pointer)
    return Tables(work.gain, work.floor, work.coupling, work.cost)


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


def plain_couple(work: Structure) -> Tables:
    ports, inverse = work.ports, work.receiver.astype(complex)
    layer = np.arange(work.own * ports)
    user = layer // ports
    a = work.arrival.reshape(-1, ports, len(layer), work.subbands)[user].astype(complex)
    omega = sensitivities(work.arrival, work.diffuse, inverse)
    wanted = a[layer, :, layer]
    gain = np.einsum("lpb,lpq,lqb->lb", wanted.conj(), inverse[user], wanted).real
    gain += (FADING_LOSS * work.diffuse[user, layer] * inverse[user].trace(0, 1, 2).real)[:, None]
    floor = np.einsum("lbpp,lp->lb", omega, work.outside[user]).real
    coupled = np.einsum("lpjb,lbpq,lqjb->ljb", a.conj(), omega, a).real
    coupled += omega.trace(0, 2, 3).real[:, None] * work.diffuse[user][..., None]
    price = work.foreign_price[: work.users].ravel()
    cost = np.tensordot(price, power(work.arrival), 1) + work.wideband_cost[:, None]
    return Tables(gain, floor, coupled * (user[:, None] != user)[..., None], cost)
