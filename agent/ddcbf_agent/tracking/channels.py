"""What tracking hands to the decision."""

from dataclasses import dataclass

import numpy as np

from ddcbf_agent.protocol.request import Request, Roster
from ddcbf_agent.protocol.sounding import Sounding
from ddcbf_agent.support.units import channel_scale
from ddcbf_agent.tracking.forecast import Forecast, Uncertainty

# Noise more than 130 dB below all channels together is raised to that level: it changes no rate
# that a radio can reach, and keeps the solves regular in double precision.
_MAX_SCALED_NORM = 10 ** (130 / 20)


@dataclass(slots=True)
class Channels:
    """The station's best estimate at transmission; times `scale`, it has unit power and noise."""

    roster: Roster
    h: np.ndarray  # [subband, user, port, antenna]; ports that a user lacks are zero
    scale: float
    ports: np.ndarray | None = None  # [user], unless all have one
    uncertainty: Uncertainty | None = None

    @classmethod
    def as_sent(cls, request: Request) -> "Channels":
        assert request.csi is not None
        return cls(request.roster, request.csi[:, :, None], _scale(request, request.csi_norm))

    @classmethod
    def estimated(
        cls, request: Request, roster: Roster, forecast: Forecast, sounding: Sounding | None = None
    ) -> "Channels":
        h, uncertainty = forecast.channels(sounding), forecast.uncertainty
        energy = np.vdot(h, h).real + (uncertainty.variance.sum() if uncertainty else 0)
        return cls(roster, h, _scale(request, energy**0.5), forecast.ports, uncertainty)

    @property
    def error(self) -> np.ndarray | None:
        """[user]: the error's variance per antenna, already scaled."""
        return self.uncertainty.variance.mean(1) * self.scale**2 if self.uncertainty else None


def _scale(request: Request, norm: float) -> float:
    scale = channel_scale(request.power_dbm, request.noise_dbm)
    return min(scale, _MAX_SCALED_NORM / (norm + 1e-100))
