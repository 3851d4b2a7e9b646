"""Draws a drop's TR 38.901 rays with Sionna, as one flat list per link."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from sionna.phy import config
from sionna.phy.channel import tr38901

from ddcbf_simulator.channels import antennas
from ddcbf_simulator.channels.geometry import USER_HEIGHT_M, Geometry, with_height
from ddcbf_simulator.channels.scenario import Scenario

_TR_38901 = "19.2"  # the version of its tables; Sionna's own default may move
LIGHT_M_S = 299_792_458.0

# TR 38.901 table 7.5-5: the extra delay of each ray of the two strongest clusters, in units of
# the cluster delay spread.
_SUBCLUSTER_DELAY = np.array([0] * 8 + [1.28] * 4 + [2.56] * 4 + [1.28] * 2 + [0] * 2)


class Draw(NamedTuple):
    """Sionna's own objects for one drop."""

    scenario: Any
    lsp: Any
    rays: Any


@dataclass(frozen=True)
class Rays:
    """Each field is [bs, user, ray]. The last ray is the line of sight."""

    amplitude: np.ndarray  # then [port, polarisation]; complex, with all losses and element gains
    delay_s: np.ndarray
    arrival: np.ndarray  # the horizontal part of the unit vector at the user, x + jy
    departure_y: np.ndarray  # along the panel's rows
    departure_z: np.ndarray  # up the panel's columns


def _tilt(scenario: Scenario) -> float:
    return float(np.radians(scenario.downtilt_deg or 0))


def sionna_topology(scenario: Scenario, geometry: Geometry) -> dict[str, torch.Tensor]:
    """The arguments of Sionna's `set_topology`."""
    height_m = scenario.deployment.bs_height_m
    arrays = {
        "ut_loc": with_height(geometry.start_m, USER_HEIGHT_M),
        "bs_loc": with_height(geometry.site_m, height_m),
        "bs_virtual_loc": with_height(geometry.apparent_site_m, height_m),
        "ut_orientations": np.outer(np.angle(geometry.heading), [1, 0, 0]),
        "bs_orientations": np.outer(geometry.bearing, [1, 0, 0])
        + np.array([0, _tilt(scenario), 0]),
        "ut_velocities": with_height(geometry.speed_m_s * geometry.heading, 0),
    }
    topology = {name: torch.tensor(a[None], dtype=torch.float32) for name, a in arrays.items()}
    if scenario.model == "rma":
        topology["in_car"] = torch.tensor(~geometry.indoor[None] & bool(scenario.in_car))
    return topology | {"in_state": torch.tensor(geometry.indoor[None])}


def draw_with_sionna(scenario: Scenario, geometry: Geometry, rng: np.random.Generator) -> Draw:
    config.seed = int(rng.integers(2**31))
    element = antennas.panel_array(scenario)
    common = {"ut_array": element, "bs_array": element, "direction": "downlink", "device": "cpu"}
    common["spec_version"] = _TR_38901
    if scenario.model == "rma":
        model = tr38901.RMaScenario(scenario.carrier_ghz * 1e9, **common)
    else:
        kind = tr38901.UMaScenario if scenario.model == "uma" else tr38901.UMiScenario
        model = kind(scenario.carrier_ghz * 1e9, "low", **common)
    model.set_topology(**sionna_topology(scenario, geometry))
    lsp_generator, ray_generator = tr38901.LSPGenerator(model), tr38901.RaysGenerator(model)
    lsp_generator.topology_updated_callback()
    ray_generator.topology_updated_callback()
    lsp = lsp_generator()
    rays = ray_generator(lsp)
    # Vertical elements at both ends use only the first of a ray's four polarisation phases.
    vertical = scenario.ports == 1 and not (scenario.dual_polarised or scenario.downtilt_deg)
    phases = rng.random((*rays.aoa.shape, 1 if vertical else 4), dtype=np.float32) * 2 * np.pi
    rays.phases = torch.from_numpy(phases).expand(*rays.aoa.shape, 4)
    return Draw(model, lsp, rays)


def flatten(draw: Draw, scenario: Scenario, geometry: Geometry) -> Rays:
    """Steps 11 and 12 of TR 38.901 section 7.5, up to the sum over rays."""
    model, lsp, rays = draw

    def array(tensor: torch.Tensor) -> np.ndarray:
        return tensor[0].numpy()

    def joined(clustered: np.ndarray, direct: np.ndarray) -> np.ndarray:
        return np.concatenate([clustered.reshape(*direct.shape, -1), direct[..., None]], -1)

    def angle(name: str) -> np.ndarray:
        return joined(array(getattr(rays, name)), np.radians(array(getattr(model, f"los_{name}"))))

    gain = array(lsp.sf) * 10 ** (-array(lsp.pathloss) / 10)
    rice = array(lsp.k_factor) * array(model.los)
    cluster_power = array(rays.powers) * (gain / (rice + 1))[..., None]
    scattered = np.sqrt(cluster_power / len(_SUBCLUSTER_DELAY))[..., None]
    wavelengths = array(model.distance_3d).astype(float) / float(model.lambda_0)
    direct = np.sqrt(gain * rice / (rice + 1)) * np.exp(-2j * np.pi * wavelengths)

    strongest = np.zeros(cluster_power.shape, bool)
    np.put_along_axis(strongest, np.argsort(-cluster_power)[..., :2], True, -1)
    spread_s = strongest * array(model.get_param("cDS"))[..., None] * 1e-9
    delay_s = array(rays.delays)[..., None] + spread_s[..., None] * _SUBCLUSTER_DELAY

    # Equation 7.5-22's matrix between the polarisations, row by row.
    leak = array(rays.xpr) ** -0.5
    turned = np.exp(1j * array(rays.phases)) * np.stack([leak**0, leak, leak, leak**0], -1)
    direct = direct.astype(np.complex64)
    parts = [joined(scattered * turned[..., i], direct * k) for i, k in enumerate([1, 0, 0, -1])]
    coupling = np.stack(parts, -1).reshape(*parts[0].shape, 2, 2)

    facing, heading = geometry.bearing[:, None, None], np.angle(geometry.heading)[:, None]
    sent = antennas.response(
        antennas.station_array(scenario), facing, _tilt(scenario), angle("zod"), angle("aod")
    )
    got = antennas.response(antennas.user_array(scenario), heading, 0, angle("zoa"), angle("aoa"))
    amplitude = np.einsum("...pi,...ij,...qj->...pq", got.field, coupling, sent.field)
    if scenario.ports == 4:
        pairs = np.exp(
            0.5j * np.pi * got.across[..., None, None] * np.array([[-1], [1]], np.float32)
        )
        amplitude = (amplitude[..., None, :] * pairs[..., None, :, :]).reshape(*got.up.shape, 4, -1)
    return Rays(
        amplitude=amplitude,
        delay_s=joined(delay_s, delay_s.min((-2, -1))),
        arrival=np.sin(angle("zoa")) * np.exp(1j * angle("aoa")),
        departure_y=sent.across,
        departure_z=sent.up,
    )
