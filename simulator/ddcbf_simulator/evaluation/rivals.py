"""Plays a baseline over a drop, on the CSI that the actor gets."""

import itertools
import time

import numpy as np

from ddcbf_agent.beams.algebra import scale_to_antenna_limit
from ddcbf_agent.protocol.rate_models import SHANNON
from ddcbf_simulator.baselines import mimo
from ddcbf_simulator.evaluation.forecaster import LinearForecaster
from ddcbf_simulator.evaluation.methods import CENTRAL, RZF, WITH_LAYERS, Effort, solve
from ddcbf_simulator.evaluation.players import Timings
from ddcbf_simulator.radio.playback import Playback, Slot
from ddcbf_simulator.radio.rates import selection


class _Views:
    """What a method knows in each slot, worked out once for all its settings."""

    def __init__(self, name: str, playback: Playback) -> None:
        self._name = name
        self._forecaster = LinearForecaster(playback) if "predicted" in name else None
        self._kept: tuple[list[Slot], list[tuple[Slot, np.ndarray]]] | None = None
        self._modes: dict[int, tuple[np.ndarray, mimo.Eigenmodes]] = {}

    def of(self, slots: list[Slot], scored: list[bool]) -> list[tuple[Slot, np.ndarray]]:
        """The scored slots with their channels. A central method hears every stored link."""
        if self._kept is None or self._kept[0] is not slots:
            self._kept, self._modes = (slots, []), {}
            for slot, wanted in zip(slots, scored):
                if self._forecaster:
                    self._forecaster.observe(slot)
                if wanted:
                    h = self._forecaster.predict(slot) if self._forecaster else slot.csi
                    h = slot.truth if self._name == "rzf-perfect" else h
                    heard = slot.scheduled if self._name in CENTRAL else slot.hears
                    self._kept[1].append((slot, h * heard[..., None, None]))
        return self._kept[1]

    def modes(self, slot: Slot, h: np.ndarray, weights: np.ndarray) -> mimo.Eigenmodes:
        kept = self._modes.get(slot.index)
        if kept is None or kept[0] is not weights:
            kept = self._modes[slot.index] = weights, mimo.Eigenmodes(h, slot.select, weights)
        return kept[1]


class Baseline:
    def __init__(
        self,
        name: str,
        playback: Playback,
        effort: Effort,
        views: _Views,
        settings: mimo.RzfSettings | None = None,
    ) -> None:
        self._name, self._playback, self._effort = name, playback, effort
        self._views, self._settings = views, settings
        self._rng, self.timings = playback.random(4), Timings()
        self.forecasts_db: dict[int, np.ndarray] = {}

    def play(self, slots: list[Slot], weights: np.ndarray, scored: list[bool]) -> list[np.ndarray]:
        start_s, playback = time.perf_counter(), self._playback
        if not (seen := self._views.of(slots, scored)):
            return []
        one_each = playback.drop.ports == 1 and not playback.conditions.max_layers
        capped = self._name == "gradient" and playback.rate_model is not SHANNON
        if self._name not in WITH_LAYERS or (one_each and not capped and not self._settings):
            beams = self._one_layer_each(seen, weights)
        else:
            beams = [self._layered(slot, h, weights) for slot, h in seen]
        if limit := playback.conditions.antenna_limit(playback.drop.antennas):
            flat = [w.reshape(*w.shape[:2], -1, w.shape[-1]) for w in beams]
            beams = [scale_to_antenna_limit(x, limit).reshape(w.shape) for x, w in zip(flat, beams)]
        decisions = len(seen) * (1 if self._name in CENTRAL else playback.drop.stations)
        self.timings.decision_s += [(time.perf_counter() - start_s) / decisions] * len(seen)
        return beams

    def _one_layer_each(
        self, seen: list[tuple[Slot, np.ndarray]], weights: np.ndarray
    ) -> list[np.ndarray]:
        h = np.stack([view[..., 0, :] for _, view in seen])
        select = selection(np.stack([slot.serves for slot, _ in seen]))[:, None]
        select = np.broadcast_to(select, (*h.shape[:2], *select.shape[2:]))
        w = solve(self._name, h, select, weights, self._effort, self._rng)
        return [beams[:, :, : slot.select.shape[1], None] for beams, (slot, _) in zip(w, seen)]

    def _layered(self, slot: Slot, h: np.ndarray, weights: np.ndarray) -> np.ndarray:
        layers = self._playback.conditions.max_layers or h.shape[-1]
        limit = {"iterations": self._effort.iterations} if self._effort.iterations else {}
        if self._name == "wmmse":
            return mimo.wmmse(h, slot.select, weights, layers, **limit)
        if self._name == "gradient":
            from ddcbf_simulator.baselines.mimo_gradient import gradient_ascent  # loads torch

            return gradient_ascent(
                h, slot.select, weights, layers, self._playback.rate_model, **limit
            )
        settings = self._settings or mimo.RzfSettings(layers, 1, True)
        return self._views.modes(slot, h, weights).rzf(settings)


def players_of(name: str, playback: Playback, effort: Effort) -> list[Baseline]:
    """Zero-forcing is played at all its settings, so that each drop can count the best."""
    views, drop, measuring = _Views(name, playback), playback.drop, playback.measuring
    if name not in RZF:
        return [Baseline(name, playback, effort, views)]
    serving = drop.serving(slice(0, 1))[0]
    modes = drop.ports * int(np.bincount(serving[serving >= 0], minlength=1).max())
    most = playback.conditions.max_layers or drop.antennas
    counts = set(mimo.layer_counts(modes, most))
    error = 0 if name == "rzf-perfect" or measuring.exact else max(1, measuring.error_variance)
    loadings = {1 + error * factor for factor in (0, 1, 3, 10, 30, 100)}
    grid = itertools.product(sorted(counts), sorted(loadings), (False, True))
    return [Baseline(name, playback, effort, views, mimo.RzfSettings(*each)) for each in grid]
