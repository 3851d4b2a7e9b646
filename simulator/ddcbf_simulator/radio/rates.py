"""What users receive from a whole network's beams.

Channels `h` are [..., bs, user, antenna] at unit power and noise. `select` [..., bs, beam, user]
has a one at each beam's user, and `w` is [..., bs, beam, antenna].
"""

import numpy as np

from ddcbf_agent.beams.algebra import Tensor, delivered, identity, namespace, power
from ddcbf_agent.protocol.rate_models import RateModel


def selection(serves: np.ndarray) -> np.ndarray:
    """`select` from `serves` [..., bs, user], true where a station serves; beams in user order."""
    beam = np.cumsum(serves, -1) - 1
    beams = np.arange(max(1, int(beam.max()) + 1))
    return (serves[..., None, :] & (beam[..., None, :] == beams[:, None])).astype(complex)


def serves_of(serving: np.ndarray, stations: int) -> np.ndarray:
    """[..., bs, user] from the serving station of each user, [..., user]."""
    return serving[..., None, :] == np.arange(stations)[:, None]


def sinr(h: Tensor, select: Tensor, w: Tensor, unheard_gain: Tensor = None) -> Tensor:
    """[..., user]. A link known only by `unheard_gain` [bs, user] interferes at that mean gain."""
    signal, interference = delivered(h, select, w)
    if unheard_gain is not None:
        interference = interference + unheard_gain * power(w).sum((-2, -1))[..., None]
    return signal.sum(-2) / (1 + interference.sum(-2))


def user_rates(h: Tensor, select: Tensor, w: Tensor, unheard_gain: Tensor = None) -> Tensor:
    """[..., user] in bit/s/Hz."""
    return namespace(h).log2(1 + sinr(h, select, w, unheard_gain))


def receivers(
    h: Tensor, select: Tensor, w: Tensor, unheard_gain: Tensor = None
) -> tuple[Tensor, Tensor]:
    """Linear MMSE receivers [..., user, port, layer], and 1 + SINR [..., user, layer] behind them.

    Here `h` is [..., bs, user, port, antenna] and `w` [..., bs, beam, layer, antenna].
    """
    xp, (*lead, stations, users, ports, antennas) = namespace(h), h.shape
    arrival = h.reshape(*lead, stations, -1, antennas) @ w.reshape(*lead, stations, -1, antennas).mT
    arrival = arrival.reshape(*lead, stations, users, ports, *w.shape[-3:-1])
    wanted = (arrival * select.mT[..., None, :, None]).sum((-5, -2))
    arrival = xp.moveaxis(arrival, -5, -3).reshape(*lead, users, ports, -1)
    noise = 1
    if unheard_gain is not None:
        spent = power(w).sum((-3, -2, -1))[..., None]
        noise = 1 + (unheard_gain * spent).sum(-2)[..., None, None]
    filters = xp.linalg.solve(arrival @ arrival.conj().mT + noise * identity(ports, h), wanted)
    return filters, 1 / (1 - (wanted.conj() * filters).sum(-2).real).clip(1e-15, 1)


def throughput(
    h: Tensor, select: Tensor, w: Tensor, model: RateModel, unheard_gain: Tensor = None
) -> Tensor:
    """[..., user] in bit/s/Hz, for the shapes of `receivers`."""
    return model.rate(receivers(h, select, w, unheard_gain)[1] - 1).sum(-1)
