"""Powers, and the scaling that every algorithm works in."""

POWER_DBM = 38.0
NOISE_DBM = -101.0
DBM_RANGE = (-250.0, 150.0)


def watts(power_dbm: float) -> float:
    return float(10 ** (power_dbm / 10 - 3))


def channel_scale(power_dbm: float, noise_dbm: float) -> float:
    """The amplitude factor that brings a channel to unit transmit power and unit noise."""
    return float(10 ** ((power_dbm - noise_dbm) / 20))
