"""Powers, and the scaling that every algorithm works in."""

import math

POWER_DBM = 38.0
NOISE_DBM = -101.0
DBM_RANGE = (-250.0, 150.0)


# Noise more than 130 dB below all channels together is raised to that level: it changes no rate
# that a radio can reach, and keeps the solves regular in double precision.
_MAX_SCALED_NORM = 10 ** (130 / 20)


def decibels(ratio: float) -> float:
    return 10 * math.log10(max(ratio, 1e-300))


def watts(power_dbm: float) -> float:
    return float(10 ** (power_dbm / 10 - 3))


def channel_scale(power_dbm: float, noise_dbm: float) -> float:
    """Returns the amplitude factor that brings a channel to unit transmit power and unit noise."""
    return float(10 ** ((power_dbm - noise_dbm) / 20))


def limited_scale(power_dbm: float, noise_dbm: float, norm: float) -> float:
    """Returns `channel_scale`, for channels of that Frobenius norm."""
    return min(channel_scale(power_dbm, noise_dbm), _MAX_SCALED_NORM / (norm + 1e-100))
