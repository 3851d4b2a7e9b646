"""Draws episodes: a few networks of one size over a few slots, with exact CSI."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ddcbf_agent.beams.algebra import power
from ddcbf_agent.neighbours.context import MAX_MESSAGE_AGE
from ddcbf_simulator.radio import topology
from ddcbf_simulator.radio.conditions import Conditions, draw_schedule, draw_weights, listening
from ddcbf_simulator.radio.rates import selection
from ddcbf_trainer.graph import variation
from ddcbf_trainer.runs.windows import Span, Window, read_window

SLOTS = 9
_LINKS_PER_EPISODE = 800  # sets how many networks an episode holds
_WINDOWS_PER_EPISODE = 3


@dataclass(frozen=True)
class Episode:
    """Channels are at unit power and noise. A user that a station misses has a zero row."""

    csi: np.ndarray  # [slot, network, bs, row, antenna]: what the stations hear
    truth: np.ndarray | None  # as `csi`, or None where that is the truth
    heard: np.ndarray  # [bs, row]
    present: np.ndarray  # [slot, network, bs, row]
    select: np.ndarray  # [slot, network, bs, beam, row]
    weights: np.ndarray  # [network, user]
    unheard_gain: np.ndarray  # [network, bs, user]
    message_age: np.ndarray  # [slot, network, receiver, sender]; zero for no message
    antenna_limit: float | None

    @property
    def users(self) -> int:
        return self.weights.shape[1]


def draw_episode(
    spans: Sequence[Span], conditions: Conditions, vary: bool, rng: np.random.Generator
) -> Episode:
    """A training episode. With `vary`, its size and power are random too."""
    first = spans[int(rng.integers(len(spans)))]
    windows = [read_window(first, SLOTS, rng)]
    if windows[0].complete:
        siblings = [span for span in spans if span.dataset is first.dataset]
        for index in rng.integers(len(siblings), size=_WINDOWS_PER_EPISODE - 1):
            other = read_window(siblings[index], SLOTS, rng)
            if other.h.shape == windows[0].h.shape and other.complete:
                windows.append(other)
    if vary:
        windows = variation.with_smaller_panel(windows, rng)
    if windows[0].complete:
        loads = (
            variation.draw_loads(windows[0], rng) if vary else variation.recorded_loads(windows[0])
        )
        count = round(_LINKS_PER_EPISODE / max(1, len(loads) * sum(loads.values())))
        windows = [variation.remix(windows, loads, rng) for _ in range(min(12, max(1, count)))]
    if vary:
        windows = variation.with_random_losses(windows, rng)
    return assemble(windows, conditions, rng, paused_are_heard=vary and rng.random() < 0.25)


def held_out_episode(span: Span, conditions: Conditions, rng: np.random.Generator) -> Episode:
    """The recorded network itself."""
    return assemble([read_window(span, SLOTS, rng)], conditions, rng)


def assemble(
    windows: Sequence[Window],
    conditions: Conditions,
    rng: np.random.Generator,
    *,
    paused_are_heard: bool = False,
) -> Episode:
    heard, truth = windows[0].heard, np.stack([w.h for w in windows], 1)
    serving = np.stack([w.serving for w in windows], 1)
    scheduled = draw_schedule(conditions, serving.shape, rng)
    serves = np.where(scheduled, serving, -1)[..., heard] == np.arange(len(heard))[:, None]
    audible = listening(power(truth[0]).sum(-1), serves.any(0), conditions)
    present = audible & (scheduled[..., heard] | paused_are_heard) & (truth.any(-1) | serves)
    return Episode(
        csi=truth * present[..., None],
        truth=None if audible.all() else truth,
        heard=heard,
        present=present,
        select=selection(serves),
        weights=draw_weights(conditions, serving.shape[1:], rng),
        unheard_gain=np.stack([w.unheard_gain for w in windows]),
        message_age=_message_ages(windows, conditions, rng),
        antenna_limit=conditions.antenna_limit(truth.shape[-1]),
    )


def _message_ages(
    windows: Sequence[Window], conditions: Conditions, rng: np.random.Generator
) -> np.ndarray:
    linked = np.stack([_links(window, rng) for window in windows])
    # A few messages are always lost, so that the actor never depends on one.
    arrived = linked & (rng.random((SLOTS, *linked.shape)) >= max(0.01, conditions.message_loss))
    ages = np.zeros(arrived.shape, np.int64)
    for slot in range(SLOTS):
        for age in range(min(slot, MAX_MESSAGE_AGE), conditions.message_delay, -1):
            ages[slot][arrived[slot - age]] = age
    return ages


def _links(window: Window, rng: np.random.Generator) -> np.ndarray:
    """[receiver, sender]: everyone in a small network, else the most strongly coupled stations."""
    home = variation.home_cells(window)[window.heard]
    coupled = topology.coupling(power(window.h[0]).mean(-1), home)
    return topology.strongest_links(coupled, rng.choice([6, topology.NEIGHBOURS, 18]))
