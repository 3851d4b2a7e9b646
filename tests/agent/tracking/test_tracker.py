import numpy as np
import pytest
from helpers import as_sounded, gaussian, ray_channels

from ddcbf_agent.protocol.sounding import Sounding
from ddcbf_agent.support import limits
from ddcbf_agent.tracking import tracker
from ddcbf_agent.tracking.link import DEPTH, forecast
from ddcbf_agent.tracking.tracker import Tracker


def sounding(time, csi, users=None, snr_db=30):
    users = list(range(len(csi))) if users is None else list(users)
    return Sounding.of(time, time, users, csi, 10 ** (-snr_db / 10))


def missed(guess, h):
    """The share of h [user, port, antenna, subband] that no gain and delay of `guess` explains."""
    overlap = abs(np.fft.fft((guess.conj() * h).sum((1, 2)), 4096)).max(1) ** 2
    energy = [(abs(x) ** 2).sum((1, 2, 3)) for x in (guess, h)]
    return (1 - overlap / (energy[0] * energy[1] + 1e-300)).mean()


def predicted(links, time, h, fresh=None):
    each = [links.links[user] for user in range(len(h))]
    guess, error = forecast(each, h.shape[:1:-1], time, 1.0, links.threads, fresh)
    return guess.transpose(1, 2, 3, 0), error.variance.mean()


def track(h, sent, times, ahead, snr_db=30):
    """What the prediction and the latest sample miss at the end, and the claimed error."""
    links, results = Tracker(), []
    for time in times:
        links.add(sounding(time, sent[time], snr_db=snr_db))
        if time in times[-6:]:
            guess, claimed = predicted(links, time + ahead, h[0])
            results.append(
                [missed(guess, h[time + ahead]), missed(sent[time], h[time + ahead]), claimed]
            )
    return np.mean(results, 0)


@pytest.mark.parametrize(
    ("size", "times", "ahead"),
    [
        ({}, range(0, 120, 4), 4),
        ({"antennas": 7}, range(0, 120, 4), 4),
        ({"ports": 2, "subbands": 8}, range(0, 120, 4), 3),
        ({"ports": 2, "subbands": 70, "users": 2}, range(0, 120, 4), 4),
        ({}, [t for t in range(0, 120, 4) if t % 28 != 8], 4),
        ({}, np.cumsum([3, 4, 5] * 10).tolist(), 4),
    ],
)
def test_prediction_removes_most_of_the_error_with_no_common_phase(size, times, ahead):
    h = ray_channels(1, 130, doppler=0.15 / 4, **size)
    error, latest, claimed = track(h, as_sounded(h, 2), times, ahead)
    assert error < latest / 5
    assert claimed / 8 < error < claimed * 8


def test_coherent_csi_is_recognised_and_loses_nothing_to_calibration():
    h = ray_channels(3, 40, doppler=0.3, users=6)
    coherent, *_ = track(h, h + gaussian(0, *h.shape) * 10**-1.5, range(30), 1)
    assert coherent < 0.02  # this is too fast to calibrate


@pytest.mark.parametrize("speed", [0, 0.05, 0.3, 0.6, 2.3])
@pytest.mark.parametrize(("snr_db", "said_db"), [(0, 0), (30, 30), (10, 60)])
def test_it_is_never_materially_worse_than_the_latest_sample(speed, snr_db, said_db):
    h = ray_channels(4, 64, users=6, subbands=2, doppler=speed / 2)
    for ahead in (1, 2):
        error, latest, _ = track(h, as_sounded(h, 5, snr_db), range(0, 60, 2), ahead, said_db)
        assert error < 1.1 * latest


def test_a_link_that_changes_abruptly_is_followed_at_once():
    h = np.concatenate([ray_channels(6, 20, doppler=0.01), ray_channels(7, 9, doppler=0.01)])
    links = Tracker()
    for time, sent in enumerate(as_sounded(h, 8)[:21]):
        links.add(sounding(time, sent))
    assert missed(predicted(links, 21, h[0])[0], h[21]) < 0.02


def test_a_requests_own_csi_counts_almost_as_if_it_had_been_stored():
    h, links = ray_channels(9, 26, users=16), Tracker()
    sent = as_sounded(h, 9, gain_db=1)
    for time in range(24):
        links.add(sounding(time, sent[time]))
    newest = sounding(24, sent[24])
    quick = predicted(links, 25, h[0], newest)[0]
    links.add(newest)
    assert (
        missed(quick, h[25])
        < 2 * missed(predicted(links, 25, h[0])[0], h[25])
        < missed(sent[24], h[25]) / 3
    )


def test_a_coherent_radio_whose_phase_slips_once_is_still_predicted():
    h, links = ray_channels(2, 32, doppler=0.05), Tracker()
    sent = h + gaussian(0, *h.shape) * 10**-1.5
    for time in range(30):
        links.add(sounding(time, sent[time]))
    assert any(link.state.coherent for link in links.links.values())
    slipped = predicted(links, 31, h[0], sounding(30, 1j * sent[30]))[0]
    assert missed(slipped, h[31]) < missed(sent[30], h[31]) / 5


def test_one_sounding_with_a_wild_slot_number_does_not_blind_the_tracker():
    h, links = ray_channels(1, 14, doppler=0), Tracker()
    for time in [0, 1, 2, 3, 10**6, *range(4, 12)]:
        links.add(sounding(time, h[0]))
    assert links.links[0].state.newest == 11


def test_memory_is_bounded_however_ids_come_and_go(monkeypatch):
    monkeypatch.setattr(limits, "MAX_TRACKED_USERS", 30)
    monkeypatch.setattr(tracker, "_HISTORY_ENTRIES", 4 * 30 * 5)
    links = Tracker()
    for time in range(2 * DEPTH):
        links.add(
            sounding(time, gaussian(time, 4, 1, 4, 1), [0, *range(100 + 3 * time, 103 + 3 * time)])
        )
    assert len(links.links) == 30
    assert (links.links[0].state.count, links.links[0].state.newest) == (4, 2 * DEPTH - 1)


@pytest.mark.parametrize(("slot_ms", "requests"), [(None, 401), (0.5, 41)])
def test_a_user_that_is_no_longer_sounded_is_forgotten(slot_ms, requests):
    links = Tracker(slot_ms)
    links.add(sounding(0, gaussian(0, 1, 1, 4, 1)))
    for count in range(1, requests + 1):
        assert links.links
        links.after_request(100 * count)
    assert not links.links
