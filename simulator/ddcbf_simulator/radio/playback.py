"""A drop, slot by slot, as a radio under some conditions would see it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ddcbf_agent.protocol.rate_models import rate_model_named
from ddcbf_agent.support.command import given
from ddcbf_agent.support.errors import note
from ddcbf_agent.support.units import channel_scale
from ddcbf_datasets import layout
from ddcbf_datasets.dataset import Dataset
from ddcbf_simulator.radio.conditions import Conditions, draw_schedule, draw_weights, listening
from ddcbf_simulator.radio.measuring import Measured, SoundingTurn
from ddcbf_simulator.radio.rates import receivers, selection, serves_of

SETTLING_SLOTS = 20  # for which a static drop is held before its own slots
_OUTSIDE_SPREAD_DB = 6


@dataclass(frozen=True)
class Slot:
    """Channels are [subband, bs, user, port, antenna], at unit power and noise."""

    index: int
    truth: np.ndarray  # of the downlink, where interference from outside counts as noise
    csi: np.ndarray  # each user's latest measurement, on every stored link; zero before its first
    csi_age: np.ndarray  # [user], in slots
    fresh: np.ndarray  # [user]: whose first port and subband have just come
    sounded: list[tuple[SoundingTurn, Measured]]  # what has just come
    scheduled: np.ndarray  # [user]
    serving: np.ndarray  # [user]: its station, even while it is not scheduled, or -1
    serves: np.ndarray  # [bs, user]
    audible: np.ndarray  # [bs, user]: the links that are measured
    unheard_gain: np.ndarray  # [bs, user]: the mean gain of the links that `truth` lacks

    @property
    def select(self) -> np.ndarray:
        return selection(self.serves)

    def offering(self, waiting: np.ndarray) -> "Slot":
        """Returns it with only those of its stations' users scheduled that are `waiting` [user]."""
        scheduled = self.scheduled & (waiting | ~self.serves.any(0))
        return replace(self, scheduled=scheduled, serves=self.serves & scheduled)

    def sinr(self, w: np.ndarray, alone: bool = False) -> np.ndarray:
        """Returns [subband, user, layer] for beams [subband, bs, beam, layer, antenna].

        With `alone` it is what each station can work out: on its CSI, with no other on the air.
        """
        sinr = np.zeros((len(w), self.serves.shape[1], w.shape[3]))
        if (served := self.serves.any(0)).any():
            serves, unheard_gain = self.serves[:, served], self.unheard_gain[:, served]
            h = (
                self.csi[:, :, served] * serves[..., None, None]
                if alone
                else self.truth[:, :, served]
            )
            sinr[:, served] = receivers(h, selection(serves), w, unheard_gain * (not alone))[1] - 1
        return sinr

    def used_layers(self, w: np.ndarray) -> np.ndarray:
        """Returns [user, layer]: which layers of those beams are sent."""
        return np.einsum("nku,nkl->ul", self.select.real, w.any((0, -1))) > 0

    @property
    def hears(self) -> np.ndarray:
        """[bs, user]: the links that matter in this slot."""
        return self.serves | (self.audible & self.scheduled)


class Playback:
    """The same seed gives every method the same noise, schedule and priorities.

    With `settle`, a static drop has `settling` more slots at its start.
    """

    def __init__(
        self, dataset: Dataset, index: int, conditions: Conditions, seed: int, settle: bool = False
    ) -> None:
        stated = given(
            slot_ms=conditions.slot_ms,
            power_dbm=conditions.power_dbm,
            noise_dbm=conditions.noise_dbm,
        )
        self.drop, self.header = dataset[index], dataset.header.stating(**stated)
        self.scale = channel_scale(self.header.power_dbm, self.header.noise_dbm)
        self.conditions, self._seed = conditions, [seed, index]
        self.measuring = conditions.measuring(self.header.slot_ms)
        self.rate_model = rate_model_named(conditions.rate_model or self.header.rate_model)
        held = max(SETTLING_SLOTS, self.measuring.warm_up_slots)
        self.settling = held if settle and self.drop.is_static() else 0
        # A request's own CSI has no room for ports or a limit on layers.
        self.by_soundings = (
            conditions.soundings or self.drop.ports > 1 or bool(conditions.max_layers)
        )
        self._downlink, noise = self._faults()
        self.unheard_gain = self.drop.unheard_gain() * self.scale**2 / noise
        self.weights = draw_weights(conditions, (self.drop.users,), self.random(0))

    def _faults(self) -> tuple[np.ndarray, np.ndarray]:
        """The downlink over the uplink, [bs, user, 1, antenna], and each user's noise."""
        drop, conditions, rng = self.drop, self.conditions, self.random(5)
        error = rng.normal(size=(drop.stations, 1, 1, 2 * drop.antennas)).view(complex)
        noise = np.ones(drop.users)
        error_db = conditions.calibration_error_db
        error *= 0 if error_db is None else (10 ** (error_db / 10) / 2) ** 0.5
        if conditions.outside_db is not None:
            noise += 10 ** (rng.normal(conditions.outside_db, _OUTSIDE_SPREAD_DB, drop.users) / 10)
        return np.exp(error) / np.sqrt(noise)[:, None, None], noise

    def random(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([*self._seed, *purpose])

    def _channels(self, slots: slice) -> np.ndarray:
        stored, order = self._stored(slots)
        return np.multiply(self.drop.channels(stored, ports=True)[order], self.scale, dtype=complex)

    def serving(self, slots: slice) -> np.ndarray:
        stored, order = self._stored(slots)
        return self.drop.serving(stored)[order]

    def _stored(self, slots: slice) -> tuple[slice, np.ndarray]:
        """The drop's own slots that these stand for, and the place of each among them."""
        own = (np.arange(slots.start, slots.stop) - self.settling).clip(0, self.drop.slots - 1)
        return slice(int(own[0]), int(own[-1]) + 1), own - own[0]

    def blocks(self, span: range | None = None) -> Iterator[list[Slot]]:
        """Every slot of `span` for which there is CSI, a few megabytes at a time."""
        drop, conditions, measuring = self.drop, self.conditions, self.measuring
        span, schedule_rng = span or range(self.settling + drop.slots), self.random(1)
        cell, first_gain = drop.serving(slice(0, 1))[0], drop.first_gain()
        own = serves_of(cell, drop.stations)
        audible = listening(first_gain, own, conditions)
        own_gain = (first_gain * own).sum(0) * self.scale**2
        handsets = measuring.handsets(own_gain, cell, drop.ports, self.random(6))
        shape = (drop.subbands, drop.stations, drop.users, drop.ports, drop.antennas)
        csi = np.zeros(shape, complex)
        gain = np.zeros(shape[1:3])
        measured, before = np.zeros(drop.users, int), np.zeros(0)
        for block in layout.blocks(span.stop, shape, span.start):
            slots = []
            truths, servings = self._channels(block), self.serving(block)
            at_hand = dict(zip(range(block.start - len(before), block.stop), [*before, *truths]))
            before = truths
            for index, truth, serving in zip(range(block.start, block.stop), truths, servings):
                scheduled = draw_schedule(conditions, serving.shape, schedule_rng)
                if (then := index - measuring.delay) < span.start:
                    continue
                fresh, sounded, rng = np.zeros(drop.users, bool), [], self.random(2, then)
                if turns := list(
                    measuring.turns(then - span.start, cell, drop.ports, drop.subbands)
                ):
                    if then not in at_hand:
                        at_hand[then] = self._channels(slice(then, then + 1))[0]
                    past = at_hand.pop(then)
                    csi = csi.copy()
                for turn in turns:
                    users, ports, subbands = turn
                    found = measuring.measure(
                        past[subbands, :, :, ports][:, :, users], handsets.of(users), ports, rng
                    )
                    csi[subbands, :, :, ports][:, :, users], gain[:, users] = found[:2]
                    fresh[users] |= ports.start == subbands.start == 0
                    sounded.append((turn, found))
                measured[fresh] = then
                serves = serves_of(serving, drop.stations)
                slots.append(
                    Slot(
                        index=index,
                        truth=truth * self._downlink,
                        csi=csi,
                        csi_age=index - measured,
                        fresh=fresh,
                        sounded=sounded,
                        scheduled=scheduled,
                        serving=serving,
                        serves=serves & scheduled,
                        audible=(audible | serves) & (gain > 0),
                        unheard_gain=self.unheard_gain,
                    )
                )
            if slots:
                yield slots


def say_if_static(*datasets: Dataset) -> None:
    if any(dataset[0].is_static() for dataset in datasets):
        note("a static drop is held until the stations have settled, and then scored")
