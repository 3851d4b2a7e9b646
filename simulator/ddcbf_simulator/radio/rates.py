"""What users receive from a whole network's beams.

Channels `h` are [..., bs, user, antenna] at unit power and noise. `select` [..., bs, beam, user]
has a one at each beam's user, and `w` is [..., bs, beam, antenna].
"""

import numpy as np

from ddcbf_agent.beams.algebra import Tensor, delivered, namespace, power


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
