"""The baselines by name, and how they are played over a drop."""

import time
from collections import deque
from dataclasses import dataclass

import numpy as np

from ddcbf_agent.beams.algebra import max_slnr, scale_to_antenna_limit
from ddcbf_agent.support.errors import UserError, require
from ddcbf_agent.support.toml_file import suggestion
from ddcbf_simulator.baselines import fractional, linear_prediction, local, wmmse
from ddcbf_simulator.evaluation.players import Timings
from ddcbf_simulator.radio.playback import Playback, Slot
from ddcbf_simulator.radio.rates import selection

LOCAL = ["mrt", "zf", "mslnr", "mslnr-predicted", "zg"]
CENTRAL = ["wmmse", "wmmse-random", "fp", "direct-fp", "gradient"]
METHODS = [*LOCAL, *CENTRAL, "actor"]


def parse_methods(text: str) -> list[str]:
    names = list(dict.fromkeys(text.lower().replace(",", " ").split()))
    require(names, f"--method is empty; use some of {', '.join(METHODS)}")
    for name in names:
        if name not in METHODS:
            raise UserError(f"unknown method {name!r}; {suggestion(name, METHODS)}")
    return names


@dataclass(frozen=True)
class Effort:
    iterations: int | None = None  # None: each method's own default
    starts: int = 1


def solve(
    name: str,
    h: np.ndarray,
    select: np.ndarray,
    weights: np.ndarray,
    effort: Effort,
    rng: np.random.Generator,
) -> np.ndarray:
    """The beams of a baseline; the `baselines` package gives the shapes."""
    limit = {"iterations": effort.iterations} if effort.iterations else {}
    if name == "zg":
        return local.zero_gradient(h, select, **limit)
    if name in LOCAL:
        return {"mrt": local.mrt, "zf": local.zero_forcing}.get(name, max_slnr)(h, select)
    if name == "wmmse-random":
        return wmmse.wmmse_random_runs(h, select, weights, effort.starts, rng, **limit)[0]
    if name == "gradient":
        from ddcbf_simulator.baselines.gradient import gradient_ascent  # loads torch

        return gradient_ascent(h, select, weights, **limit)
    central = {
        "wmmse": wmmse.wmmse,
        "fp": fractional.closed_form_fp,
        "direct-fp": fractional.direct_fp,
    }
    return central[name](h, select, weights, **limit)


class Baseline:
    """Gets the CSI that the actor gets, but a central method hears every stored link."""

    def __init__(self, name: str, playback: Playback, effort: Effort) -> None:
        self._name, self._playback, self._effort = name, playback, effort
        self._rng, self.timings = playback.random(4), Timings()
        self._history: deque[np.ndarray] = deque(maxlen=linear_prediction.HISTORY)
        self._measured = -1

    def play(self, slots: list[Slot], weights: np.ndarray, scored: list[bool]) -> list[np.ndarray]:
        start_s, seen = time.perf_counter(), []
        for slot, wanted in zip(slots, scored):
            if self._name == "mslnr-predicted" and slot.index - slot.csi_age > self._measured:
                self._measured = slot.index - slot.csi_age
                self._history.append(slot.csi)
            if wanted:
                seen.append((slot, self._view(slot)))
        if not seen:
            return []
        h = np.stack([view for _, view in seen])
        select = selection(np.stack([slot.serves for slot, _ in seen]))[:, None]
        select = np.broadcast_to(select, (*h.shape[:2], *select.shape[2:]))
        w = solve(self._name, h, select, weights, self._effort, self._rng)
        if limit := self._playback.conditions.antenna_limit(h.shape[-1]):
            w = scale_to_antenna_limit(w, limit)
        decisions = len(seen) * (h.shape[2] if self._name in LOCAL else 1)
        self.timings.decision_s += [(time.perf_counter() - start_s) / decisions] * len(seen)
        return [beams[:, :, : slot.select.shape[1]] for beams, (slot, _) in zip(w, seen)]

    def _view(self, slot: Slot) -> np.ndarray:
        csi = slot.csi
        if self._history:
            steps = slot.csi_age / self._playback.conditions.csi_period
            csi = linear_prediction.predict(np.stack(self._history), steps)
        return csi * (slot.hears if self._name in LOCAL else slot.scheduled)[..., None]
