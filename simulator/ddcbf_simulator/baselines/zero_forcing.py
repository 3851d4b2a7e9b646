"""A stack's regularised zero-forcing (RZF), on each user's strongest eigenmodes.

Channels are [subband, bs, user, port, antenna] and `select` is [bs, beam, user]. Beams are
[subband, bs, beam, layer, antenna], and an unused layer is zero.
"""

import functools
from typing import NamedTuple

import numpy as np

from ddcbf_agent.beams.algebra import Tensor, directions, power, with_power

_SAMPLED_SUBBANDS = 8  # for a mean over the band


class RzfSettings(NamedTuple):
    layers: int | np.ndarray  # the most at a station, for all or [bs]
    loading: float = 1.0  # over the noise
    protect: bool = True  # whether other cells' users are nulled too
    correlation: float | np.ndarray = 1.0  # the highest between two users that are paired


def of_own_users(rows: Tensor, select: Tensor) -> Tensor:
    """Returns [subband, bs, beam, ...] from [subband, bs, user, ...]."""
    return (select @ rows.reshape(*rows.shape[:3], -1)).reshape(
        len(rows), *select.shape[:2], *rows.shape[3:]
    )


def of_other_users(h: np.ndarray, select: np.ndarray) -> np.ndarray:
    """Returns [subband, bs, row, antenna]: the ports of the users that a station does not serve."""
    foreign = select.real.sum(1) == 0
    order = np.argsort(~foreign, kind="stable")[:, : foreign.sum(1).max()]
    stations = np.arange(len(select))[:, None]
    rows = h[:, stations, order] * foreign[stations, order, None, None]
    return rows.reshape(*h.shape[:2], -1, h.shape[-1])


def sampled(rows: np.ndarray) -> np.ndarray:
    """Returns a few evenly spread subbands of [subband, ...]."""
    step = -(-len(rows) // _SAMPLED_SUBBANDS)
    return rows[(len(rows) - 1) % step // 2 :: step]


def equal_power_rzf(
    rows: np.ndarray, used: np.ndarray, others: np.ndarray | None, loading: float
) -> np.ndarray:
    """Returns a beam [subband, bs, row, antenna] for each of the `rows` that is `used` [bs, row].

    With L layers the beams are the columns of (A^H A + L loading I)^-1 A^H, where A holds the used
    rows and the `others` (Peel, Hochwald and Swindlehurst, IEEE Trans. Communications 53(1), 2005).
    """
    count, stations = np.maximum(used.sum(-1, keepdims=True), 1), np.arange(len(used))[:, None]
    order = np.argsort(~used, kind="stable")[:, : count.max()]
    on = used[stations, order]
    nulled = rows[:, stations, order] * on[..., None]
    if others is not None:
        nulled = np.concatenate([nulled, others], 2)
    wanted = np.eye(order.shape[1], nulled.shape[2], dtype=complex)
    weight = np.ones(nulled.shape[1:3]) / (loading * count)
    w = np.zeros(rows.shape, complex)
    w[:, stations, order] = with_power(directions(nulled, wanted, weight), on / count)
    return w


class Eigenmodes:
    """Each station's own users' modes, which all settings of zero-forcing share.

    `allowed` [bs, beam] is the most layers of each user.
    """

    def __init__(
        self, h: np.ndarray, select: np.ndarray, allowed: np.ndarray | None = None
    ) -> None:
        self._h, self._select = h, select
        own = of_own_users(h, select)
        values, ports = (part[..., ::-1] for part in np.linalg.eigh(own @ own.conj().mT))
        self._shape = own.shape
        self._rows = (ports.conj().mT @ own).reshape(*h.shape[:2], -1, h.shape[-1])
        strength = values.mean(0) * (values.mean(0) > 1e-12 * values.mean(0)[..., :1])
        if allowed is not None:
            strength = strength * (np.arange(h.shape[3]) < allowed[..., None])
        self._rate = np.log1p(strength / strength[0].size)  # at an equal share of the power

    @functools.cached_property
    def _others(self) -> np.ndarray:
        return of_other_users(self._h, self._select)

    @functools.cached_property
    def _correlation(self) -> np.ndarray:
        """[bs, mode, mode], as a mean over the band."""
        rows = sampled(self._rows)
        unit = rows / np.sqrt(power(rows).sum(-1, keepdims=True) + 1e-300)
        return np.asarray(abs(unit @ unit.conj().mT).mean(0))

    def _paired(self, bs: int, ranked: list[int], layers: int, correlation: float) -> list[int]:
        """Takes the `ranked` modes in turn, unless one is too like those before it."""
        if correlation >= 1:
            return ranked[:layers]
        chosen, refused = list[int](), np.zeros(self._rows.shape[2], bool)
        for mode in ranked:
            if len(chosen) < layers and not refused[mode]:
                chosen.append(mode)
                refused |= self._correlation[bs, mode] > correlation + 1e-9
        return chosen

    def rzf(self, settings: RzfSettings, weights: np.ndarray) -> np.ndarray:
        """Returns equal-power beams. Modes are ranked by rate times their users' `weights`."""
        used = np.zeros(self._rows.shape[1:3], bool)
        merits = (self._rate * (self._select.real @ weights)[..., None]).reshape(used.shape)
        limits = np.broadcast(settings.layers, settings.correlation, used[:, 0])
        for bs, (merit, (layers, correlation, _)) in enumerate(zip(merits, limits)):
            ranked = np.argsort(-merit, kind="stable")[: np.count_nonzero(merit > 0)].tolist()
            used[bs, self._paired(bs, ranked, layers, correlation)] = True
        others = self._others if settings.protect else None
        return equal_power_rzf(self._rows, used, others, settings.loading).reshape(self._shape)
