"""Where the sites and users are, and how the users move."""

from dataclasses import dataclass

import numpy as np

from ddcbf_simulator.channels.scenario import FULL_RINGS, Scenario

USER_HEIGHT_M = 1.5
# A drop keeps its rays and shadowing, so users must stay within the distance over which TR 38.901
# keeps those correlated. They walk a spiral, whose laps lie many wavelengths apart.
TURN_RADIUS_M, LAP_SPACING_M = 20.0, 2.0

_SIXTH_TURN = np.exp(1j * np.pi / 3)


@dataclass(frozen=True)
class Geometry:
    """Horizontal positions are complex numbers, x + jy."""

    site_m: np.ndarray  # [bs]
    bearing: np.ndarray  # [bs]: where the panel faces, in radians
    apparent_site_m: np.ndarray  # [bs, user]: the nearest copy of each site under wrap-around
    start_m: np.ndarray  # [user]
    heading: np.ndarray  # [user], of unit length
    indoor: np.ndarray  # [user]
    serving: np.ndarray  # [user]
    speed_m_s: float

    def displacement_m(self, time_s: np.ndarray) -> np.ndarray:
        """[time, user]: how far each user is from its start."""
        # The involute of a circle, whose length has a closed form.
        core_m = LAP_SPACING_M / (2 * np.pi)
        first, way = TURN_RADIUS_M / core_m, 2 * self.speed_m_s * time_s[:, None] / core_m
        turned = way / (first + np.sqrt(first**2 + way))
        moved = (1 - 1j * (first + turned)) * np.expm1(1j * turned) - 1j * turned
        return core_m * self.heading * moved


def with_height(position_m: np.ndarray, height_m: float) -> np.ndarray:
    """[..., xyz] from horizontal positions [...]."""
    return np.stack([position_m.real, position_m.imag, np.full(position_m.shape, height_m)], -1)


def hexagonal_sites(count: int) -> np.ndarray:
    """The first `count` points of a unit hexagonal grid, ring by ring from the centre."""
    sites, ring = [0j], 0
    while len(sites) < count:
        ring += 1
        for side in range(6):
            sites += [_SIXTH_TURN**side * (ring + step * _SIXTH_TURN**2) for step in range(ring)]
    return np.array(sites[:count])


def sector_sites(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The sites and bearings of the sectors nearest to a point at which three of them meet."""
    sites = np.repeat(hexagonal_sites(61), 3)
    bearings = np.radians(np.resize([30, 150, 270], len(sites)))
    corner = np.exp(1j * np.pi / 6) / np.sqrt(3)
    distance = abs(sites + np.exp(1j * bearings) / 3 - corner).round(6)
    nearest = distance.argsort(kind="stable")[:count]
    return sites[nearest], bearings[nearest]


def wrap_shifts(cells: int) -> np.ndarray:
    """Zero and the six shifts by which a unit grid of full rings tiles the plane."""
    rings = FULL_RINGS[cells]
    return np.append(0, (rings + 1 + rings * _SIXTH_TURN) * _SIXTH_TURN ** np.arange(6))


def draw_geometry(scenario: Scenario, rng: np.random.Generator) -> Geometry:
    """Users listed cell by cell, uniform over the disc of half the site distance.

    A sector has the third of that disc that it faces.
    """
    spacing_m, _, nearest_m = scenario.deployment
    sites, facing = hexagonal_sites(scenario.cells), np.zeros(scenario.cells)
    if scenario.sectors:
        sites, facing = sector_sites(scenario.cells)
    site_m = spacing_m * sites
    serving = np.repeat(np.arange(scenario.cells), scenario.users)
    radius_m = np.sqrt(rng.uniform(nearest_m**2, (spacing_m / 2) ** 2, len(serving)))
    bearing, heading = np.exp(2j * np.pi * rng.random((2, len(serving))))
    if scenario.sectors:
        bearing = np.exp(1j * (facing[serving] + np.angle(bearing) / 3))
    start_m = site_m[serving] + radius_m * bearing
    shifts_m = spacing_m * wrap_shifts(scenario.cells) if scenario.wrap_around else np.zeros(1)
    copies_m = site_m[:, None] + shifts_m
    nearest = abs(copies_m[:, :, None] - start_m).argmin(1)
    return Geometry(
        site_m=site_m,
        bearing=facing,
        apparent_site_m=np.take_along_axis(copies_m, nearest, 1),
        start_m=start_m,
        heading=heading,
        indoor=rng.random(len(serving)) < scenario.indoor,
        serving=serving,
        speed_m_s=scenario.speed_kmh / 3.6,
    )
