"""What tracking hands to the decision."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ddcbf_agent.beams.native import Threads
from ddcbf_agent.protocol.request import Request, Roster
from ddcbf_agent.protocol.sounding import Sounding
from ddcbf_agent.support.units import channel_scale
from ddcbf_agent.tracking.link import Link, Uncertainty, forecast

# Noise more than 130 dB below all channels together is raised to that level: it changes no rate
# that a radio can reach, and keeps the solves regular in double precision.
_MAX_SCALED_NORM = 10 ** (130 / 20)


@dataclass
class Channels:
    """The station's best estimate at transmission; times `scale`, it has unit power and noise."""

    roster: Roster
    h: np.ndarray  # [subband, user, port, antenna]; ports that a user lacks are zero
    scale: float
    ports: np.ndarray | None = None  # [user], unless all have one
    uncertainty: Uncertainty | None = None  # already at unit power and noise

    @classmethod
    def as_sent(cls, request: Request) -> "Channels":
        assert request.csi is not None
        return cls(request.roster, request.csi[:, :, None], _scale(request, request.csi_norm))

    @classmethod
    def estimated(
        cls,
        request: Request,
        roster: Roster,
        links: Sequence[Link | None],
        shape: tuple[int, int],
        threads: Threads,
        fresh: Sounding | None = None,
    ) -> "Channels":
        """The arguments are those of `forecast`."""
        energy = sum(link.state.level * link.entries for link in links if link)
        scale = _scale(request, max(energy**0.5, request.csi_norm))
        h, uncertainty = forecast(
            links, shape, request.time, scale, threads, fresh, request.fits_layers
        )
        ports = np.array([link.shape[0] if link else 1 for link in links], np.intp)
        return cls(roster, h, 1.0, ports, uncertainty)

    @functools.cached_property
    def error(self) -> np.ndarray | None:
        """[user]: the error's variance per antenna."""
        return self.uncertainty.variance.mean(1, dtype=float) if self.uncertainty else None

    @property
    def scaled(self) -> np.ndarray:
        """`h` at unit power and noise."""
        return self.h if self.scale == 1 else self.h * self.scale


def _scale(request: Request, norm: float) -> float:
    scale = channel_scale(request.power_dbm, request.noise_dbm)
    return min(scale, _MAX_SCALED_NORM / (norm + 1e-100))
