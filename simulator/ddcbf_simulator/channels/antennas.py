"""The antennas at both ends of a link, as in TR 38.901 sections 7.1 and 7.3."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from sionna.phy.channel import tr38901

from ddcbf_simulator.channels.scenario import Scenario


def panel_array(scenario: Scenario, rows: int = 1, columns: int = 1) -> Any:
    """Omnidirectional vertical elements, half a wavelength apart, facing along x."""
    return tr38901.PanelArray(
        rows, columns, "single", "V", "omni", scenario.carrier_ghz * 1e9, device="cpu"
    )


def station_array(scenario: Scenario) -> Any:
    polarisation = ("dual", "cross") if scenario.dual_polarised else ("single", "V")
    pattern = "38.901" if scenario.sectors else "omni"
    return tr38901.PanelArray(
        *scenario.panel, *polarisation, pattern, scenario.carrier_ghz * 1e9, device="cpu"
    )


def user_array(scenario: Scenario) -> Any:
    """One vertical antenna, or one or two pairs of a vertical and a horizontal one."""
    if scenario.ports == 1:
        return panel_array(scenario)
    return tr38901.PanelArray(
        1, scenario.ports // 2, "dual", "VH", "omni", scenario.carrier_ghz * 1e9, device="cpu"
    )


@dataclass(frozen=True)
class Response:
    """How a turned array sees each ray."""

    field: np.ndarray  # [..., ray, polarisation, 2]: along the global zenith and azimuth vectors
    across: np.ndarray  # [..., ray]: the direction's part along the array's rows
    up: np.ndarray  # and along its columns


def response(
    array: Any, bearing: np.ndarray, downtilt: float, zenith: np.ndarray, azimuth: np.ndarray
) -> Response:
    """`bearing` broadcasts against the rays' angles [..., ray]. All are in radians."""
    azimuth = azimuth - bearing.astype(np.float32)
    cos_tilt, sin_tilt = math.cos(downtilt), math.sin(downtilt)
    cos_zenith, sin_zenith, cos_azimuth = np.cos(zenith), np.sin(zenith), np.cos(azimuth)
    ahead = cos_tilt * sin_zenith * cos_azimuth - sin_tilt * cos_zenith
    across = sin_zenith * np.sin(azimuth)
    up = cos_tilt * cos_zenith + sin_tilt * sin_zenith * cos_azimuth
    local = [torch.from_numpy(a) for a in (np.arccos(up.clip(-1, 1)), np.arctan2(across, ahead))]
    elements = [array.ant_pol1] + ([array.ant_pol2] if array.polarization == "dual" else [])
    field = np.stack([torch.complex(*element.field(*local)).numpy() for element in elements], -1)
    if downtilt:
        # Tilting turns the polarisation by the angle of equation 7.1-15.
        along = cos_tilt * sin_zenith - sin_tilt * cos_zenith * cos_azimuth
        field *= np.exp(1j * np.arctan2(sin_tilt * np.sin(azimuth), along))[..., None]
    return Response(np.stack([field.real, field.imag], -1), across, up)
