import numpy as np
import pytest
from helpers import gaussian

from ddcbf_agent.protocol.request import parse_request, slot_fields
from ddcbf_agent.tracking.link_model import BINS, LinkModels, wiener_filter
from ddcbf_agent.tracking.predictor import DEPTH, Predictor


def rays(slots, doppler=0.12, antennas=16, seed=0):
    """[slot, user, antenna]: five plane waves a user on a line array, 30 dB over the noise."""
    rng = np.random.default_rng(seed)
    turns = rng.uniform(-doppler, doppler, (6, 1, 5)) * np.arange(slots)[:, None, None, None]
    turns = turns + rng.uniform(-0.5, 0.5, (6, 1, 5)) * np.arange(antennas)[:, None]
    return (gaussian(seed, 6, 1, 5) * np.exp(2j * np.pi * turns)).sum(-1) * np.sqrt(200)


def track(h, measured_at, users_at=lambda slot: np.arange(6)):
    """Mean squared errors of the estimate and of the old CSI, and the claimed one, at the end."""
    noisy, predictor, errors = h + gaussian(9, *h.shape), Predictor(1, h.shape[-1]), []
    for slot in range(8, len(h)):
        users, measured = users_at(slot), measured_at(slot)
        fields = slot_fields(
            slot, noisy[measured, users], users, [], csi_age=slot - measured, csi_error=1
        )
        request = parse_request(fields, 30, 30)
        estimate, claimed = predictor.estimate(request)
        predictor.observe(request)
        misses = [abs(x - h[slot, users]) ** 2 for x in (estimate[0], noisy[measured, users])]
        errors.append([*map(np.mean, misses), claimed.mean()])
    return np.mean(errors[-12:], 0)


def test_the_filter_is_the_textbook_wiener_solution():
    rng, times = np.random.default_rng(0), np.array([-7.0, -4, -3, -1])
    spectrum, gain, seen = (
        rng.random((1, BINS)) ** 8,
        np.array([[0.3, 5]]),
        np.array([[1, 0, 1, 1]], bool),
    )
    taps, error = wiener_filter(
        LinkModels(None, None, spectrum, gain, np.array([2.0])), seen, times
    )

    def correlation(lag):
        return np.exp(2j * np.pi * lag[..., None] * np.fft.fftfreq(BINS)) @ spectrum[0]

    used, left = times[seen[0]], []
    for direction, g in enumerate(gain[0]):
        wanted = (
            g
            * correlation(-used)
            @ np.linalg.inv(g * correlation(used[:, None] - used) + np.eye(3))
        )
        np.testing.assert_allclose(taps[0, :, direction], np.insert(wanted, 1, 0), atol=1e-10)
        left.append(g * (spectrum.sum() - wanted @ correlation(used)).real)
    assert error[0] == pytest.approx(2 * np.mean(left))


@pytest.mark.parametrize(
    ("doppler", "antennas", "measured_at"),
    [
        (0.12, 16, lambda slot: slot - 1),
        (0.12, 7, lambda slot: slot - 1),
        (0.12, 16, lambda slot: slot - 4),
        (0.03, 16, lambda slot: slot // 4 * 4),
        (0.03, 16, lambda slot: (slot - 2) // 3 * 3),
    ],
)
def test_prediction_removes_most_of_the_error_of_old_csi(doppler, antennas, measured_at):
    predicted, old, claimed = track(rays(90, doppler, antennas), measured_at)
    assert predicted < old / 10
    assert claimed / 8 < predicted < claimed * 8


def test_fresh_noisy_csi_is_denoised():
    predicted, old, _ = track(rays(45, 0.01), lambda slot: slot)
    assert predicted < 0.6 * old


def test_history_follows_user_ids_through_gaps_and_shuffles():
    def users_at(slot):
        return np.random.default_rng(slot).permutation(6)[:4]

    predicted, old, _ = track(rays(60), lambda slot: slot - 1, users_at)
    assert predicted < old / 10


def test_departed_users_are_evicted():
    predictor = Predictor(1, 4)
    for slot in range(1, 100):
        fields = slot_fields(slot, gaussian(slot, 2, 4), [0, slot], [], csi_age=1)
        estimate, _ = predictor.estimate(request := parse_request(fields, 30, 30))
        predictor.observe(request)
    np.testing.assert_array_equal(estimate[0, 1], request.csi[0, 1])
    assert predictor._history.shape[:2] == (10, DEPTH)
