"""Whatever arrives, a decoder gives a valid object or a `RequestError`."""

import contextlib
from types import SimpleNamespace

import msgpack
import numpy as np
import pytest
from helpers import POWER_W, cell_channels, slot_request
from hypothesis import given, settings
from hypothesis import strategies as st

from ddcbf_agent import Actor, Message, RequestError, Station
from ddcbf_agent.protocol import wire

ACTOR, H = Actor(), cell_channels(0)[0]
GOOD = slot_request(5, H[0])
REPORT = Station(1, ACTOR).decide(4, H[1], range(6), [2, 3])[1].to_bytes()
OPTIONAL = ["power_dbm", "noise_dbm", "antenna_power_dbm", "weights", "csi_age", "csi_error"]

anything = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text()
    | st.binary(),
    lambda inner: (
        st.lists(inner, max_size=7) | st.dictionaries(st.text(max_size=5), inner, max_size=3)
    ),
    max_leaves=8,
)


def damaged(payload, data):
    raw = bytearray(payload)
    for _ in range(data.draw(st.integers(1, 4))):
        raw[data.draw(st.integers(0, len(raw) - 1))] = data.draw(st.integers(0, 255))
    return bytes(raw[: data.draw(st.sampled_from([None, None, 40]))])


def answered(station, request):
    with np.errstate(all="ignore"):
        station.responder.begin(request)
        decision = station.responder.decide(
            request, SimpleNamespace(blocking=False, nearest=lambda time: None)
        )
        station.responder.commit(decision)
    return decision


def beams(fields):
    station = Station(0, ACTOR)
    return answered(station, station.responder.parse(fields)).w


def serve_or_refuse(payload):
    station = Station(0, ACTOR)
    try:
        request = station.responder.parse(wire.unpack_map(payload))
    except RequestError as error:
        assert error.message
        assert len(msgpack.packb(wire.error_reply(error, {}))) < 400
    else:
        decision = answered(station, request)
        assert decision.source == "actor", decision.failure
        station.responder.prepare()
        assert (abs(decision.w.astype(complex)) ** 2).sum() <= 10 ** (
            request.power_dbm / 10 - 3
        ) * 1.001


def take_or_refuse(payload):
    station = Station(0, ACTOR)
    with contextlib.suppress(RequestError):
        station.receive(Message.from_bytes(payload))
    decision, _ = station.decide(5, H[0], range(6), [0, 1])
    assert decision.source == "actor", decision.failure
    assert 0 < (abs(decision.w) ** 2).sum() <= POWER_W * 1.001


@settings(max_examples=400)
@given(st.sampled_from([*GOOD, *OPTIONAL, "dtype", "shape", "data"]), anything)
def test_any_value_in_any_request_field(key, value):
    change = {"csi": GOOD["csi"] | {key: value}} if key in GOOD["csi"] else {key: value}
    serve_or_refuse(msgpack.packb(GOOD | change))


@settings(max_examples=300)
@given(st.sampled_from([*msgpack.unpackb(REPORT), "extra", "retry", "by_port"]), anything)
def test_any_value_in_any_message_field(key, value):
    take_or_refuse(msgpack.packb(msgpack.unpackb(REPORT) | {key: value}))


# Damage can make a signalling NaN. The daemon silences numpy; the bare decoder does not.
@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")
@settings(max_examples=300)
@given(st.data())
def test_damaged_bytes(data):
    serve_or_refuse(damaged(msgpack.packb(GOOD), data))
    take_or_refuse(damaged(REPORT, data))


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"slot": -1}, "slot"),
        ({"slot": 1.5}, "slot"),
        ({"users": [0, True, 2, 3, 4, 5]}, "users"),
        ({"users": [0, 1, 2, 3, 4, 4]}, "users"),
        ({"users": list(range(513))}, "users"),
        ({"serve": [0, 9]}, "serve"),
        ({"weights": [1]}, "weights"),
        ({"weights": [1, -1]}, "weights"),
        ({"csi_age": -1}, "csi_age"),
        ({"csi_error": float("nan")}, "csi_error"),
        ({"antenna_power_dbm": "20"}, "antenna_power_dbm"),
        ({"csi": GOOD["csi"] | {"dtype": "float32"}}, "csi.dtype"),
        ({"csi": GOOD["csi"] | {"shape": [8, 6]}}, "csi.shape"),
        ({"csi": GOOD["csi"] | {"shape": [10**6, 6, 10**6]}}, "csi.data"),
        ({"csi": slot_request(0, np.zeros((6, 1025)))["csi"]}, "csi.shape"),
        ({"csi": slot_request(0, np.zeros((513, 6, 1)))["csi"]}, "csi.shape"),
        ({"csi": slot_request(0, np.full((6, 8), np.inf))["csi"]}, "csi"),
    ],
)
def test_an_error_names_the_field_at_fault(change, field):
    station = Station(0, ACTOR)
    answered(station, station.responder.parse(GOOD))
    with pytest.raises(RequestError) as refused:
        station.responder.parse(GOOD | change)
    assert refused.value.field == field


def test_matlab_spellings_mean_the_same():
    plain = beams(GOOD | {"serve": [1], "weights": [2]})
    odd = {"slot": 5.0, "serve": 1.0, "weights": 2, "csi_age": None, "colour": "red"}
    odd["csi"] = GOOD["csi"] | {"shape": [6.0, 8.0]}
    np.testing.assert_array_equal(beams(GOOD | odd), plain)
    assert beams(GOOD | {"serve": None}).shape == (0, 8)


@pytest.mark.parametrize(
    ("key", "place", "value", "valid"),
    [
        ("users", -1, 4, False),
        ("users", -1, 2**62, True),
        ("entries", -1, -0.0, True),
        ("entries", -1, 4, True),
        ("entries", -1, 4.1, False),
        ("entries", 3, 1.1, False),
        ("entries", 0, -1e-30, False),
        ("entries", 6, np.nan, False),
        ("by_port", -1, 1e17, True),
        ("by_port", -1, -np.inf, False),
        ("by_port", 0, np.nan, False),
    ],
)
def test_each_value_of_a_message_is_checked(key, place, value, valid):
    neighbour = Station(1, ACTOR, rate_model="nr-256qam")
    fields = msgpack.unpackb(neighbour.decide(4, H[1], range(6), [2, 3])[1].to_bytes())
    values = np.frombuffer(fields[key], "<i8" if key == "users" else "<f4").copy()
    values[place] = value
    with contextlib.nullcontext() if valid else pytest.raises(RequestError, match=key):
        assert Message.from_bytes(msgpack.packb(fields | {key: values.tobytes()})).bs == 1


def test_a_payload_of_many_tiny_items_is_refused():
    with pytest.raises(RequestError, match="items at most"):
        wire.unpack_map(msgpack.packb({"x": [[[]] * 1000] * 1000}))


@settings(max_examples=200)
@given(st.data())
def test_damaged_messages_with_prices(data):
    station, neighbour = (Station(bs, ACTOR, rate_model="nr-256qam") for bs in range(2))
    report = neighbour.decide(4, H[1], range(6), [2, 3])[1].to_bytes()
    with contextlib.suppress(RequestError):
        station.receive(Message.from_bytes(damaged(report, data)))
    decision, _ = station.decide(5, H[0], range(6), [0, 1])
    assert decision.source == "actor", decision.failure
