"""Plays a baseline over a drop, on the CSI that the agents get."""

import time

import numpy as np

from ddcbf_agent.beams.algebra import scale_to_antenna_limit
from ddcbf_agent.protocol.rate_models import SHANNON
from ddcbf_datasets.dataset import ALL
from ddcbf_simulator.baselines import mimo
from ddcbf_simulator.baselines.denoising import Denoiser, Estimate
from ddcbf_simulator.baselines.zero_forcing import Eigenmodes, RzfSettings
from ddcbf_simulator.evaluation.forecaster import LinearForecaster
from ddcbf_simulator.evaluation.methods import CENTRAL, WITH_LAYERS, SolverEffort, solve
from ddcbf_simulator.evaluation.rivals import Rival, RivalScene, SearchSpace
from ddcbf_simulator.evaluation.scores import Timings
from ddcbf_simulator.radio.playback import Playback, Slot
from ddcbf_simulator.radio.rates import selection


class Knowledge:
    """What a method knows in each slot of one play, worked out once for all its settings."""

    def __init__(self, name: str, playback: Playback) -> None:
        self._name, self._playback, self._index = name, playback, -1
        self._forecaster = LinearForecaster(playback) if "predicted" in name else None
        self._denoisers: dict[tuple[int, int], Denoiser] = {}
        self._channels: np.ndarray | None = None
        self._scenes: dict[bytes, RivalScene] = {}  # by the users that are offered

    def observe(self, slot: Slot) -> None:
        """Takes every slot in turn. It does no harm to give one again."""
        if slot.index == self._index:
            return
        self._index, self._channels, self._scenes = slot.index, None, {}
        if self._forecaster:
            self._forecaster.observe(slot)
        measuring = self._playback.measuring
        staleness = (measuring.delay + (measuring.period - 1) / 2) / measuring.period
        for turn, found in slot.sounded * (self._name == "scheduled"):
            # It knows each sounding's SNR, even where the radio reports none to the agents.
            noise = found.gain / found.snr.clip(1e-30)
            for bs, place in np.argwhere(slot.audible[:, turn.users]).tolist():
                link = bs, int(turn.users[place])
                denoiser = self._denoisers.setdefault(link, Denoiser(staleness))
                denoiser.add(slot.csi[:, bs, link[1]], noise[bs, place])

    def channels(self, slot: Slot, users: np.ndarray | slice = ALL) -> np.ndarray:
        """Returns those of the slot just observed. A central method hears every stored link."""
        if self._channels is None:
            self._channels = self._forecaster.predict(slot) if self._forecaster else slot.csi
        h = slot.truth if self._name == "rzf-perfect" else self._channels
        heard = slot.scheduled if self._name in CENTRAL else slot.hears
        return h[:, :, users] * heard[..., users, None, None]

    def scene(self, slot: Slot) -> RivalScene:
        """Returns it for the slot just observed. Settings that offer the same users share one."""
        users = np.flatnonzero(slot.serves.any(0))
        if (key := users.tobytes()) not in self._scenes:
            self._scenes[key] = self._new_scene(slot, users)
        return self._scenes[key]

    def _new_scene(self, slot: Slot, users: np.ndarray) -> RivalScene:
        drop, conditions = self._playback.drop, self._playback.conditions

        def estimates() -> dict[tuple[int, int], Estimate]:
            links = np.argwhere(slot.audible[:, users]).tolist()
            found = {(bs, row): self._denoisers.get((bs, users[row])) for bs, row in links}
            return {link: denoiser.estimate() for link, denoiser in found.items() if denoiser}

        return RivalScene(
            users.tolist(),
            slot.serves[:, users],
            self.channels(slot, users),
            slot.truth[:, :, users],
            estimates,
            self._playback.rate_model,
            np.full(drop.stations, conditions.max_layers or drop.antennas),
            [conditions.antenna_limit(drop.antennas)] * drop.stations,
        )


def rival_network(name: str, playback: Playback) -> SearchSpace:
    drop, measuring = playback.drop, playback.measuring
    serving = drop.serving()
    loads = [(serving == bs).sum(1).max() for bs in range(drop.stations)]
    layers = min(drop.ports * max(1, *loads), playback.conditions.max_layers or drop.antennas)
    exact = name == "rzf-perfect" or measuring.exact
    return SearchSpace(drop.stations, int(layers), 0 if exact else max(1, measuring.error_variance))


def _silence(slot: Slot) -> np.ndarray:
    subbands, stations, _, ports, antennas = slot.truth.shape
    return np.zeros((subbands, stations, 1, ports, antennas), complex)


class RivalPlayer:
    """One of several that share their `knowledge`, so it must get one slot at a time."""

    def __init__(self, rival: Rival, knowledge: Knowledge) -> None:
        self._rival, self._knowledge, self.timings = rival, knowledge, Timings()
        self.forecasts_db: dict[int, np.ndarray] = {}

    def play(self, slots: list[Slot], weights: np.ndarray, wanted: list[bool]) -> list[np.ndarray]:
        beams = []
        for slot, is_wanted in zip(slots, wanted):
            self._knowledge.observe(slot)
            if is_wanted and slot.serves.any():
                start_s = time.perf_counter()
                scene = self._knowledge.scene(slot)
                beams.append(self._rival.beams(scene, weights[scene.users]))
                self.timings.decision_s.append((time.perf_counter() - start_s) / len(slot.serves))
            elif is_wanted:
                beams.append(_silence(slot))
        return beams


class Baseline:
    """A method without settings. Where it can, it solves many slots at once."""

    def __init__(self, name: str, playback: Playback, effort: SolverEffort) -> None:
        self._name, self._playback, self._effort = name, playback, effort
        self._knowledge = Knowledge(name, playback)
        self._rng, self.timings = playback.random(4), Timings()
        self.forecasts_db: dict[int, np.ndarray] = {}

    def play(self, slots: list[Slot], weights: np.ndarray, wanted: list[bool]) -> list[np.ndarray]:
        start_s, playback, seen = time.perf_counter(), self._playback, []
        for slot, is_wanted in zip(slots, wanted):
            self._knowledge.observe(slot)
            if is_wanted:
                seen.append((slot, self._knowledge.channels(slot)))
        if not any(slot.serves.any() for slot, _ in seen):
            return [_silence(slot) for slot, _ in seen]
        one_each = playback.drop.ports == 1 and not playback.conditions.max_layers
        capped = self._name == "gradient" and playback.rate_model is not SHANNON
        if self._name not in WITH_LAYERS or (one_each and not capped):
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
        return Eigenmodes(h, slot.select).rzf(RzfSettings(layers), weights)
