"""The strong rival: a scheduler that pairs users greedily, and RZF on denoised soundings.

It starts with no layer, and adds the one that most raises the weighted sum rate, for as long as one
does (Dimic and Sidiropoulos, IEEE Trans. Signal Processing 53(10), 2005). With n layers at equal
power, and G the Gram matrix of their modes, layer l is taken to get

    SINR_l = (1 / [(G + I)^-1]_ll - 1) / (n + error_l (layers of other users)).

Each user's channel is scaled to what its CQI says: its true mean gain, over the noise and the
interference from other cells that it has lately met. The shapes are those of `zero_forcing.py`.
"""

from typing import NamedTuple

import numpy as np

from ddcbf_agent.beams.algebra import power
from ddcbf_agent.protocol.rate_models import RateModel
from ddcbf_simulator.baselines.zero_forcing import (
    equal_power_rzf,
    of_other_users,
    of_own_users,
    sampled,
)

_USUAL_ERROR = 0.01  # of a channel's power, beyond what soundings show: reciprocity at -20 dB


class ScheduledSettings(NamedTuple):
    caution: float  # the factor on each channel's error
    protection: float  # the weight of other cells' users beside its own; 0 ignores them


class Known(NamedTuple):
    """All links' `denoising.Estimate`. What is not heard is zero."""

    modes: np.ndarray  # [subband, bs, user, port, antenna]
    level: np.ndarray  # [bs, user]
    unknown: np.ndarray  # [bs, user]

    def scaled(self, gain: np.ndarray) -> "Known":
        """Returns it with each user's links stronger by that power `gain` [user]."""
        modes = self.modes * np.sqrt(gain)[:, None, None]
        return Known(modes, self.level * gain, self.unknown * gain)


def scheduled_beams(
    known: Known,
    select: np.ndarray,
    weights: np.ndarray,
    allowed: np.ndarray,
    most_layers: np.ndarray,
    model: RateModel,
    settings: ScheduledSettings,
) -> np.ndarray:
    """`allowed` [bs, beam] and `most_layers` [bs] limit the layers of each user and station."""
    error = settings.caution * (known.unknown + _USUAL_ERROR * known.level)
    own = of_own_users(known.modes, select)
    ports, own_error = own.shape[3], np.vecdot(select.real, error[:, None])
    rows = own.reshape(*own.shape[:2], -1, own.shape[-1])
    worth = (select.real @ weights)[..., None] * (np.arange(ports) < allowed[..., None])
    used = _greedy(sampled(rows), worth, own_error, most_layers, model)
    # A user whose error already lets much through gains less from a deep null.
    modes = known.modes / np.sqrt(1 + error)[..., None, None]
    others = (
        of_other_users(modes, select) * settings.protection**0.5 if settings.protection else None
    )
    rows = rows / np.sqrt(1 + own_error).repeat(ports, 1)[..., None]
    return equal_power_rzf(rows, used, others, 1).reshape(own.shape)


def _greedy(
    rows: np.ndarray, worth: np.ndarray, error: np.ndarray, most: np.ndarray, model: RateModel
) -> np.ndarray:
    """Returns which of the `rows` [subband, bs, mode, antenna] are used, as [bs, mode].

    `worth` [bs, beam, port] is each mode's priority, and `error` [bs, beam] each user's.
    """
    stations, beams, ports = worth.shape
    bs, user = np.arange(stations), np.arange(beams * ports) // ports
    worth, error = worth.reshape(stations, -1), error[:, user]
    gram = rows @ rows.conj().mT + np.eye(len(user))
    # For the chosen modes S and each mode c, these are kept up to date by the Schur complement:
    left = gram.diagonal(0, 2, 3).real  # G_cc - G_cS G_SS^-1 G_Sc
    spanned = gram[:, :, :0]  # G_SS^-1 G_Sc, as [subband, bs, chosen, mode]
    inverse = left[..., :0]  # the diagonal of G_SS^-1
    chosen, layers = np.zeros((stations, 0), int), np.zeros((stations, beams), int)
    best, going = np.zeros(stations), np.ones(stations, bool)
    for count in range(1, min(most.max(), len(user)) + 1):
        left, shared = left.clip(1), user[chosen][..., None] == user
        others = count - layers[bs[:, None], user[chosen], None] - shared
        gain = 1 / (inverse[..., None] + power(spanned) / left[:, :, None]) - 1
        sinr = gain.clip(0) / (count + error[bs[:, None], chosen, None] * others)
        total = np.vecmat(worth[bs[:, None], chosen], model.rate(sinr).mean(0))
        sinr = (left - 1) / (count + error * (count - 1 - layers[:, user]))
        total += worth * model.rate(sinr).mean(0)
        total[(worth == 0) | (layers[:, user] != np.arange(len(user)) % ports)] = 0
        going &= (total.max(1) > best) & (count <= most)
        if not going.any():
            break
        best, new = total.max(1), total.argmax(1)
        layers[bs, user[new]] += going
        through, pivot = spanned[:, bs, :, new].swapaxes(0, 1), left[:, bs, new, None]
        row = gram[:, bs, new] - (gram[:, bs[:, None], new[:, None], chosen, None] * spanned).sum(2)
        row /= pivot
        spanned = np.concatenate(
            [spanned - through[..., None] * row[:, :, None], row[:, :, None]], 2
        )
        inverse = np.concatenate([inverse + power(through) / pivot, 1 / pivot], 2)
        left, chosen = left - power(row) * pivot, np.column_stack([chosen, new])
    return (np.arange(ports) < layers[..., None]).reshape(stations, -1)
