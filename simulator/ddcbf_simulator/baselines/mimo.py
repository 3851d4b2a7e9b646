"""Beamformers for users with several ports.

Here `h` is [subband, bs, user, port, antenna] and `select` [bs, beam, user]. Beams are
[subband, bs, beam, layer, antenna], and an unused layer is zero.
"""

from dataclasses import dataclass

import numpy as np

from ddcbf_agent.beams.algebra import Tensor, power, with_power
from ddcbf_simulator.baselines.quadratic import power_price
from ddcbf_simulator.radio.rates import receivers

_SETTLED = 1e-5  # change in the sum of log v, in nats


def of_own_users(rows: Tensor, select: Tensor) -> Tensor:
    """[subband, bs, beam, ...] from [subband, bs, user, ...]."""
    return (select @ rows.reshape(*rows.shape[:3], -1)).reshape(
        len(rows), *select.shape[:2], *rows.shape[3:]
    )


@dataclass(frozen=True)
class RzfSettings:
    layers: int | np.ndarray  # a station at most, for all or [bs]
    loading: float  # over the noise
    protect: bool  # whether other cells' users are nulled too


def layer_counts(modes: int, most: int) -> list[int]:
    """Those that a stack might be set to: a quarter of its users' modes, up to all it may use."""
    return [*(min(most, max(1, modes * quarters // 4)) for quarters in (1, 2, 3)), most]


class Eigenmodes:
    """Each station's own users' modes, which all settings of zero-forcing share.

    `allowed` [bs, beam] is the most layers of each user.
    """

    def __init__(
        self,
        h: np.ndarray,
        select: np.ndarray,
        weights: np.ndarray,
        allowed: np.ndarray | None = None,
    ) -> None:
        own = of_own_users(h, select)
        values, self.ports = (part[..., ::-1] for part in np.linalg.eigh(own @ own.conj().mT))
        self._shape = own.shape
        self._rows = (self.ports.conj().mT @ own).reshape(*h.shape[:2], -1, h.shape[-1])
        strength = values.mean(0) * (values.mean(0) > 1e-12 * values.mean(0)[..., :1])
        if allowed is not None:
            strength = strength * (np.arange(h.shape[3]) < allowed[..., None])
        # As a scheduler ranks them: by priority times the rate at an equal share of the power.
        rate = np.log1p(strength / strength[0].size)
        self._strength = (rate * (select.real @ weights)[..., None]).reshape(len(select), -1)
        foreign = (h * (select.real.sum(1) == 0)[..., None, None]).reshape(
            *h.shape[:2], -1, h.shape[-1]
        )
        self._foreign = foreign.conj().mT @ foreign

    def rzf(self, settings: RzfSettings) -> np.ndarray:
        """Equal-power regularised zero-forcing on each station's strongest modes."""
        rank = np.argsort(np.argsort(-self._strength, kind="stable"))
        used = (self._strength > 0) & (rank < np.reshape(settings.layers, (-1, 1)))
        rows, count = self._rows * used[..., None], np.maximum(used.sum(-1), 1)
        leakage = rows.conj().mT @ rows + settings.protect * self._foreign
        leakage += settings.loading * count[:, None, None] * np.eye(rows.shape[-1])
        directions = np.linalg.solve(leakage, rows.conj().mT).mT
        return with_power(directions, used / count[:, None]).reshape(self._shape)


def wmmse(
    h: np.ndarray, select: np.ndarray, weights: np.ndarray, layers: int, iterations: int = 100
) -> np.ndarray:
    """With global CSI, for the Shannon rate, from zero-forcing on at most `layers` a station."""
    w = Eigenmodes(h, select, weights).rzf(RzfSettings(layers, 1, True))
    flat, previous = (*h.shape[:2], -1, h.shape[-1]), -np.inf
    for _ in range(iterations):
        filters, v = receivers(h, select, w)
        if abs((objective := (weights[:, None] * np.log(v)).sum() / len(h)) - previous) < _SETTLED:
            break
        seen, previous = filters.conj().mT[:, None] @ h, objective
        weighted = seen * (weights[:, None] * v)[:, None, ..., None]
        values, vectors = np.linalg.eigh(seen.reshape(flat).conj().mT @ weighted.reshape(flat))
        values = np.maximum(values, 0)[..., None, :]
        target = (of_own_users(weighted, select).reshape(flat) @ vectors).conj()
        w = (target / (values + power_price(values, power(target))) @ vectors.mT).reshape(w.shape)
    return w
