"""A station under a real scheduler and in ordinary situations, judged by textbook arithmetic."""

import functools

import numpy as np
import pytest
from helpers import as_sounded, gaussian, layer_rates, nr_curve, ray_channels, textbook_max_slnr
from numpy.testing import assert_allclose

from ddcbf_agent import Actor, RequestError, Station, UserError
from ddcbf_agent.neighbours.context import Entry
from ddcbf_agent.planner import LEAN
from ddcbf_agent.scheduling.offers import Offers

ACTOR = Actor()


def station_with(h=None, planner=True, **keywords):
    """Its power and noise are one, and it has exact soundings of `h`."""
    station = Station(0, ACTOR, **{"power_dbm": 30, "noise_dbm": 30, "slot_ms": 0.5} | keywords)
    if not planner:
        station.planner.plan = lambda problem: None
    if h is not None:
        station.sound(0, h, range(len(h)), snr_db=[100] * len(h))
    return station


def on_exact_csi(station, h, slot, **request):
    station.sound(slot, h, range(len(h)), snr_db=[100] * len(h))
    return station.decide(slot, **request)


def rates(h, decision, curve=lambda sinr: np.log2(1 + sinr)):
    return layer_rates(h[None], [decision.w], [decision.layers], curve)


def shortfall_db(h, decision):
    """By how much each forecast was too high."""
    true = 2 ** (rates(h, decision) / np.maximum(decision.layers, 1)) - 1
    return np.array(decision.sinr_db, float) - 10 * np.log10(true + 1e-30)


def rzf_rates(h, known):
    """For one-port users, at equal power."""
    w = [textbook_max_slnr(known[:, 0, :, b], range(len(h)), 1, 1) for b in range(h.shape[3])]
    return layer_rates(h[None], [w], [[1] * len(h)])


@pytest.mark.parametrize(
    ("offered", "presence"),
    [
        (lambda n: range(4), [1, 1, 1, 1]),
        (lambda n: [n % 4], [1, 0, 0, 0]),
        (lambda n: np.flatnonzero(np.random.default_rng(n).random(4) < 0.6), [0.6] * 4),
    ],
)
def test_the_next_offer_is_foreseen_as_far_as_it_can_be(offered, presence):
    offers = Offers()
    for number in range(400):
        offers.start_round()
        offers.note(list(users := offered(number)), [1] * len(users))
    assert_allclose([offers.presence()[user] for user in range(4)], presence, atol=0.12)
    assert all(offers.presence(4)[user] > 0.9 for user in range(4))


def test_neighbours_are_asked_to_protect_the_users_whose_turn_comes_next():
    station = station_with(3 * gaussian(0, 6, 1, 8, 1))
    for turn in range(31):
        _, message = station.decide(10 * turn, serve=[2 * (turn % 3), 2 * (turn % 3) + 1])
    price = dict(zip(message.users.tolist(), message.by_port[:, 1, 0]))
    assert min(price[2], price[3]) > 10 * max(price.get(user, 0) for user in (0, 1, 4, 5))


@pytest.mark.parametrize("planner", [True, False])
def test_a_round_robin_over_128_users_serves_each_as_well_as_rzf(planner):
    station = station_with(h := 3 * gaussian(0, 128, 1, 16, 2), planner)
    for turn in range(40):
        group = [(8 * turn + n) % 128 for n in range(8)]
        station.sound(10 * turn, h[group], group, snr_db=[100] * 8)
        decision, _ = station.decide(10 * turn, serve=group)
        assert rates(h[group], decision).sum() > 0.97 * rzf_rates(h[group], h[group]).sum()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("snr_db", "doppler"), [(0, 0), (30, 0), (20, 0.05), (20, 0.3)])
def test_without_a_planner_the_beams_are_no_worse_than_a_stack_s_rzf(seed, snr_db, doppler):
    h = 10 ** (snr_db / 20) * ray_channels(seed, 25, 6, 1, 4, doppler=doppler / 2)
    sent, station, found = as_sounded(h, seed, 20 - snr_db), station_with(planner=False), []
    for turn in range(0, 24, 2):
        station.sound(10 * turn, sent[turn], range(6), snr_db=[20] * 6)
        decision, _ = station.decide(10 * turn + 10, serve=range(6))
        assert (decision.source, decision.decided_by) == ("fallback", "rzf")
        found.append([rates(h[turn + 1], decision), rzf_rates(h[turn + 1], sent[turn])])
    assert np.divide(*np.sum(found, (0, 2))) > 0.98


def test_the_floor_assembles_partial_soundings_and_ignores_a_late_one():
    h, station = 9 * gaussian(0, 2, 2, 8, 4), station_with(planner=False)
    for slot, csi in [(8, h), (7, h[::-1])]:
        for port, first in np.ndindex(2, 2):
            where = {"first_port": port, "ports": 2, "first_subband": 2 * first, "subbands": 4}
            station.sound(slot, csi[:, [port], :, 2 * first :][..., :2], [0, 1], **where)
    found, whole = (
        station.decide(8, serve=[0, 1])[0],
        station_with(h, False).decide(0, serve=[0, 1])[0],
    )
    assert found.layers == [2, 2]
    assert_allclose(rates(h, found), rates(h, whole), rtol=1e-3)


@pytest.mark.parametrize("planner", [True, False])
@pytest.mark.parametrize("band", [(0, 19), (4, 1), (10, 9)])
def test_a_group_gets_beams_and_forecasts_for_its_part_of_the_band(planner, band):
    station = station_with(h := 5 * gaussian(0, 3, 2, 16, 19), planner)
    part = h[..., band[0] : sum(band)]
    for slot in range(0, 60, 10):
        decision, _ = on_exact_csi(
            station, h, slot, serve=[0, 1, 2], band=band, layers=[1, None, None]
        )
    assert decision.layers == [1, 2, 2] and decision.w.shape == (band[1], 5, 16)
    assert (abs(decision.w) ** 2).sum((1, 2)).max() <= 1.0001
    assert abs(shortfall_db(part, decision)).max() < 0.5


def test_a_retransmission_keeps_its_layers_and_the_others_share_what_is_left():
    h = gaussian(0, 3, 2, 16, 2) * np.reshape([0.05, 9, 9], (3, 1, 1, 1))
    decision, _ = station_with(h).decide(0, serve=[0, 1, 2], layers=[2, None, None], max_layers=4)
    assert decision.layers == [2, 1, 1] and decision.w.any(-1).all()


@pytest.mark.parametrize(
    ("options", "field"),
    [
        *(({"band": band}, "band") for band in ([2, 3], [0, 0], [-1, 2], [1], 3, [0.5, 1])),
        ({"layers": [None, 3]}, "layers"),
        ({"layers": [None]}, "layers"),
        ({"layers": [None, 2], "max_layers": 1}, "layers"),
    ],
)
def test_a_bad_group_names_its_field(options, field):
    with pytest.raises(RequestError) as refused:
        station_with(gaussian(0, 2, 2, 8, 4)).decide(0, serve=[0, 1], **options)
    assert refused.value.field == field


def test_feedback_and_the_message_cover_all_groups_of_a_slot():
    h, groups = 2 * gaussian(0, 4, 1, 16, 2), ([0, 1], [2, 3])
    station, true = station_with(h), h / 10**0.5
    for slot in range(0, 400, 10):
        decided = [on_exact_csi(station, h, slot, serve=group) for group in groups]
        errors = [shortfall_db(true[it], decision) for it, (decision, _) in zip(groups, decided)]
        for group, (decision, _), error in zip(groups, decided, errors):
            station.feedback(slot, group, decision.sinr_db - error)
    assert np.abs(errors).max() < 1
    message = decided[-1][1]
    signal = [
        (abs(np.einsum("umb,bum->ub", h[it, 0], d.w)) ** 2).mean(1)
        for it, (d, _) in zip(groups, decided)
    ]
    assert message.served == [0, 1, 2, 3]
    assert_allclose(message.entries[0, :, Entry.SIGNAL], np.concatenate(signal), rtol=0.01)


def test_the_message_adds_up_the_groups_of_requests_with_csi():
    h, station = 3 * gaussian(0, 3, 8), station_with()
    (first, _), (second, message) = (station.decide(0, h, range(3), [user]) for user in (0, 1))
    leaked = abs(h[2] @ first.w[0]) ** 2 + abs(h[2] @ second.w[0]) ** 2
    assert message.served == [0, 1]
    assert message.entries[0, 2, Entry.INTERFERENCE] == pytest.approx(leaked, rel=1e-4)


@pytest.mark.parametrize("power_dbm", [30, 45])
def test_a_cqi_shows_a_user_s_noise_before_it_is_first_served(power_dbm):
    h, station = gaussian(0, 2, 1, 16, 4) * 10 ** (2 - power_dbm / 20), station_with()
    cqi_db = 10 * np.log10((abs(h[0]) ** 2).mean()) + power_dbm - 30 - 12
    station.sound(0, h, [0, 1], snr_db=[100, 100], cqi_db=[cqi_db, None])
    decision, _ = station.decide(0, serve=[0, 1], power_dbm=power_dbm)
    assert abs(shortfall_db(h * np.reshape([10**-0.6, 1], (2, 1, 1, 1)), decision)).max() < 0.2


@pytest.mark.parametrize("with_csi", [False, True])
def test_proportional_fairness_gives_each_user_what_turns_would(with_csi):
    h = gaussian(0, 8, 1, 4, 1) * np.logspace(1.2, 0, 8).reshape(-1, 1, 1, 1)
    turns = np.log2(1 + (abs(h) ** 2).sum((1, 2, 3))) / 8
    csi = {"csi": h[:, 0, :, 0][None], "users": range(8)} if with_csi else {}

    def worst(slots, **keywords):
        station, asked = station_with(**keywords), {"serve": range(8), **csi}
        decided = [on_exact_csi(station, h, slot, **asked)[0] for slot in range(0, slots, 10)]
        found = [layer_rates(h[None], [it.w], [it.layers or [1] * 8]) for it in decided[150:]]
        return (np.mean(found, 0) / turns).min()

    # Eight users take turns on four antennas, so a mean must span several times 100 rounds.
    assert worst(9000, fairness="proportional") > 0.9 > 0.2 > worst(2000)
    with pytest.raises(UserError, match="proportional"):
        station_with(fairness="fair")


def test_a_burst_of_bad_feedback_wears_off():
    station = station_with(h := 5 * gaussian(0, 4, 1, 8, 2))
    found = []
    for turn in range(600):
        decision, _ = on_exact_csi(station, h, 10 * turn, serve=range(4))
        found.append(np.nanmean(np.array(decision.sinr_db, float)))
        if 10 <= turn < 50:
            station.feedback(10 * turn, range(4), [-10] * 4)
    assert found[50] < found[9] - 10 and found[-1] > found[9] - 2
    assert rates(h, decision).sum() > 0.97 * rzf_rates(h, h).sum()


def test_a_user_that_is_sounded_rarely_is_not_forgotten_by_a_radio_that_asks_often():
    station = station_with(9 * gaussian(0, 1, 1, 2, 1), planner=False)
    assert all(station.decide(slot, serve=[0])[0].layers == [1] for slot in range(0, 3900, 2))
    for slot in range(3900, 4100, 8):
        decision, _ = station.decide(slot, serve=[0])
    assert decision.layers == [0]


@pytest.mark.parametrize("seed", range(3))
def test_a_user_in_line_of_sight_gets_one_layer(seed):
    h, station = (
        10 * ray_channels(seed, 1, 2, 2, 4, 32, rays=1)[0],
        station_with(rate_model="nr-256qam"),
    )
    for slot in range(0, 400, 40):
        station.sound(slot, h, [0, 1])
        decision, _ = station.decide(slot + 4, serve=[0, 1])
    assert decision.layers == [1, 1]
    assert_allclose(
        rates(h, decision, nr_curve), nr_curve(10 ** (np.array(decision.sinr_db) / 10)), 0.05
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_user_behind_a_wall_is_followed_at_once(seed):
    before, after = (30 * ray_channels(seed + n, 30, 3, 1, 4, 32, 0.05) for n in (0, 9))
    h = before.copy()
    h[20:, 0], station, found = after[20:, 0] / 10, station_with(), []
    for turn, csi in enumerate(h):
        station.sound(
            40 * turn, csi * (1 + 0.1 * gaussian(turn, *csi.shape)), range(3), snr_db=[20] * 3
        )
        decision, _ = station.decide(40 * turn, serve=range(3))
        found.append(rates(csi, decision)[0] / rzf_rates(csi, csi)[0])
    assert np.mean(found[20:]) > 0.85


def test_the_forecast_allows_for_a_limit_on_the_antennas():
    h = 3 * gaussian(0, 2, 1, 16, 2)
    decision, _ = station_with(h).decide(0, serve=[0, 1], antenna_power_dbm=5)
    assert abs(shortfall_db(h, decision)).max() < 0.2


def test_of_more_users_than_a_plan_has_room_for_the_best_are_served():
    h = gaussian(0, 40, 8, 8, 64) * np.where(np.arange(40) == 39, 30, 1)[:, None, None, None]
    station = station_with(h)
    decision, _ = station.decide(0, serve=range(40), max_layers=2)
    assert (decision.layers[39], decision.source) == (2, "actor")
    with pytest.raises(RequestError, match="the limit at this size is 32"):
        station.decide(1, serve=range(40), layers=[1] * 40, max_layers=40)


def test_a_planner_that_is_behind_does_without_the_corrector():
    h = gaussian(0, 4, 2, 8, 2)
    station = station_with(h)
    assert station.decide(0, serve=range(4))[0].decided_by == "actor"
    station.planner.plan = functools.partial(station.planner.plan, effort=LEAN)
    assert on_exact_csi(station, h, 10, serve=range(4))[0].decided_by == "pricing"
