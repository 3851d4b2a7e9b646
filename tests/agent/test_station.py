import numpy as np
import pytest
from helpers import NOISE_W, POWER_W, cell_channels, gaussian, textbook_max_slnr
from hypothesis import given, settings
from hypothesis import strategies as st

from ddcbf_agent import Actor, RequestError, Station
from ddcbf_agent.actors.graph_policy import GraphPolicy
from ddcbf_agent.neighbours.context import Entry
from ddcbf_agent.protocol.request import slot_fields

ACTOR = Actor()
H = cell_channels(0)
USERS = list(range(6))


def beams(csi=H[0, 0], users=USERS, serve=(0, 1), **options):
    return Station(0, ACTOR).decide(0, csi, users, serve, **options)[0].w


def message_of(bs, slot):
    return Station(bs, ACTOR).decide(slot, H[0, bs], USERS, [2 * bs, 2 * bs + 1])[1]


def test_a_lone_user_gets_the_matched_filter_without_a_conjugate():
    h = H[0, 0, :1]
    w = beams(h, [7], [7])
    assert (h @ w.T).item() == pytest.approx(np.linalg.norm(h) * np.linalg.norm(w))
    assert np.linalg.norm(w) ** 2 == pytest.approx(POWER_W, rel=0.05)


@pytest.mark.parametrize("stride", [1, 3, 10])
@pytest.mark.parametrize("seed", [0, 2, 4])
def test_a_user_that_was_switched_off_in_a_fade_comes_back(seed, stride):
    stations, share = [Station(0, ACTOR), Station(1, ACTOR)], {}
    for turn in range(48):
        slot, h = 7 + stride * turn, 1e-5 * gaussian(seed, 2, 4, 4)
        h[0, 0] *= 0.01 if 5 <= turn < 20 else 1
        (decision, first), (_, second) = (
            stations[bs].decide(slot, h[bs], range(4), [2 * bs, 2 * bs + 1]) for bs in range(2)
        )
        stations[0].receive(second)
        stations[1].receive(first)
        share[turn] = np.linalg.norm(decision.w[0]) ** 2 / POWER_W
    assert share[19] < 0.01
    assert share[47] == pytest.approx(share[4], rel=0.1) and share[4] > 0.4


def test_the_fallback_is_max_slnr():
    station = Station(0, ACTOR)
    request = station.responder.parse(slot_fields(0, H[0, 0], USERS, [1, 0]))
    decision = station.responder.decide(request, None, in_time=False)
    assert decision.source == "fallback"
    np.testing.assert_allclose(decision.w, textbook_max_slnr(H[0, 0], [1, 0]), atol=1e-8)


def test_no_actor_at_all_is_max_slnr_on_exact_csi():
    decision, _ = Station(0, "none").decide(0, H[0, 0], USERS, [1, 0])
    assert decision.source == "actor"
    np.testing.assert_allclose(decision.w, textbook_max_slnr(H[0, 0], [1, 0]), rtol=0.01)


def test_beams_do_not_depend_on_row_order_ids_or_silent_users():
    order = np.array([4, 0, 5, 2, 1, 3])
    padded = np.vstack([H[0, 0, order], np.zeros((5, 8))])
    shuffled = beams(padded, [*(order + 100), *range(5)], [101, 100])
    np.testing.assert_allclose(shuffled[::-1], beams(), atol=1e-4)


def test_a_misspelt_option_is_not_ignored():
    with pytest.raises(RequestError, match="did you mean 'csi_age'"):
        beams(csi_ages=1)


def test_each_subband_is_decided_as_if_alone():
    np.testing.assert_allclose(beams(H[:3, 0]), [beams(h) for h in H[:3, 0]], atol=1e-4)


def test_only_the_ratio_of_power_to_noise_shapes_the_beams():
    np.testing.assert_allclose(beams(power_dbm=18, noise_dbm=-121) * 10, beams(), atol=1e-4)


def test_power_follows_priority():
    first, second = ((abs(beams(weights=w)) ** 2).sum(1) for w in ([1, 0.1], [0.1, 1]))
    assert first[0] > 3 * first[1]
    assert second[1] > 3 * second[0]
    np.testing.assert_allclose(beams(weights=[7, 7]), beams(), atol=1e-4)


def test_the_message_reports_the_powers_delivered():
    decision, message = Station(0, ACTOR).decide(3, H[0, 0], USERS[::-1], [5, 4], weights=[2, 3])
    received = (abs(H[0, 0] @ decision.w.T) ** 2 / NOISE_W)[::-1]
    entries = message.entries[0]
    assert message.users.tolist() == USERS
    np.testing.assert_allclose(entries[[5, 4], Entry.SIGNAL], received[[5, 4], [0, 1]], rtol=1e-5)
    np.testing.assert_allclose(entries[:4, Entry.INTERFERENCE], received[:4].sum(1), rtol=1e-5)
    assert entries[:, Entry.WEIGHT].tolist() == [0, 0, 0, 0, 3, 2]


@pytest.mark.parametrize(("sent", "counts"), [(9, 1), (4, 1), (3, 0), (10, 0), (10**9, 0)])
def test_only_recent_earlier_messages_count(sent, counts):
    station = Station(0, ACTOR)
    station.receive(message_of(1, sent))
    decision, _ = station.decide(10, H[0, 0], USERS, [0, 1])
    assert decision.neighbours == counts
    assert np.array_equal(decision.w, beams()) != counts


def test_a_neighbour_that_is_ahead_still_counts_with_its_earlier_message():
    station = Station(0, ACTOR)
    for slot in (9, 10, 11):
        station.receive(message_of(1, slot))
    assert station.decide(10, H[0, 0], USERS, [0, 1])[0].neighbours == 1


def test_a_lower_slot_starts_a_new_run():
    station = Station(0, ACTOR)
    station.receive(message_of(1, 7))
    station.decide(9, H[1, 0], USERS, [0, 1], csi_age=1)
    again, _ = station.decide(8, H[0, 0], USERS, [0, 1], csi_age=1)
    np.testing.assert_array_equal(again.w, beams(csi_age=1))


def test_a_paused_user_is_reported_for_a_while_and_then_forgotten():
    station = Station(0, ACTOR)
    station.decide(0, H[0, 0], USERS, [0, 1])
    known = [0 in station.decide(t, H[0, 0, 1:], USERS[1:], [1])[1].users for t in range(1, 7)]
    assert known == [True] * 4 + [False] * 2


@pytest.mark.parametrize("fault", ["nan", "loud", "raises"])
def test_a_failing_actor_means_the_fallback(monkeypatch, fault):
    station, act = Station(0, ACTOR), GraphPolicy.act

    def broken(*arguments):
        if fault == "raises":
            raise RuntimeError("broken")
        action = act(*arguments)
        action.w *= {"nan": np.nan, "loud": 2}[fault]
        return action

    monkeypatch.setattr(GraphPolicy, "act", broken)
    decision, _ = station.decide(0, H[0, 0], USERS, [0, 1])
    assert decision.source == "fallback"
    np.testing.assert_allclose(decision.w, textbook_max_slnr(H[0, 0], [0, 1]), atol=1e-8)


def test_a_refused_request_and_preparing_change_nothing():
    plain, disturbed = Station(0, ACTOR), Station(0, ACTOR)
    for slot, h in enumerate(cell_channels(1, slots=16)[:, 0]):
        options = {"csi_age": 1 + slot % 3 // 2, "csi_error": 1e-14}
        with pytest.raises(RequestError):
            disturbed.decide(0, h * np.nan, USERS, [0, 1], **options)
        disturbed.responder.prepare()
        one, other = (
            s.decide(5 + slot, h, USERS, [0, 1], **options)[0].w for s in (plain, disturbed)
        )
        np.testing.assert_allclose(one, other, atol=1e-5)


@settings(max_examples=80)
@given(st.data())
def test_beams_are_valid_for_any_run_of_valid_requests(data):
    station, draw = Station(0, ACTOR), data.draw
    subbands, antennas = draw(st.sampled_from([1, 3])), draw(st.sampled_from([1, 2, 7, 16]))
    slot = 20
    for _ in range(6):
        slot = max(0, slot + draw(st.sampled_from([1, 1, 1, 0, 3, 5000, -4])))
        users = draw(st.lists(st.integers(0, 9), unique=True))
        serve = [user for user in users if draw(st.booleans())]
        gains = [draw(st.sampled_from([0, 1e-30, 1e-8, 1e-5, 1, 1e12])) for _ in users]
        csi = gaussian(slot, subbands, len(users), antennas) * np.reshape(gains, (-1, 1))
        if draw(st.booleans()):
            csi[:, 1:2] = csi[:, :1]
        options = {
            "antenna_power_dbm": draw(st.sampled_from([None, 0, 30, 50])),
            "weights": [draw(st.sampled_from([0, 1, 1e6])) for _ in serve],
            "csi_age": draw(st.sampled_from([0, 1, 4, 900])),
            "csi_error": draw(st.sampled_from([0, 1e-14, 1e9])),
        }
        decision, message = station.decide(slot, csi, users, serve, **options)
        station.responder.prepare()
        assert decision.source == "actor", decision.fallback
        per_antenna = (abs(decision.w) ** 2).sum(1)
        assert decision.w.shape == (subbands, len(serve), antennas)
        assert per_antenna.sum(1).max() <= POWER_W * 1.0001
        if (limit_dbm := options["antenna_power_dbm"]) is not None:
            assert per_antenna.max() <= 10 ** (limit_dbm / 10 - 3) * 1.0001
        assert type(message).from_bytes(message.to_bytes()).slot == slot
