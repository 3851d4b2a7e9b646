import numpy as np
import pytest
from helpers import as_sounded, gaussian, ray_channels

from ddcbf_agent import Actor
from ddcbf_agent.csi import tracker
from ddcbf_agent.csi.directory import Directory
from ddcbf_agent.csi.tracker import Tracker
from ddcbf_agent.csi.tracking import compiled
from ddcbf_agent.csi.tracking.model import DEPTH
from ddcbf_agent.protocol.clock import Clock
from ddcbf_agent.protocol.sounding import Shape, Sounding
from ddcbf_agent.support import limits


def sounding(time, csi, users=None, snr_db=30, whole=None, **part):
    """With `snr_db` None, the tracker is to find it."""
    users = list(range(len(csi))) if users is None else list(users)
    said = {"snr_db": [None] * len(csi)} if snr_db is None else {"error": 10 ** (-snr_db / 10)}
    return Sounding(time, time, users, csi, Shape(*(whole or csi.shape[1:])), **said, **part)


def add(links, *news):
    links.refit(links.take(news))


def link_of(links, user=0):
    (link,) = links.users[user].links.values()
    return link


def missed(guess, h):
    """The share of h [user, port, antenna, subband] that `guess` misses, at any gain and delay."""
    overlap = abs(np.fft.fft((guess.conj() * h).sum(2), 4096)).sum(1).max(1) ** 2
    energy = [(abs(x) ** 2).sum((1, 2, 3)) for x in (guess, h)]
    return (1 - overlap / (energy[0] * energy[1] + 1e-300)).mean()


def predicted(links, time, h):
    channels = links.channels([], links.forecasts(range(len(h)), time), len(h), h.shape[2:], 1.0)
    return channels.h, channels.covariance.diagonal(0, 1, 2).mean()


def track(h, sent, times, ahead, snr_db=30):
    """What the prediction and the latest sample miss at the end, and the claimed error."""
    links, results = Tracker(), []
    for time in times:
        add(links, sounding(time, sent[time], snr_db=snr_db))
        if time in times[-6:]:
            guess, predicted_nmse = predicted(links, time + ahead, h[0])
            results.append(
                [
                    missed(guess, h[time + ahead]),
                    missed(sent[time], h[time + ahead]),
                    predicted_nmse,
                ]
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
    error, latest, predicted_nmse = track(h, as_sounded(h, 2), times, ahead)
    assert error < latest / 5
    assert predicted_nmse / 8 < error < predicted_nmse * 8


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
        add(links, sounding(time, sent))
    assert missed(predicted(links, 21, h[0])[0], h[21]) < 0.02


def test_a_sample_counts_almost_fully_before_the_refit():
    h, links = ray_channels(9, 26, users=16), Tracker()
    sent = as_sounded(h, 9, gain_db=1)
    for time in range(24):
        add(links, sounding(time, sent[time]))
    taken = links.take([sounding(24, sent[24])])
    quick = predicted(links, 25, h[0])[0]
    links.refit(taken)
    assert (
        missed(quick, h[25])
        < 2 * missed(predicted(links, 25, h[0])[0], h[25])
        < missed(sent[24], h[25]) / 3
    )


def test_a_coherent_radio_whose_phase_slips_once_is_still_predicted():
    h, links = ray_channels(2, 32, doppler=0.05), Tracker()
    sent = h + gaussian(0, *h.shape) * 10**-1.5
    for time in range(30):
        add(links, sounding(time, sent[time]))
    assert any(link_of(links, user).state.coherent for user in range(4))
    links.take([sounding(30, 1j * sent[30])])
    slipped = predicted(links, 31, h[0])[0]
    assert missed(slipped, h[31]) < missed(sent[30], h[31]) / 5


def test_one_sounding_with_a_wild_slot_number_does_not_blind_the_tracker():
    h, links = ray_channels(1, 14, doppler=0), Tracker()
    for time in [0, 1, 2, 3, 10**6, *range(4, 12)]:
        add(links, sounding(time, h[0]))
    assert link_of(links).times[-1] == 11


def test_memory_is_bounded_however_ids_come_and_go(monkeypatch):
    monkeypatch.setattr(limits, "MAX_TRACKED_USERS", 30)
    monkeypatch.setattr(tracker, "_HISTORY_ENTRIES", 4 * 33 * 5)
    links, directory = Tracker(), Directory(Clock())
    for time in range(2 * DEPTH):
        users = [0, *range(100 + 3 * time, 103 + 3 * time)]
        add(links, *directory.add(sounding(time, gaussian(time, 4, 1, 4, 1), users)))
    assert len(links.users) == 30
    assert (len(link_of(links).times), link_of(links).times[-1]) == (4, 2 * DEPTH - 1)


@pytest.mark.parametrize(("slot_ms", "requests"), [(None, 401), (0.5, 401), (0.02, 1001)])
def test_a_user_that_is_no_longer_sounded_is_forgotten(slot_ms, requests):
    links, directory = Tracker(), Directory(Clock(slot_ms))
    add(links, *directory.add(sounding(0, gaussian(0, 1, 1, 4, 1))))
    for count in range(1, requests + 1):
        assert links.users
        add(links, *directory.after_request(100 * count, True))
    assert not links.users


@pytest.mark.parametrize("snr_db", [-5, 10, 25])
def test_it_finds_the_noise_and_each_ports_phase_and_loses_little(snr_db):
    h = ray_channels(1, 130, ports=2, subbands=16, doppler=0.1 / 4)
    sent, times = as_sounded(h, 2, snr_db), range(0, 120, 4)
    loose = sent * np.exp(2j * np.pi * np.random.default_rng(0).random((130, 4, 2, 1, 1)))
    assert track(h, loose, times, 3, None)[0] < 1.4 * track(h, sent, times, 3, snr_db)[0]
    links = Tracker()
    for time in times:
        add(links, sounding(time, loose[time], snr_db=None))
    found_db = np.mean([-10 * np.log10(link_of(links, user).noise) for user in range(4)])
    assert found_db == pytest.approx(snr_db, abs=2)


def test_parts_of_the_ports_and_of_the_band_are_tracked_and_the_rest_stays_zero():
    h, links = ray_channels(2, 130, ports=2, subbands=12, doppler=0.1 / 4), Tracker()
    sent = as_sounded(h, 3)
    for time in range(120):
        port, first = time % 2, time // 2 % 2 * 4
        part = sent[time, :, port : port + 1, :, first : first + 4]
        add(links, sounding(time, part, whole=(2, 16, 12), first_port=port, first_subband=first))
    guess, _ = predicted(links, 122, h[0])
    assert not guess[..., 8:].any()
    for port, first in np.ndindex(2, 2):
        part = np.s_[:, port : port + 1, :, 4 * first : 4 * first + 4]
        assert missed(guess[part], h[122][part]) < 0.05


@pytest.mark.parametrize("said", [True, False])
def test_links_under_the_noise_stay_finite_for_a_long_time(said):
    h, links = ray_channels(3, 700, 3, 2, 4, doppler=0.2), Tracker()
    h *= 10 ** (np.array([-9, -14, -25]) / 20)[:, None, None, None]
    for time, sent in enumerate(as_sounded(h, 4, 0)):
        add(links, sounding(time, sent, snr_db=0 if said else None))
        guess, predicted_nmse = predicted(links, time + 1, h[0])
        assert np.isfinite(guess).all() and 0 < predicted_nmse < 2
    assert links.faults == 0 and link_of(links).samples > 600


def test_a_fault_in_one_link_costs_only_its_own_history():
    h, links = ray_channels(1, 14, doppler=0), Tracker()
    for time in range(12):
        add(links, sounding(time, h[time]))
        if time == 9:
            state = link_of(links, 2).state
            state.history[:] = state.tracked_history[:] = np.nan
            compiled.run([link_of(links, 2).refitting()])
            assert np.isfinite(predicted(links, 10, h[0])[0]).all()
    assert [link_of(links, user).samples for user in range(4)] == [12, 12, 2, 12]
    assert links.faults == 1


def test_without_an_snr_rich_scattering_is_not_taken_for_noise():
    rng = np.random.default_rng(0)
    turns = 0.15 * np.cos(rng.uniform(0, 7, 100)) * np.arange(61).reshape(-1, 1, 1, 1, 1, 1)
    h = (gaussian(0, 4, 1, 8, 1, 100) * np.exp(2j * np.pi * turns)).sum(-1) / 10
    sent = h + gaussian(1, *h.shape) / 10**1.5
    told, found = (track(h, sent, range(60), 1, snr_db)[0] for snr_db in (30, None))
    assert found < 1.3 * told < 0.05


def test_a_coherent_radio_is_taken_at_its_word_even_where_its_links_fade():
    h, links = ray_channels(4, 41, users=12, doppler=0.15), Tracker()
    for time in range(40):
        add(links, sounding(time, h[time], snr_db=100))
    assert all(link_of(links, user).state.coherent for user in range(12))
    assert missed(predicted(links, 40, h[0])[0], h[40]) < 1e-4


def test_samples_weaker_than_their_stated_noise_never_get_a_negative_error():
    links = Tracker()
    for time in range(30):
        add(links, sounding(time, 0.9 * gaussian(time, 8, 1, 4, 4), snr_db=0))
        assert all(each.error > 0 for each in links.forecasts(range(8), time + 1))


def test_statistical_users_take_turns_so_that_no_sounding_costs_much():
    h, links, taken = ray_channels(0, 17, users=8), Tracker(), []
    for time, csi in enumerate(h):
        item = sounding(time, csi, statistical=tuple(range(8)))
        taken.append(len(links.take([item], statistical_every=4)))
    assert taken == [8] + [2] * 16
    assert [link_of(links, user).samples for user in range(8)] == [5] * 8


def test_a_link_keeps_its_correction_for_four_fits(monkeypatch):
    h = ray_channels(0, 96, users=1, subbands=4, antennas=64, doppler=0.3)
    links, ran = Tracker(predictor := Actor().predictor), []
    for time, sent in enumerate(as_sounded(h, 1, 0)):
        if time == 32:
            infer = predictor.infer
            monkeypatch.setattr(predictor, "infer", lambda *x, f=infer: ran.append(1) or f(*x))
        links.refit(links.take([sounding(time, sent, snr_db=0)]), every=4)
        assert time < 32 or link_of(links).state.correction.any()
    assert len(ran) == 4


def test_the_compact_history_stays_that_of_the_tracked_coefficients():
    h = ray_channels(0, 150, users=1, ports=2, subbands=24, antennas=64)
    links, rng, seen = Tracker(), np.random.default_rng(0), set()
    for step, sent in enumerate(as_sounded(h, 1, 5)):
        time = max(0, step - int(rng.choice([0, 0, 0, 1, 3])))  # some come late, or twice
        links.refit(links.take([sounding(time, sent, snr_db=5)]), every=4)
        if step == 100:
            link_of(links).keep(8)
        state = link_of(links).state
        places, tracked = state.places[: state.count], state.tracked[: state.tracked_count]
        compact = state.tracked_history[places, :, : len(tracked)]
        np.testing.assert_array_equal(compact, state.history[places][..., tracked])
        seen.add(tracked.tobytes())
    assert len(seen) > 20
