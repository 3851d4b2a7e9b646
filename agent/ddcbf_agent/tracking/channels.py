"""What tracking hands to the decision."""

from dataclasses import dataclass

import numpy as np

from ddcbf_agent.protocol.request import Request
from ddcbf_agent.support.units import channel_scale

# Noise more than 130 dB below all channels together is raised to that level: it changes no rate
# that a radio can reach, and keeps the solves regular in double precision.
_MAX_SCALED_NORM = 10 ** (130 / 20)


@dataclass(slots=True)
class Channels:
    """The station's best estimate at transmission; times `scale`, it has unit power and noise."""

    h: np.ndarray  # [subband, user, antenna], complex128
    scale: float
    error: np.ndarray | None = None  # [user]: the variance per antenna, already scaled


def scale_of(request: Request, norm: float) -> float:
    """For channels whose entries together have this norm."""
    scale = channel_scale(request.power_dbm, request.noise_dbm)
    return min(scale, _MAX_SCALED_NORM / (norm + 1e-100))
