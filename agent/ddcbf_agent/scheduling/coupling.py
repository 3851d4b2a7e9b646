"""Works out what each candidate layer delivers and disturbs. `coupling.cc` computes the same.

Layer l of user k arrives with the amplitudes a_l at its ports, and with the power d_l at each port
through the channel's error. The user's MMSE receiver is taken to stay as it is under the planned
covariance R. Its SINR per unit of power is then

    gain_l = a_l^H R^-1 a_l + fading_loss d_l tr(R^-1),

and a covariance Q in place of R divides that by tr(Omega_l Q), where

    Omega_l = R^-1 (a_l a_l^H + fading_loss d_l I) R^-1 / gain_l.

So with powers p on a subband,

    SINR_l = p_l gain_l / (floor_l + sum over j of coupling[l, j] p_j),

where `floor` is from the noise and the other cells. A user's layers arrive apart from each other,
if its channel has the rank for them. What a layer shares with an earlier one is taken off its gain,
so a user with a single path gets a single layer. The axes are those of `plan.py`.
"""

import numpy as np

from ddcbf_agent.beams.algebra import power
from ddcbf_agent.csi.channels import hermitian
from ddcbf_agent.native.library import Structure, kernels
from ddcbf_agent.scheduling.plan import Tables

# Power that comes through the error fades. Rayleigh fading costs Euler's constant at a high SINR.
FADING_LOSS = 0.56
_SAMPLED_SUBBANDS = 8  # for a mean over the band; they fill one vector


def coupling(solved: Structure, foreign_price: np.ndarray) -> Structure:
    """Returns the work for `couple`. `foreign_price` [N, P] is zero for the own users."""
    rows, layers, subbands = solved.effective.shape
    step = -(-subbands // _SAMPLED_SUBBANDS)
    return Structure(
        "Coupling",
        step=step,
        fading_loss=FADING_LOSS,
        foreign_price=foreign_price,
        error_leakage=np.empty((solved.users, layers), np.float32),
        gain=np.empty((layers, subbands), np.float32),
        floor=np.empty((layers, subbands), np.float32),
        cost=np.empty((layers, subbands), np.float32),
        coupling=np.empty((layers, layers, subbands), np.float32),
        sampled_effective=np.empty((rows, layers, -(-subbands // step)), np.complex64),
    )


def couple(solved: Structure, work: Structure) -> Tables:
    """Returns the tables.

    It also fills `error_leakage`, and `sampled_effective` with one subband in `step`.
    """
    kernels.spread_errors(solved.pointer, work.pointer)
    if not kernels.couple(solved.pointer, work.pointer):
        raise FloatingPointError("the plan is not finite")
    return Tables(work.gain, work.floor, work.coupling, work.cost)


def plain_spread_errors(solved: Structure, work: Structure) -> None:
    """Fills `error_leakage` [N, L] with d = w^H C w, as a mean over the sampled subbands."""
    work.error_leakage[:] = solved.white[:, None]
    if solved.error.size:
        w = solved.directions[:: work.step]
        spread = np.einsum("blm,umn,bln->ul", w.conj(), hermitian(solved.error), w, optimize=True)
        work.error_leakage[:] += spread.real.clip(0) / len(w)


def sensitivities(
    effective: np.ndarray, error_leakage: np.ndarray, inverse: np.ndarray
) -> np.ndarray:
    """Returns Omega [L, B, P, P] from effective [U P, L, B], error_leakage [user, L] and R^-1 [K,
    P, P].
    """
    own, ports = inverse.shape[:2]
    layer = np.arange(own * ports)
    user = layer // ports
    a = effective.reshape(-1, ports, *effective.shape[1:])[user, :, layer].mT
    inverse, faded = inverse[user], FADING_LOSS * error_leakage[user, layer, None, None]
    receiver = a @ inverse.mT
    gain = np.vecdot(a, receiver).real + faded[..., 0] * inverse.trace(0, 1, 2).real[:, None]
    outer = receiver[..., None] * receiver.conj()[..., None, :]
    return (outer + (faded * (inverse @ inverse))[:, None]) / (gain + 1e-30)[..., None, None]


def plain_couple(solved: Structure, work: Structure) -> Tables:
    ports, inverse, error_leakage = solved.ports, solved.receiver, work.error_leakage
    layer = np.arange(solved.own * ports)
    user = layer // ports
    a = solved.effective.reshape(-1, ports, len(layer), solved.subbands)[user].astype(complex)
    omega = sensitivities(solved.effective, error_leakage, inverse)
    wanted = a[layer, :, layer]
    gain = np.einsum("lpb,lpq,lqb->lb", wanted.conj(), inverse[user], wanted).real
    gain += (FADING_LOSS * error_leakage[user, layer] * inverse[user].trace(0, 1, 2).real)[:, None]
    overlap = power(np.einsum("lpb,lpq,lqjb->ljb", wanted.conj(), inverse[user], a))
    earlier = (user[:, None] == user) & (layer[:, None] > layer)
    apart = gain - (overlap / (overlap[layer, layer] ** 0.5 + 1e-30) * earlier[..., None]).sum(1)
    gain = np.where(apart > 1e-4 * gain, apart, 0)
    floor = np.einsum("lbpp,lp->lb", omega, solved.outside[user]).real
    coupled = np.einsum("lpjb,lbpq,lqjb->ljb", a.conj(), omega, a).real
    coupled += omega.trace(0, 2, 3).real[:, None] * error_leakage[user][..., None]
    cost = np.tensordot(
        work.foreign_price[: solved.instantaneous].ravel(), power(solved.effective), 1
    )
    cost += (work.foreign_price.sum(1) @ error_leakage)[:, None]
    return Tables(gain, floor, coupled * (user[:, None] != user)[..., None], cost)
