"""A drop, slot by slot, as a radio under some conditions would see it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ddcbf_datasets.dataset import Dataset
from ddcbf_simulator.radio.conditions import (
    Conditions,
    draw_schedule,
    draw_weights,
    listening,
    measure,
)
from ddcbf_simulator.radio.rates import selection, serves_of


@dataclass(frozen=True)
class Slot:
    """Channels are [subband, bs, user, antenna], at unit power and noise."""

    index: int
    truth: np.ndarray
    csi: np.ndarray  # measured `csi_age` slots ago, on every stored link
    csi_age: int
    scheduled: np.ndarray  # [user]
    serves: np.ndarray  # [bs, user]
    hears: np.ndarray  # [bs, user]

    @property
    def select(self) -> np.ndarray:
        return selection(self.serves)


class Playback:
    """The same seed gives every method the same noise, schedule and priorities."""

    def __init__(self, dataset: Dataset, index: int, conditions: Conditions, seed: int) -> None:
        self.drop, self.header, self.scale = dataset[index], dataset.header, dataset.scale
        self.conditions, self._seed = conditions, [seed, index]
        self.unheard_gain = self.drop.unheard_gain() * self.scale**2
        self.weights = draw_weights(conditions, (self.drop.users,), self.random(0))

    def random(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([*self._seed, *purpose])

    def _channels(self, slots: slice) -> np.ndarray:
        return self.drop.channels(slots).astype(complex) * self.scale

    def blocks(self) -> Iterator[list[Slot]]:
        """Every slot for which there is CSI, a few megabytes at a time."""
        drop, conditions, schedule_rng = self.drop, self.conditions, self.random(1)
        own = serves_of(drop.serving(slice(0, 1))[0], drop.stations)
        audible = listening(self._channels(slice(0, 1))[0, 0], own, conditions)
        for block in drop.blocks():
            slots = []
            truths, servings = self._channels(block), drop.serving(block)
            for index, truth, serving in zip(range(block.start, block.stop), truths, servings):
                scheduled = draw_schedule(conditions, serving.shape, schedule_rng)
                if (measured := conditions.measured_slot(index)) < 0:
                    continue
                past = (
                    truth if measured == index else self._channels(slice(measured, measured + 1))[0]
                )
                csi = measure(past, conditions, self.random(2, measured))
                serves = serves_of(serving, drop.stations) & scheduled
                hears = serves | (audible & scheduled & csi.any((0, -1)))
                slots.append(Slot(index, truth, csi, index - measured, scheduled, serves, hears))
            if slots:
                yield slots
