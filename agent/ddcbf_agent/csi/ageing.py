"""Estimates how wrong a measurement has become, for CSI that is used without a tracker.

Let rho be a channel's correlation from one measurement to the next, and n the share of noise in a
measurement. Jakes's correlation falls with the square of a short lag. So after `lag` periods, the
share of the channel that the measurement shows is about

    (1 - n) rho^(2 lag^2).
"""

import numpy as np

_USUAL_CORRELATION = 0.98  # rho^2 until it is measured: between a walking and a still user
_LONGEST_LAG = 1.5  # periods; later, the directions of the paths hold the correlation up
_LEAST_LAG = 0.7  # where the radio states no noise, which then looks like a change


def correlation(pairs: np.ndarray) -> np.ndarray:
    """Returns the squared correlation [user] within `pairs` [user, row, 2, antenna].

    It does not depend on the phase of any row.
    """
    gram = abs(pairs @ pairs.conj().mT)
    whole = (gram[..., 0, 0] * gram[..., 1, 1]).sum(1)
    return np.asarray((gram[..., 0, 1] ** 2).sum(1) / (whole + 1e-300))


def known_share(noise_share: float | None, measured: float | None, age: int, period: int) -> float:
    """Returns the share of a channel that a measurement of that `age` shows.

    `measured` is the `correlation` of two measurements that were `period` slots apart. It is None
    after a user's first one, and `noise_share` is None if the radio has not said.
    """
    clean, lag = 1 - (noise_share or 0), min(abs(age) / max(period, 1), _LONGEST_LAG)
    if noise_share is None and lag:
        lag = max(lag, _LEAST_LAG)
    kept = _USUAL_CORRELATION if measured is None else min(max(measured / clean**2, 0.01), 1)
    return float(clean * kept ** (lag**2))
