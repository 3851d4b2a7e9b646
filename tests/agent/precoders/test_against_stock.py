"""One station, on channels of many kinds, beside the best zero-forcing; and its feedback loop."""

import itertools

import numpy as np
import pytest
from helpers import as_sounded, gaussian, layer_rates, nr_curve, ray_channels

from ddcbf_agent import Actor, RequestError, Station

ACTOR = Actor()


def lone(**keywords):
    return Station(0, ACTOR, power_dbm=30, noise_dbm=30, rate_model="nr-256qam", **keywords)


def zero_forcing(csi, count, loading):
    """For the first `count` of csi [user, 1, antenna, subband]."""
    h = csi[:count, 0].transpose(2, 0, 1)
    w = np.linalg.solve(h @ h.conj().mT + count * loading * np.eye(count), h).conj()
    return w / np.linalg.norm(w, axis=-1, keepdims=True) / count**0.5


def rayleigh(seed, memory, *shape):
    h = gaussian(seed, *shape)
    for t in range(1, len(h)):
        h[t] = memory * h[t - 1] + (1 - memory**2) ** 0.5 * h[t]
    return h


@pytest.mark.parametrize("seed", range(24))
def test_it_is_never_much_worse_than_stock_and_always_serves_somebody(seed):
    rng = np.random.default_rng(seed)
    users, antennas, snr_db = rng.choice([1, 3, 8]), rng.choice([2, 8, 24]), rng.uniform(-5, 30)
    if seed % 2:
        h = rayleigh(seed, rng.choice([0, 0.3, 0.7, 0.95]), 91, users, 1, antennas, 6)
    else:
        doppler, rays = rng.choice([0, 0.1, 0.4, 3]), rng.choice([2, 8, 40])
        h = ray_channels(seed, 91, users, 1, 6, antennas, doppler, rays)
    h = h * 10 ** (snr_db / 20)
    sounding_db = rng.choice([0, 10, 30])
    sent, station, rates = as_sounded(h, seed, sounding_db - snr_db, gain_db=0), lone(), []
    for t in range(90):
        station.sound(
            4 * t, sent[t], range(users), snr_db=[sounding_db if seed % 3 else None] * users
        )
        decision, _ = station.decide(4 * t + 4, serve=range(users))
        assert decision.source == "actor" and decision.w.any()
        if t >= 20:
            ways = [(decision.w, decision.layers)]
            for count, loading in itertools.product({1, (users + 1) // 2, users}, [1, 30, 1000]):
                ways.append((zero_forcing(sent[t], count, loading), np.arange(users) < count))
            rates.append(
                [
                    layer_rates(h[None, t + 1], [w], [np.array(n, int)], nr_curve).sum()
                    for w, n in ways
                ]
            )
    ours, *stock = np.mean(rates, 0)
    assert ours > 0.92 * max(stock)


def test_a_lone_station_does_not_protect_users_that_nobody_serves():
    csi, decisions = 10 * gaussian(0, 30, 1, 16, 2), []
    for heard in (2, 30):
        (station := lone()).sound(0, csi[:heard], range(heard))
        decisions.append(station.decide(0, serve=[0, 1])[0])
    np.testing.assert_allclose(decisions[1].w, decisions[0].w, atol=1e-6)
    assert min(decisions[1].sinr_db) > 24


def with_feedback(report, outside_db=0.0, error=0.0, delay=1, gain=40, **keywords):
    """The rate and the forecast's bias at the end, and the station. `report` distorts the truth."""
    h = gain * ray_channels(5, 160, 5, 1, 2, 16, 0.002)
    down = h * (1 + error * gaussian(1, 16, 1)) * 10 ** (-outside_db / 20)
    station, truths, results = lone(**keywords), [], []
    for t, sent in enumerate(as_sounded(h, 2, 0)):
        station.sound(t, sent, range(5), snr_db=[32] * 5)
        decision, _ = station.decide(t + 1, serve=range(5))
        rates = layer_rates(down[None, t], [decision.w], [decision.layers], nr_curve)
        truths.append(10 * np.log10(1.45 * np.expm1(rates / 0.913 * np.log(2)) + 1e-9))
        if report and t >= delay:
            station.feedback(t + 2 - delay, range(5), report(truths[-delay]))
        results.append([rates.sum(), np.nanmean(np.array(decision.sinr_db, float) - truths[-1])])
    return *np.mean(results[-20:], 0), station.responder.scheduler.feedback


def noisy(seed=0):
    rng = np.random.default_rng(seed)
    return lambda sinr_db: sinr_db + rng.normal(0, 2, 5)


@pytest.mark.parametrize("delay", [1, 30])
def test_feedback_teaches_the_interference_from_outside(delay):
    _, blind_db, _ = with_feedback(None, 20)
    _, bias_db, _ = with_feedback(noisy(), 20, delay=delay)
    assert blind_db > 8 and abs(bias_db) < 2  # the reports' own accuracy
    # Users as strong as those could be meeting a reciprocity error instead. Weaker ones could not.
    *_, learnt = with_feedback(noisy(), 12, delay=delay, gain=4)
    assert learnt.median_noise_db == pytest.approx(12, abs=3)


def test_a_reciprocity_error_is_learnt_or_told():
    blind, *_ = with_feedback(None, error=0.1)
    told, bias_db, _ = with_feedback(None, error=0.1, calibration_error_db=-20)
    taught, _, learnt = with_feedback(noisy(), error=0.1)
    assert min(told, taught) > 1.03 * blind and abs(bias_db) < 2
    drawn_db = 10 * np.log10(np.mean(abs(0.1 * gaussian(1, 16, 1)) ** 2))  # of these 16 antennas
    assert learnt.calibration_error_db == pytest.approx(drawn_db, abs=4)


@pytest.mark.parametrize("kind", ["noisy", "random", "impossible"])
def test_bad_feedback_does_no_harm(kind):
    rng = np.random.default_rng(0)
    reports = {"noisy": noisy(), "random": lambda _: rng.uniform(-60, 90, 5)}
    reports["impossible"] = lambda _: [-999, 999, 255, -128, 127]
    assert with_feedback(reports[kind])[0] > 0.96 * with_feedback(None)[0]


def test_feedback_for_an_unknown_slot_or_user_is_ignored_and_a_bad_one_is_refused():
    (station := lone()).sound(0, 9 * gaussian(0, 1, 1, 4, 1), [7])
    for slot in range(70):
        station.decide(slot, serve=[7])
    station.feedback(3, [7], [-5])
    station.feedback(69, [8], [-5])
    assert station.responder.scheduler.feedback.median_noise_db is None
    for sinr_db in ([1, 2], [np.nan], None):
        with pytest.raises(RequestError, match="sinr_db"):
            station.feedback(69, [7], sinr_db)
