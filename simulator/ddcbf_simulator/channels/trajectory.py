"""A drop's channels at any slot: its rays summed with the phases of the users' movement."""

import numpy as np
import torch

from ddcbf_datasets.writer import hear_everyone
from ddcbf_simulator.channels import rays
from ddcbf_simulator.channels.geometry import USER_HEIGHT_M, draw_geometry, with_height
from ddcbf_simulator.channels.rayleigh import RayleighFading
from ddcbf_simulator.channels.scenario import Scenario
from ddcbf_simulator.radio.conditions import strongest


def subband_offsets_hz(scenario: Scenario) -> np.ndarray:
    """The centre of each subband, from the carrier."""
    steps = np.arange(scenario.subbands) - (scenario.subbands - 1) / 2
    return steps * scenario.bandwidth_mhz * 1e6 / scenario.subbands


def _phasor(turns: torch.Tensor) -> torch.Tensor:
    # Whole turns go first: single precision is faster, but loses the phase of large angles.
    angle = (2 * torch.pi * turns.frac()).float()
    return torch.complex(angle.cos(), angle.sin())


class Trajectory:
    """Drop number `index` of a scenario. It depends on the seed and that number alone."""

    def __init__(self, scenario: Scenario, index: int) -> None:
        rng = np.random.default_rng([scenario.seed, index])
        self.scenario, self.geometry = scenario, draw_geometry(scenario, rng)
        self._fading = None
        if scenario.model == "rayleigh":
            self._fading = RayleighFading(scenario, self.geometry, rng)
            gain = self._fading.gain.copy()
        else:
            self.draw = rays.draw_with_sionna(scenario, self.geometry, rng)
            self._rays = rays.flatten(self.draw, scenario, self.geometry)
            gain = (abs(self._rays.amplitude) ** 2).sum(2).mean((-2, -1))
        self.own_gain = gain[self.geometry.serving, range(gain.shape[1])]  # [user], of an entry
        self.heard = hear_everyone(*gain.shape)
        if scenario.heard:
            own = self.geometry.serving == np.arange(scenario.cells)[:, None]
            self.heard = self.heard[strongest(gain, own, scenario.heard)].reshape(len(gain), -1)
        np.put_along_axis(gain, self.heard, 0, 1)
        self.unheard_gain = gain

    def _time_s(self, slots: slice) -> np.ndarray:
        return np.arange(slots.start, slots.stop) * self.scenario.slot_ms / 1e3

    def user_position_m(self, slots: slice) -> np.ndarray:
        """[slot, user, xyz]."""
        moved_m = self.geometry.displacement_m(self._time_s(slots))
        return with_height(self.geometry.start_m + moved_m, USER_HEIGHT_M)

    def channels(self, slots: slice) -> np.ndarray:
        """[slot, subband, bs, row, port, antenna], complex64, for the users of `heard`."""
        if self._fading:
            return self._fading.channels(self._time_s(slots), self.heard)
        wavelength_m = rays.LIGHT_M_S / (self.scenario.carrier_ghz * 1e9)
        moved = self.geometry.displacement_m(self._time_s(slots)) / wavelength_m
        moved_xy = torch.view_as_real(torch.from_numpy(moved)).transpose(0, 1)
        scenario = self.scenario
        shape = (
            len(moved),
            scenario.subbands,
            *self.heard.shape,
            scenario.ports,
            scenario.elements,
        )
        h = torch.empty(shape, dtype=torch.complex64)
        # A few links at a time keep the [slot, ray] phases in the processor's cache.
        step = max(1, 512 // len(moved))
        for bs, users in enumerate(self.heard):
            for first in range(0, len(users), step):
                part = slice(first, first + step)
                self._sum_rays(bs, users[part], moved_xy[users[part]], h[:, :, bs, part].flatten(3))
        return h.numpy()

    def _sum_rays(self, bs: int, users: np.ndarray, moved: torch.Tensor, out: torch.Tensor) -> None:
        """Fills `out` [slot, subband, user, entry]; `moved` [user, slot, xy] is wavelengths."""

        def link(values: np.ndarray) -> torch.Tensor:
            return torch.from_numpy(values[bs, users])

        rows, columns = self.scenario.panel
        across = torch.arange(columns) / 2 - (columns - 1) / 4
        down = (rows - 1) / 4 - torch.arange(rows) / 2
        by_column = _phasor(link(self._rays.departure_y)[..., None] * across)
        by_row = _phasor(link(self._rays.departure_z)[..., None] * down)
        # Double precision is needed only for the way to the block's start.
        arrival = torch.view_as_real(link(self._rays.arrival)).mT
        start = _phasor(moved[:, :1] @ arrival.double())[:, 0]
        paths = link(self._rays.amplitude).flatten(2)
        angle = (2 * torch.pi * (moved - moved[:, :1])).float() @ arrival
        doppler = torch.cat([angle.cos(), angle.sin()], 1)
        for subband, offset_hz in enumerate(subband_offsets_hz(self.scenario)):
            amplitude = paths * (start * _phasor(-offset_hz * link(self._rays.delay_s)))[..., None]
            steering = (by_column[..., None, :] * amplitude[..., None]).flatten(2)
            steering = steering[..., None] * by_row[..., None, :]
            # A real product is faster, and spares interleaving the cosines and sines.
            parts = doppler @ torch.view_as_real(steering).flatten(2)
            by_cosine, by_sine = torch.view_as_complex(parts.unflatten(2, (-1, 2))).chunk(2, 1)
            out[:, subband] = by_cosine.add(by_sine, alpha=1j).transpose(0, 1)
