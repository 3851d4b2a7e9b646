"""Independent Rayleigh fading, on which most published beamformers are compared.

Every entry of every link fades on its own, with Clarke's Doppler spectrum, and so does each
subband. A link's mean gain is the product of a power law of its length, log-normal shadowing, and
a factor for links between cells. By default all three are one.
"""

import numpy as np

from ddcbf_simulator.channels.geometry import Geometry
from ddcbf_simulator.channels.scenario import Scenario

_WAVES = 16  # of each entry; their amplitudes are Gaussian, so every slot is exactly Rayleigh
_EDGE_GAIN = 1e-12  # at a cell's edge; any value serves, as the noise is set for an SNR
_LIGHT_M_S = 299_792_458.0


class RayleighFading:
    """Holds one drop. `gain` [bs, user] is the mean power of each link's entries."""

    def __init__(self, scenario: Scenario, geometry: Geometry, rng: np.random.Generator) -> None:
        self._scenario, self._seed = scenario, int(rng.integers(2**63))
        length = abs(geometry.start_m - geometry.apparent_site_m) / (
            scenario.deployment.site_distance_m / 2
        )
        foreign = geometry.serving != np.arange(scenario.cells)[:, None]
        gain_db = scenario.cross_db * foreign + scenario.shadowing_db * rng.normal(
            size=length.shape
        )
        self.gain = _EDGE_GAIN * length**-scenario.path_loss_exponent * 10 ** (gain_db / 10)

    def channels(self, time_s: np.ndarray, heard: np.ndarray) -> np.ndarray:
        """Returns [slot, subband, bs, row, port, antenna] for the users `heard` [bs, row]."""
        scenario, by_station = self._scenario, []
        doppler_hz = scenario.speed_kmh / 3.6 * scenario.carrier_ghz * 1e9 / _LIGHT_M_S
        shape = (scenario.subbands, heard.shape[1], scenario.ports, scenario.elements)
        for bs, users in enumerate(heard):
            rng, h = (
                np.random.default_rng([self._seed, bs]),
                np.zeros((len(time_s), *shape), complex),
            )
            for _ in range(_WAVES):
                shift_hz = doppler_hz * np.cos(rng.uniform(0, np.pi, shape))
                amplitude = rng.normal(size=(*shape, 2)) @ [1, 1j]
                h += amplitude * np.exp(2j * np.pi * np.multiply.outer(time_s, shift_hz))
            by_station.append(h * np.sqrt(self.gain[bs, users, None, None] / (2 * _WAVES)))
        return np.stack(by_station, 2).astype(np.complex64)
