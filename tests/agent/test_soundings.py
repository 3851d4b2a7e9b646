"""Stations that decide from soundings, judged by the textbook's MMSE receiver."""

import itertools

import msgpack
import numpy as np
import pytest
from helpers import (
    FIXTURES,
    LONG_BUDGET,
    as_sounded,
    ask,
    gaussian,
    layer_rates,
    nr_curve,
    ray_channels,
)
from hypothesis import given, settings
from hypothesis import strategies as st

from ddcbf_agent import Actor, Message, RequestError, Station
from ddcbf_agent.precoders import solve
from ddcbf_agent.protocol import wire
from ddcbf_agent.protocol.sounding import parse_sounding
from ddcbf_agent.scheduling.allocation import TUNING

ACTOR = Actor()
UNIT = {"power_dbm": 30, "noise_dbm": 30}


def network(seed, slots=61, ports=2, **size):
    """[slot, bs, user, port, antenna, subband]: two cells of three users, at 30 and 20 dB."""
    h = ray_channels(seed, slots, 12, ports, 3, **{"doppler": 0.05} | size)
    h = h.reshape(slots, 2, 6, *h.shape[2:])
    return h * np.where(np.arange(6) // 3 == np.arange(2)[:, None], 32, 10)[..., None, None, None]


def play(h, sent, order=lambda times: times, number=lambda slot: slot, keywords=None, **options):
    """Soundings every third slot, and requests in the last ten. Returns rates and decisions."""
    keywords = {"actor": ACTOR, "rate_model": "nr-256qam", **UNIT, **(keywords or {})}
    stations, rates = [Station(bs, **keywords) for bs in range(2)], []

    def sound(slot):
        for station, csi, true in zip(stations, sent[slot], h[slot]):
            gain_db = 10 * np.log10((abs(true) ** 2).mean((1, 2, 3)))
            station.sound(number(slot), csi, range(6), gain_db=gain_db, snr_db=gain_db)

    for slot in order(list(range(0, len(h) - 10, 3))):
        sound(slot)
    for slot in range(len(h) - 10, len(h)):
        decided = [
            s.decide(number(slot), serve=range(3 * s.bs, 3 * s.bs + 3), **options) for s in stations
        ]
        for station, (_, message) in itertools.product(stations, decided):
            station.receive(Message.from_bytes(message.to_bytes()))
        decisions = [decision for decision, _ in decided]
        assert [decision.source for decision in decisions] == ["actor"] * 2, decisions[0].fallback
        rates.append(
            layer_rates(h[slot], [d.w for d in decisions], [d.layers for d in decisions], nr_curve)
        )
        if slot % 3 == 0:
            sound(slot)
    return np.array(rates), decisions


def rate(h, sent, **how):
    return play(h, sent, **how)[0][-4:].sum(1).mean()


def one_station(csi, actor=ACTOR, **keywords):
    station = Station(0, actor, **UNIT | keywords)
    station.sound(5, csi, range(len(csi)))
    return station


@pytest.mark.parametrize("seed", range(3))
def test_the_rate_does_not_depend_on_phases_scale_or_order_of_arrival(seed):
    h, rng = network(seed), np.random.default_rng(seed)
    sent, each = as_sounded(h, seed, 0), (*h.shape[:3], 1, 1, 1)
    usual = rate(h, sent)

    def in_shuffled_fours(times):
        return [
            t
            for at in range(0, len(times), 4)
            for t in rng.permutation(times[at : at + 4]).tolist()
        ]

    assert rate(h, sent * np.exp(2j * np.pi * rng.random(each))) == pytest.approx(usual, rel=0.01)
    assert rate(h, sent * 10 ** rng.uniform(-9, 9, each)) == pytest.approx(usual, rel=1e-3)
    assert rate(h, sent, order=in_shuffled_fours) == pytest.approx(usual, rel=0.05)
    assert usual > 0.8 * rate(h[[-1] * 61], h[[-1] * 61])


def test_a_wrap_and_the_cadence_change_nothing():
    h = network(0)
    sent = as_sounded(h, 0, 0)
    wrapped = play(h, sent, number=lambda t: (10 * t - 530) % 640, keywords={"slot_wrap": 640})
    np.testing.assert_allclose(wrapped[0], play(h, sent)[0], atol=1e-3)
    untold = play(h, sent, number=lambda t: (10 * t - 530) % 20480)
    np.testing.assert_allclose(untold[0], wrapped[0], atol=1e-3)


def lone_rates(h, sent, lag, **stated):
    station, rates = Station(0, ACTOR, rate_model="nr-256qam", **UNIT), []
    for t in range(len(h) - lag):
        station.sound(4 * t, sent[t], range(4), **stated)
        decision, _ = station.decide(4 * (t + lag), serve=range(4))
        rates.append(layer_rates(h[None, t + lag], [decision.w], [decision.layers], nr_curve).sum())
    return np.array(rates)


@pytest.mark.parametrize("lag", [0, 1])
def test_the_noise_of_a_sounding_without_an_snr_is_estimated(lag):
    h = 10 * ray_channels(0, 30, 4, 2, 4)
    sent = as_sounded(h, 0, -10)
    found, told = (lone_rates(h, sent, lag, snr_db=snr_db)[10:] for snr_db in (None, [10] * 4))
    assert found.mean() > 0.95 * told.mean()


@pytest.mark.parametrize("h", [ray_channels(0, 12, 4, 2, 4), gaussian(0, 12, 4, 2, 16, 4)])
def test_exact_soundings_without_an_snr_lose_nothing(h):
    found, told = (lone_rates(10 * h, 10 * h, 0, snr_db=snr_db) for snr_db in (None, [100] * 4))
    np.testing.assert_allclose(found, told, rtol=0.01)


def test_a_sounding_serves_its_own_slot_though_the_next_is_unrelated():
    h = 10 * gaussian(0, 16, 4, 2, 16, 4)
    sent = as_sounded(h, 0, -10)
    told, trusted = (lone_rates(h, sent, 0, snr_db=[snr_db] * 4)[8:] for snr_db in (10, 100))
    assert told.mean() > 0.95 * trusted.mean()


@pytest.mark.parametrize("too_high_db", [0, 5, 9])
def test_a_lone_user_stays_at_the_cap_though_its_gain_is_too_high(too_high_db):
    csi = 300 * ray_channels(0, 1, 1, 1, 4)[0]
    gain_db = 10 * np.log10((abs(csi) ** 2).mean()) + too_high_db
    station = Station(0, ACTOR, rate_model="nr-256qam", **UNIT)
    station.sound(0, csi, [0], gain_db=[gain_db], snr_db=[100])
    decision, _ = station.decide(0, serve=[0])
    assert layer_rates(csi[None], [decision.w], [[1]], nr_curve) == pytest.approx(7.15)


def test_the_forecast_is_the_sinr_that_the_users_get():
    h = network(1)
    rates, decisions = play(h, as_sounded(h, 1, 0))
    layers, forecast = (
        np.array([x or 0 for d in decisions for x in getattr(d, key)])
        for key in ("layers", "sinr_db")
    )
    true_db = 10 * np.log10(1.45 * (2 ** (rates[-1] / np.maximum(layers, 1) / 0.913) - 1) + 1e-9)
    assert np.median(abs(forecast - true_db)[layers > 0]) < 2


def test_a_lone_user_gets_water_filling_on_its_singular_vectors():
    csi = gaussian(0, 1, 4, 6, 1) * np.array([9, 3, 1, 0.01])[:, None, None]
    decision, _ = one_station(csi).decide(5, serve=[0])
    gains = np.linalg.svd(csi[0, ..., 0], compute_uv=False)[:3] ** 2
    level = (1 + (1 / gains).sum()) / 3
    assert decision.layers == [3]
    assert layer_rates(csi[None], [decision.w], [[3]]) == pytest.approx(
        np.log2(level * gains).sum(), rel=1e-3
    )


def test_under_a_cap_a_strong_user_gets_only_the_power_that_it_can_use():
    csi = gaussian(0, 2, 1, 8, 1) * np.array([1000, 1])[:, None, None, None]
    power = (abs(one_station(csi, rate_model="nr-256qam").decide(5, serve=[0, 1])[0].w) ** 2).sum(
        (0, 2)
    )
    assert power[0] < 1e-3 * TUNING.safe_margin and power[1] > 0.99


def test_layers_are_limited_given_or_none_and_users_of_any_ports_mix():
    station = Station(0, ACTOR, **UNIT)
    for user, ports in enumerate([1, 2, 4]):
        station.sound(5, 10 * gaussian(user, 1, ports, 16, 3), [user])

    def decide(serve=(2, 9, 0, 1), **options):
        decision, _ = station.decide(5, serve=serve, **options)
        assert decision.source == "actor"
        assert (decision.w.shape, decision.w.dtype) == ((3, sum(decision.layers), 16), np.complex64)
        assert [x is None for x in decision.sinr_db] == [not count for count in decision.layers]
        assert decision.w.any(-1).all()
        return decision

    assert decide().layers == [4, 0, 1, 2]
    assert sum(decide(max_layers=3).layers) == 3
    assert decide(max_layers=1, weights=[0.01, 1, 1, 0.01]).layers == [0, 0, 1, 0]
    assert decide(layers=[3, 1, 0, 2], weights=[1, 1, 1, 1e-3]).layers == [3, 0, 0, 2]
    assert decide(max_layers=0).layers == [0] * 4
    assert decide(serve=[]).layers == []
    assert (abs(decide(antenna_power_dbm=17).w) ** 2).sum(1).max() <= 10**-1.3 * 1.0001
    with pytest.raises(RequestError, match="it has 2 ports"):
        decide(layers=[1, 1, 1, 3])


def test_layers_past_the_antennas_are_refused_whether_or_not_the_limit_is_written_out():
    for options in ({}, {"max_layers": 3}):
        with pytest.raises(RequestError, match="more than 3"):
            one_station(9 * gaussian(0, 2, 2, 3, 1)).decide(
                5, serve=[0, 1], layers=[2, 2], **options
            )


def test_a_user_gets_no_power_where_it_has_never_been_sounded():
    station, csi = Station(0, ACTOR, **UNIT), 9 * gaussian(0, 2, 1, 8, 2)
    station.sound(5, csi[:1], [0], snr_db=[10], first_subband=1, subbands=4, first_port=0, ports=2)
    station.sound(5, csi[1:], [1], snr_db=[10], first_subband=2, subbands=4)
    decision, _ = station.decide(6, serve=[0, 1])
    assert decision.layers == [1, 1]
    assert decision.w.any(2).T.tolist() == [[0, 1, 1, 0], [0, 0, 1, 1]]


def test_an_antenna_limit_costs_less_than_scaling_down():
    h = network(2, doppler=0) / 10
    sent = as_sounded(h, 2, 0)
    limited, free = play(h, sent, antenna_power_dbm=30 - 10 * np.log10(16))[0], play(h, sent)[1]
    scaled = [
        d.w / np.sqrt(16 * (abs(d.w) ** 2).sum(1).max(-1)).clip(1)[:, None, None] for d in free
    ]
    assert limited[-1].sum() > layer_rates(h[-1], scaled, [d.layers for d in free], nr_curve).sum()


@pytest.mark.parametrize("path", [FIXTURES / "v1" / "graph.onnx", None])
def test_actors_of_the_first_release_serve_and_messages_help(path):
    h = network(3, doppler=0, antennas=8)
    rates, _ = play(h, h, keywords={"actor": Actor(path)})
    assert rates[-1].sum() > rates[0].sum() > 20


def test_on_a_carrier_only_a_fast_user_has_error_vectors(monkeypatch):
    h = ray_channels(0, 25, 12, 1, 40, 64, doppler=0.01)
    h[:, 5] = np.einsum("tr,rpmb->tpmb", gaussian(1, 25, 30), h[0, 5] * gaussian(2, 30, 1, 1, 40))
    station, precode, uncertain = Station(0, ACTOR, **UNIT), solve.precode, []
    monkeypatch.setattr(
        solve, "precode", lambda *given: (uncertain.append(given[0].uncertain), precode(*given))
    )
    for slot, csi in enumerate(as_sounded(h, 1)):
        station.sound(2 * slot, csi, range(12), snr_db=[30] * 12)
        decision, _ = station.decide(2 * slot + 1, serve=range(12))
    assert (uncertain[-1].tolist(), decision.layers[5]) == ([5], 1)


def test_a_new_run_keeps_only_the_soundings_sent_for_it():
    old, new = 9 * gaussian(0, 3, 2, 8, 2), 9 * gaussian(1, 2, 2, 8, 2)
    for restart in (95, 3):  # within the history, and far before it
        station = Station(0, ACTOR, **UNIT)
        for slot in range(90, 100, 2):
            station.sound(slot, old, range(3))
            station.decide(slot + 1, serve=range(3))
        station.sound(restart, new, range(2), snr_db=[30, 30])
        again, _ = station.decide(restart + 1, serve=range(3))
        fresh = Station(0, ACTOR, **UNIT)
        fresh.sound(restart, new, range(2), snr_db=[30, 30])
        np.testing.assert_array_equal(again.w, fresh.decide(restart + 1, serve=range(3))[0].w)
        assert layer_rates(new[None], [again.w], [again.layers[:2]]).sum() > 15


def test_planning_ahead_changes_nothing():
    h, stations = network(4, 40), [Station(0, ACTOR, **UNIT) for _ in range(2)]
    for slot, sent in enumerate(as_sounded(h, 4, 0)[:, 0]):
        serve = np.random.default_rng(slot).permutation(4)[:3]
        for station in stations:
            station.sound(slot, sent[slot % 2 :: 2], range(slot % 2, 6, 2), snr_db=[25] * 3)
        if problem := stations[0].responder.scheduler.expected_problem(slot + slot % 3):
            stations[0].planner.plan(problem)
        one, other = (s.decide(slot + 1, serve=serve, weights=1 + serve)[0].w for s in stations)
        np.testing.assert_array_equal(one, other)


def sounding_message(csi, dtype="complex64", **more):
    data = (
        csi.astype(dtype) if dtype != "cint16" else np.stack([csi.real, csi.imag], -1).astype("<i2")
    )
    array = {"dtype": dtype, "shape": list(csi.shape), "data": data.tobytes()}
    return {
        "v": 1,
        "type": "sounding",
        "slot": 5,
        "users": list(range(len(csi))),
        "csi": array,
    } | more


GOOD = sounding_message(9 * gaussian(0, 2, 2, 4, 3))


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"slot": None}, "slot"),
        ({"slot": 20480}, "slot"),
        ({"users": [0, 0]}, "users"),
        ({"users": [0]}, "csi.shape"),
        ({"csi": None}, "csi"),
        ({"csi": GOOD["csi"] | {"shape": [2, 8, 3]}}, "csi.shape"),
        ({"csi": GOOD["csi"] | {"dtype": "int16"}}, "csi.dtype"),
        ({"csi": GOOD["csi"] | {"dtype": "cint16"}}, "csi.data"),
        (sounding_message(np.ones((2, 2, 4, 3), complex), "cint16"), "gain_db"),
        (sounding_message(np.full((2, 2, 4, 3), np.nan)), "csi"),
        (sounding_message(np.full((2, 2, 4, 3), np.inf), gain_db=[0, 0]), "csi"),
        (sounding_message(np.ones((2, 9, 4, 3))), "csi.shape"),
        (sounding_message(np.ones((2, 1, 257, 1))), "csi.shape"),
        (sounding_message(np.ones((2, 0, 4, 3))), "csi.shape"),
        ({"users": [], "csi": {"dtype": "complex64", "shape": [0, *[2**20] * 3]}}, "csi.shape"),
        ({"cqi_db": [1]}, "cqi_db"),
        ({"cqi_db": [None, "good"]}, "cqi_db"),
        ({"gain_db": [1]}, "gain_db"),
        ({"first_port": 1}, "ports"),
        ({"first_port": 1, "ports": 2}, "first_port"),
        ({"ports": 9}, "ports"),
        ({"subbands": 2}, "subbands"),
        ({"first_subband": -1, "subbands": 9}, "first_subband"),
        ({"first_subband": 0, "subbands": 10**9}, "subbands"),
        ({"snr_db": [1, float("nan")]}, "snr_db"),
    ],
)
def test_a_bad_sounding_names_its_field(change, field):
    with pytest.raises(RequestError) as refused:
        Station(0, ACTOR, slot_wrap=20480).responder.add_sounding(parse_sounding(GOOD | change))
    assert refused.value.field == field


@settings(max_examples=60)
@given(st.data())
def test_beams_are_valid_for_any_run_of_valid_soundings_and_requests(data):
    draw, slot = data.draw, 50
    station = Station(0, ACTOR, rate_model=draw(st.sampled_from(["shannon", "nr-256qam"])))
    size = draw(st.sampled_from([(1, 1), (2, 3), (7, 1), (16, 2)]))
    for turn in range(8):
        slot = max(0, slot + draw(st.sampled_from([1, 1, 1, 0, 3, 5000, -4])))
        users = draw(st.lists(st.integers(0, 5), unique=True))
        gains = [draw(st.sampled_from([0, 1e-30, 1e-8, 1e-5, 1e-5, 1, 1e12])) for _ in users]
        csi = gaussian(turn, len(users), draw(st.sampled_from([1, 2, 2, 4])), *size)
        csi = (csi[:1] if draw(st.booleans()) else csi) * np.reshape(gains, (-1, 1, 1, 1))
        snr_db = draw(st.sampled_from([None, [-50] * len(users), [20] * len(users)]))
        station.sound(max(0, slot - draw(st.sampled_from([0, 1, 30]))), csi, users, snr_db=snr_db)
        serve = draw(st.lists(st.integers(0, 6), unique=True))
        weights = [draw(st.sampled_from([0, 1, 1e6])) for _ in serve]
        limit_dbm, most = draw(st.sampled_from([None, 20])), draw(st.integers(1, 9))
        decision, message = station.decide(
            slot, serve=serve, weights=weights, antenna_power_dbm=limit_dbm, max_layers=most
        )
        assert decision.source == "actor", decision.fallback
        assert decision.w.shape[1] == sum(decision.layers) <= most
        per_antenna = (abs(decision.w) ** 2).sum(1)
        assert per_antenna.sum(1).max() <= 10**0.8 * 1.0001
        assert limit_dbm is None or per_antenna.max() <= 0.10001
        assert np.isfinite([x for x in decision.sinr_db if x is not None]).all()
        assert Message.from_bytes(message.to_bytes()).slot == slot


def test_a_daemon_takes_whole_numbers_and_gives_the_beams_of_a_station(agents):
    daemons, csi = (
        agents(1, top='rate_model = "nr-256qam"'),
        np.round(3000 * gaussian(0, 2, 2, 4, 3)),
    )
    (client,) = daemons.start(0, options=LONG_BUDGET)
    raw, keywords = daemons.raw_client(0), {"gain_db": [-100, -110], "snr_db": [20, 10]}
    assert ask(raw, sounding_message(csi, "cint16", **keywords)) == {
        "v": 1,
        "type": "stored",
        "slot": 5,
    }
    assert ask(raw, sounding_message(0 * csi, gain_db=[1]))["field"] == "gain_db"
    assert (
        ask(raw, {"v": 1, "type": "slot", "slot": 6, "serve": [1], "users": [1]})["field"] == "csi"
    )
    reply = ask(raw, msgpack.packb({"v": 1, "type": "slot", "slot": 6, "serve": [1, 7, 0]}))
    station = Station(0, ACTOR, rate_model="nr-256qam")
    station.sound(5, csi, [0, 1], **keywords)
    decision, _ = station.decide(6, serve=[1, 7, 0])
    np.testing.assert_allclose(wire.unpack_array(reply["w"], "w"), decision.w, atol=1e-4)
    assert (reply["layers"], reply["sinr_db"][1]) == (decision.layers, None)
    request = {"v": 1, "type": "slot", "slot": 6, "serve": [1]}
    for message, key in [(request, "power_dBm"), (request, "Weights"), (GOOD, "SNR_dB")]:
        refusal = ask(raw, message | {key: 20})
        assert refusal["field"] == key and key.lower() in refusal["message"]
    assert ask(raw, request | {"colour": "red"})["type"] == "beams"
    client.sound(7, csi, [3, 4], **keywords)
    assert client.beams(8, serve=[4], layers=[2]).w.shape == (3, 2, 4)
    assert (client.status()["soundings"], client.status()["tracked_users"]) == (2, 4)
