"""Draws episodes: a few networks of one size over a few slots, under some radio conditions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ddcbf_agent.beams.algebra import power
from ddcbf_agent.neighbours.context import MAX_MESSAGE_AGE
from ddcbf_simulator.radio import topology
from ddcbf_simulator.radio.conditions import Conditions, draw_schedule, draw_weights, listening
from ddcbf_simulator.radio.rates import selection
from ddcbf_trainer.graph import impaired_csi, variation
from ddcbf_trainer.runs.windows import Span, Window, read_window

SLOTS = 9
_LINKS_PER_EPISODE = 800  # sets how many networks an episode holds
_WINDOWS_PER_EPISODE = 3


@dataclass(frozen=True)
class Episode:
    """Channels are at unit power and noise. A user that a station misses has a zero row."""

    csi: np.ndarray  # [slot, network, bs, row, antenna]: what the stations believe
    csi_error: np.ndarray  # [slot, network, bs, row]: the variance that they believe it has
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


def draw_conditions(rng: np.random.Generator) -> Conditions:
    """A random mix of everything that a radio may ask for."""
    conditions = Conditions(
        churn=float(rng.uniform(0.1, 0.5)) if rng.random() < 0.2 else 0.0,
        random_weights=bool(rng.random() < 0.22),
        antenna_budget=float(rng.choice([1, 1, 1, 1.5, 2.5])) if rng.random() < 0.08 else None,
        message_loss=float(rng.choice([0.1, 0.3, 0.5, 1])) if rng.random() < 0.12 else 0.0,
        message_delay=int(rng.integers(1, MAX_MESSAGE_AGE)) if rng.random() < 0.05 else 0,
    )
    if rng.random() < 0.77:
        return conditions
    return replace(
        conditions,
        csi_age=int(rng.choice([0, 1, 2, 4], p=[0.08, 0.72, 0.14, 0.06])),
        csi_error_db=0.0 if rng.random() < 0.5 else float(rng.uniform(-20, 15)),
        csi_period=1 if rng.random() < 0.93 else 2,
    )


def draw_episode(
    spans: Sequence[Span], conditions: Conditions, vary: bool, rng: np.random.Generator
) -> Episode:
    """A training episode. With `vary`, its size, power and conditions are random too."""
    # An actor that had only seen an ideal radio would ignore the protocol's optional keys.
    if vary or (conditions == Conditions() and rng.random() < 0.5):
        conditions = draw_conditions(rng)
    first = spans[int(rng.integers(len(spans)))]
    length = SLOTS + impaired_csi.lead_in(conditions, len(first.slots) - SLOTS, rng)
    windows = [read_window(first, length, rng)]
    if windows[0].complete:
        siblings = [span for span in spans if span.dataset is first.dataset]
        for index in rng.integers(len(siblings), size=_WINDOWS_PER_EPISODE - 1):
            other = read_window(siblings[index], length, rng)
            if other.h.shape == windows[0].h.shape and other.complete:
                windows.append(other)
    if vary:
        windows = variation.with_smaller_panel(windows, rng)
    if windows[0].complete:
        loads = (
            variation.draw_loads(windows[0], rng) if vary else variation.recorded_loads(windows[0])
        )
        links = _LINKS_PER_EPISODE // (1 if conditions.exact_csi else 2)
        count = round(links / max(1, len(loads) * sum(loads.values())))
        windows = [variation.remix(windows, loads, rng) for _ in range(min(12, max(1, count)))]
    if vary:
        windows = variation.with_random_losses(windows, rng)
    return assemble(windows, conditions, rng, paused_are_heard=vary and rng.random() < 0.25)


def held_out_episode(span: Span, conditions: Conditions, rng: np.random.Generator) -> Episode:
    """The recorded network itself."""
    length = SLOTS + impaired_csi.lead_in(conditions, len(span.slots) - SLOTS, rng)
    return assemble([read_window(span, length, rng)], conditions, rng)


def assemble(
    windows: Sequence[Window],
    conditions: Conditions,
    rng: np.random.Generator,
    *,
    paused_are_heard: bool = False,
) -> Episode:
    """The windows' last `SLOTS` slots; any before them are the history of the CSI."""
    heard, h = windows[0].heard, np.stack([w.h for w in windows], 1)
    truth, serving = h[-SLOTS:], np.stack([w.serving[-SLOTS:] for w in windows], 1)
    csi, error = truth, np.zeros(truth.shape[:-1])
    if not conditions.exact_csi:
        csi, error = impaired_csi.estimate(h, len(h) - SLOTS, conditions, rng)
    scheduled = draw_schedule(conditions, serving.shape, rng)
    serves = np.where(scheduled, serving, -1)[..., heard] == np.arange(len(heard))[:, None]
    audible = listening(truth[0], serves.any(0), conditions)
    present = audible & (scheduled[..., heard] | paused_are_heard) & (truth.any(-1) | serves)
    return Episode(
        csi=csi * present[..., None],
        csi_error=error * present,
        truth=None if conditions.exact_csi and audible.all() else truth,
        heard=heard,
        present=present,
        select=selection(serves),
        weights=draw_weights(conditions, serving.shape[1:], rng),
        unheard_gain=np.stack([w.unheard_gain for w in windows]),
        message_age=_message_ages(windows, conditions, rng),
        antenna_limit=conditions.antenna_limit(h.shape[-1]),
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
