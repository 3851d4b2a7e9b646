"""The rivals, which a lab has today: stock RZF and the scheduled one, each at its best settings.

`evaluate`, `run` and `assess` all put what a rival may know in a `RivalScene`, and search its
settings with `best_of`.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ddcbf_agent.beams.algebra import power, scale_to_antenna_limit
from ddcbf_agent.protocol.rate_models import RateModel
from ddcbf_simulator.baselines.denoising import Estimate
from ddcbf_simulator.baselines.scheduled import Known, ScheduledSettings, scheduled_beams
from ddcbf_simulator.baselines.zero_forcing import Eigenmodes, RzfSettings
from ddcbf_simulator.radio.rates import selection

Point = tuple[int, ...]  # a rival's settings, as whole steps along each axis
Result = TypeVar("Result")

_WORTH_A_STEP = 1e-4  # of the merit, so that a search ends where a setting no longer matters
_FAR_BEHIND = 0.25  # of the highest merit
_CQI_STEP = 0.2  # for each slot, of the interference that a user has lately met


@dataclass
class RivalScene:
    """One slot, with only the users that are offered. Shapes are as in `zero_forcing.py`."""

    users: list[int]
    serves: np.ndarray  # [bs, user]
    csi: np.ndarray  # what is not heard is zero
    truth: np.ndarray  # of which a rival sees only what CQI would tell
    estimates: Callable[[], Mapping[tuple[int, int], Estimate]]  # by station and place in `users`
    model: RateModel
    most_layers: np.ndarray  # [bs]
    antenna_limits: Sequence[float | None]  # for each station
    fixed_layers: Sequence[
        list[int | None] | None
    ] = ()  # for each station, if its scheduler has chosen

    @functools.cached_property
    def select(self) -> np.ndarray:
        return selection(self.serves)

    @functools.cached_property
    def allowed(self) -> np.ndarray:
        """[bs, beam]: the most layers of each user."""
        allowed = np.full(self.select.shape[:2], self.csi.shape[3])
        for row, layers in zip(allowed, self.fixed_layers):
            for beam, count in enumerate(layers or ()):
                row[beam] = row[beam] if count is None else count
        return allowed

    @functools.cached_property
    def modes(self) -> Eigenmodes:
        return Eigenmodes(self.csi, self.select, self.allowed)

    @functools.cached_property
    def denoised(self) -> Known:
        modes, (level, unknown) = (
            np.zeros(self.csi.shape, complex),
            np.zeros((2, *self.serves.shape)),
        )
        for (bs, row), estimate in self.estimates().items():
            _, ports, antennas = estimate.modes.shape
            modes[:, bs, row, :ports, :antennas], level[bs, row], unknown[bs, row] = estimate
        return Known(modes, level, unknown)

    @functools.cached_property
    def gains(self) -> np.ndarray:
        """[user, 2]: the power of each own link in truth, and as its soundings have it."""
        both = np.array([power(self.truth).mean((0, 3, 4)), self.denoised.level])
        return np.asarray((both * self.serves).sum(1).T)

    def limited(self, w: np.ndarray) -> np.ndarray:
        """Returns beams that are scaled down to any limit on the antennas."""
        for bs, limit in enumerate(self.antenna_limits):
            if limit:
                flat = w[:, bs].reshape(len(w), -1, w.shape[-1])
                w[:, bs] = scale_to_antenna_limit(flat, limit).reshape(w[:, bs].shape)
        return w


@dataclass(frozen=True)
class SearchSpace:
    """What bounds a rival's settings, and where their search starts."""

    stations: int
    layers: int  # the most that a station could send
    error: float  # the variance of the CSI's error, over the noise; 0 for the true channel


class StockRzf:
    """Its axes are the layers, the loading, whether it nulls other cells, and the correlation."""

    def __init__(self, point: Point) -> None:
        layers, loading, protect, correlation = point
        self.settings = RzfSettings(layers, 10 ** (loading / 2), bool(protect), correlation / 10)

    @staticmethod
    def starts(network: SearchSpace) -> list[list[Point]]:
        """Pairing by correlation, by count, and one user alone each have a peak of their own."""
        most, protections = network.layers, range(min(network.stations, 2))
        loading = round(2 * math.log10(1 + 10 * network.error))
        counted = [(max(min(2, most), most // 4), 6), (-(-3 * most // 4), 10)]
        return [
            [
                (layers, loading, protect, alike)
                for layers, alike in group
                for protect in protections
            ]
            for group in ([(most, 6), (most, 4)], counted, [(1, 10)])
        ]

    @staticmethod
    def exists(point: Point, network: SearchSpace) -> bool:
        layers, _, protect, correlation = point
        nulls = 0 <= protect < min(network.stations, 2)
        return 1 <= layers <= network.layers and nulls and 0 <= correlation <= 10

    def beams(self, scene: RivalScene, weights: np.ndarray) -> np.ndarray:
        layers = np.minimum(self.settings.layers, scene.most_layers)
        correlation = np.full(len(layers), self.settings.correlation)
        for bs in (
            bs for bs, fixed in enumerate(scene.fixed_layers) if fixed and None not in fixed
        ):
            layers[bs], correlation[bs] = scene.most_layers[bs], 1
        settings = self.settings._replace(layers=layers, correlation=correlation)
        return scene.limited(scene.modes.rzf(settings, weights))


class ScheduledRzf:
    """Its axes are its caution and its protection of other cells, both in steps of three."""

    def __init__(self, point: Point) -> None:
        self.settings = ScheduledSettings(3.0 ** point[0], point[1] and 3.0 ** (point[1] - 4))
        self._interference: dict[int, float] = {}
        self._gains: dict[int, np.ndarray] = {}  # the sums of `Scene.gains`

    @staticmethod
    def starts(network: SearchSpace) -> list[list[Point]]:
        return [[(-1, 0), *[(-1, 2), (-1, 3)] * (network.stations > 1)]]

    @staticmethod
    def exists(point: Point, network: SearchSpace) -> bool:
        return point[1] == 0 or (point[1] > 0 and network.stations > 1)

    def beams(self, scene: RivalScene, weights: np.ndarray) -> np.ndarray:
        if not self._interference:  # users report their CQI long before they are first served
            self._decide(scene, weights, 1)
        return self._decide(scene, weights, _CQI_STEP)

    def _decide(self, scene: RivalScene, weights: np.ndarray, step: float) -> np.ndarray:
        lately = np.array([self._interference.get(user, 0.0) for user in scene.users])
        # Over time, CQI shows a user's true gain, whatever its soundings' gain says.
        for user, gains in zip(scene.users, scene.gains):
            self._gains[user] = self._gains.get(user, 0) + gains * (gains[1] > 0)
        true, believed = np.array([self._gains[user] for user in scene.users]).T
        known = scene.denoised.scaled(true / (believed + 1e-300) / (1 + lately))
        limits = scene.allowed, scene.most_layers
        w = scheduled_beams(known, scene.select, weights, *limits, scene.model, self.settings)
        w = scene.limited(w)
        subbands, stations, users, ports, antennas = scene.truth.shape
        rows, beams = (x.reshape(subbands, stations, -1, antennas) for x in (scene.truth, w))
        arriving = power(rows @ beams.mT).sum(-1).reshape(subbands, stations, users, ports)
        met = (arriving.mean((0, 3)) * ~scene.serves).sum(0)
        for user, before, now in zip(scene.users, lately.tolist(), met.tolist()):
            known_before = user in self._interference
            self._interference[user] = before + step * (now - before) if known_before else now
        return w


Rival = StockRzf | ScheduledRzf
RIVALS: dict[str, type[Rival]] = {
    "rzf": StockRzf,
    "rzf-predicted": StockRzf,
    "rzf-perfect": StockRzf,
    "scheduled": ScheduledRzf,
}


def best_of(
    kind: type[Rival],
    network: SearchSpace,
    play: Callable[[list[Rival]], list[Result]],
    merit: Callable[[Result], float],
) -> tuple[Result, dict[str, float]]:
    """Returns the result of a rival's best settings, and those settings.

    `play` gives the results of several settings at once. From the best of each group of starts, a
    search moves on until no step along any axis does better. So it has no grid whose edge could
    stop it. A search that is far behind another is given up.
    """
    results: dict[Point, Result] = {}
    merits: dict[Point, float] = {}
    searches = [(group, group[0]) for group in kind.starts(network)]  # with where each came from
    while searches:
        wanted = [point for group, _ in searches for point in group if point not in results]
        if wanted := list(dict.fromkeys(wanted)):
            results |= zip(wanted, play([kind(point) for point in wanted]), strict=True)
        first, merits = not merits, {point: merit(result) for point, result in results.items()}
        highest, going_on = max(merits.values()), []
        for group, before in searches:
            best = max(group, key=merits.__getitem__)
            rises = first or merits[best] - merits[before] > _WORTH_A_STEP * abs(merits[before])
            if rises and merits[best] >= highest - _FAR_BEHIND * abs(highest):
                near = _near(best, best if first else before)
                going_on.append(([best, *(it for it in near if kind.exists(it, network))], best))
        searches = going_on
    best = max(merits, key=merits.__getitem__)
    return results[best], {name: float(it) for name, it in kind(best).settings._asdict().items()}


def _near(point: Point, before: Point) -> list[Point]:
    """Returns a step either way along each axis, and twice as far again as from `before`."""
    steps = np.eye(len(point), dtype=int)
    return list(
        map(tuple, (point + np.vstack([steps, -steps, 2 * np.subtract(point, before)])).tolist())
    )
