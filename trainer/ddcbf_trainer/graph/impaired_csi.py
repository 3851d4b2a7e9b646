"""What stations believe when their CSI is old and noisy, for whole episodes at once.

It uses the agent's link models and filters. An agent refits them every few slots; here they are
fitted once, at the episode's start, which makes training several times faster.
"""

import numpy as np

from ddcbf_agent.tracking.link_model import BROAD_SPECTRUM, MAX_SPAN, fit_links, wiener_filter
from ddcbf_agent.tracking.predictor import DEPTH
from ddcbf_simulator.radio.conditions import Conditions, measure


def lead_in(conditions: Conditions, spare_slots: int, rng: np.random.Generator) -> int:
    """How many slots to read before an episode. Some histories are short, as a new user's is."""
    if conditions.exact_csi:
        return 0
    samples = DEPTH - 4 if rng.random() < 0.8 else int(rng.integers(1, DEPTH))
    samples = min(samples, (spare_slots - conditions.csi_age) // conditions.csi_period)
    return conditions.csi_age + max(1, samples) * conditions.csi_period


def estimate(
    h: np.ndarray, first_slot: int, conditions: Conditions, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The estimates of `h` [slot, ..., antenna] from `first_slot` on, and their error variances."""
    period = conditions.csi_period
    measured = measure(h[::period], conditions, rng)
    samples = measured.reshape(len(measured), -1, 1, h.shape[-1]).swapaxes(0, 1).astype(complex)
    count = conditions.measured_slot(first_slot) // period + 1
    seen, past = np.ones((len(samples), count), bool), np.arange(1 - count, 1)
    # The models never see the sample that they are first applied to, as in an agent.
    models = fit_links(
        samples[:, : count - 1], seen[:, 1:], past[1:], conditions.error_variance, BROAD_SPECTRUM
    )
    directions, filters, estimates, errors = models.to_directions(samples), {}, [], []
    for slot in range(first_slot, len(h)):
        newest = conditions.measured_slot(slot) // period
        if (age := slot - newest * period) not in filters:
            filters[age] = wiener_filter(models, seen, past - min(age / period, MAX_SPAN))
        taps, error = filters[age]
        estimates.append((directions[:, newest + 1 - count : newest + 1, 0] * taps).sum(1))
        errors.append(error)
    shape = (len(estimates), *h.shape[1:])
    csi = models.to_antennas(np.stack(estimates, 1)).swapaxes(0, 1)
    return csi.reshape(shape), np.reshape(errors, shape[:-1])
