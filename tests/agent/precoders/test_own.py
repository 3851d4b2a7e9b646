"""A user's own precoder, in a `Station` and in a daemon."""

import itertools

import numpy as np
import onnx
import pytest
from helpers import LONG_BUDGET, assert_one_line_error, gaussian, shell, wait_until

from ddcbf_agent import Station, UserError
from ddcbf_agent.precoders.own.plug_in import PlugIn

H = 10 * gaussian(0, 4, 2, 8, 3)  # [user, port, antenna, subband]
UNIT = {"power_dbm": 30, "noise_dbm": 30}
MATCHED = """
import pathlib, time
def matched(channel, priority):
    mood = pathlib.Path(__file__).with_name("mood").read_text()
    if mood == "raise":
        raise ValueError("my own mistake")
    while mood == "hang":
        time.sleep(0.1)
    return channel[:, : len(priority)].conj()
"""


def matched(channel, priority):
    return channel[:, : len(priority)].conj()


def decided(precoder, **options):
    station = Station(0, precoder=precoder, **UNIT)
    station.sound(0, H, range(4), snr_db=[100] * 4)
    return station.decide(0, serve=[2, 0], **options)[0]


def assert_alike(w, wanted):
    """Each layer may have any phase on each subband."""
    np.testing.assert_allclose(np.linalg.norm(w, axis=-1), np.linalg.norm(wanted, axis=-1), 2e-3)
    np.testing.assert_allclose(abs((w * wanted.conj()).sum(-1)), (abs(wanted) ** 2).sum(-1), 4e-3)


def matched_beams():
    w = H[[2, 0]].transpose(3, 0, 1, 2).conj().reshape(3, 4, 8)
    return w / np.linalg.norm(w, axis=(1, 2), keepdims=True)


def test_its_beams_and_powers_stand_and_are_only_scaled_down():
    found = decided(matched)
    assert (found.source, found.decided_by, list(found.layers)) == ("actor", "matched", [2, 2])
    assert_alike(found.w, matched_beams())
    weak = matched_beams().reshape(3, 2, 2, 8) * np.array([[0, 0.5], [0, 0]])[..., None]
    found = decided(lambda: weak)
    assert list(found.layers) == [1, 0]
    assert_alike(found.w, weak[:, 0, 1:])
    assert sum(decided(matched, max_layers=3).layers) == 3
    assert (abs(decided(matched, antenna_power_dbm=15).w) ** 2).sum(1).max() <= 10**-1.5 * 1.001


def test_it_gets_what_it_names_with_the_neighbours_users_after_its_own():
    seen = {}

    def spy(**given):
        seen.update(given)
        return matched(given["channel"], given["priority"])

    station, neighbour = Station(0, precoder=spy, **UNIT), Station(1, **UNIT)
    for slot, each in enumerate([neighbour, station]):
        each.sound(slot, H, range(4), snr_db=[100] * 4)
    station.receive(neighbour.decide(0, serve=[3])[1])
    station.decide(1, serve=[2, 0], weights=[1, 3], max_layers=3)
    for name in ("channel", "latest"):
        np.testing.assert_allclose(abs(seen[name]), abs(H[[2, 0, 3]].transpose(3, 0, 1, 2)), 0.02)
    assert (seen["error"].shape, seen["max_layers"]) == ((3, 8, 8), 3)
    assert list(seen["priority"]) == [1, 3] and (seen["price"] > 0).all()


def test_leakage_weights_and_powers_give_the_paper_s_beams_for_a_request_with_csi():
    h, leakage, power = H[:2, 0, :, 0], np.array([0.01, 2.0]), np.array([[0.2], [0.7]])
    station = Station(0, precoder=lambda: {"leakage": leakage, "power": power}, **UNIT)
    w = np.linalg.solve(h.conj().T * leakage @ h + np.eye(8), h.conj().T).T
    wanted = w / np.linalg.norm(w, axis=1, keepdims=True) * power**0.5
    assert_alike(station.decide(0, h, [5, 6], [5, 6])[0].w, wanted)


def test_an_onnx_model_serves_as_a_function_does(tmp_path):
    text = """<ir_version: 9, opset_import: ["" : 18]>
    matched (float[b, u, p, m, 2] channel) => (float[b, u, p, m, 2] w) {
        sign = Constant <value = float[2] {1, -1}> ()
        w = Mul(channel, sign)
    }"""
    onnx.save(onnx.parser.parse_model(text), tmp_path / "mine.onnx")
    station = Station(0, precoder=PlugIn(str(tmp_path / "mine.onnx")), **UNIT)
    station.sound(0, H[[2, 0]], [2, 0], snr_db=[100] * 2)
    found = station.decide(0, serve=[2, 0])[0]
    assert found.decided_by == "mine"
    assert_alike(found.w, matched_beams())


@pytest.mark.parametrize(
    ("precoder", "words"),
    [
        (lambda channel: channel[0], r"\[subband, K, port, antenna\], which here is \[3, 2, 2, 8"),
        (lambda channel: channel[:, :2] * np.nan, "NaN"),
        (lambda channel: None, "NoneType"),
        (lambda: {"leakage": np.ones(2)}, "leakage and power"),
        (lambda: {"leakage": np.ones(2), "power": -np.ones((2, 2))}, "negative power"),
        (lambda chanel: 0, "'chanel'.*channel"),
        (lambda: 1 / 0, r"test_own.py, line \d+: ZeroDivisionError"),
    ],
)
def test_a_fault_says_what_was_expected(precoder, words):
    with pytest.raises(UserError, match=words):
        decided(precoder)


@pytest.mark.parametrize(
    ("spec", "words"),
    [("mine.py:matchd", "matched"), ("gone.py:f", "not exist"), ("mine.py", "FILE.py:NAME")],
)
def test_a_daemon_does_not_start_without_its_precoder(agents, tmp_path, spec, words):
    (tmp_path / "mine.py").write_text(MATCHED)
    command = ["serve", "--bs", 0, "--network", agents(1).file, "--precoder", spec]
    assert_one_line_error(shell("agent", *command, cwd=tmp_path), words)


def test_a_daemon_gives_simple_beams_while_it_fails_or_hangs_and_loses_no_history(agents, tmp_path):
    (tmp_path / "mine.py").write_text(MATCHED)
    (mood := tmp_path / "mood").write_text("well")
    network, slots = agents(1), itertools.count()
    (client,) = network.start(0, options=["--precoder", f"{tmp_path}/mine.py:matched"])

    def reply_by(name):
        client.sound(slot := next(slots), H, range(4), snr_db=[100] * 4)
        reply = client.beams(slot, serve=[2, 0], **UNIT)
        return reply.decided_by == name and reply

    for fault, logged in [("raise", "line 6: ValueError: my own mistake"), ("hang", "line 8")]:
        assert_alike(wait_until(lambda: reply_by("matched")).w, matched_beams())
        mood.write_text(fault)
        assert wait_until(lambda: reply_by("rzf")).source == "fallback"
        wait_until(lambda logged=logged: reply_by("rzf") and logged in network.log(0))
        mood.write_text("well")
    assert wait_until(lambda: reply_by("matched")).source == "actor"
    assert (client.status()["planner_restarts"], client.status()["tracked_users"]) == (0, 4)


def test_a_daemon_uses_it_for_a_request_with_csi(agents, tmp_path):
    (tmp_path / "mine.py").write_text(MATCHED)
    (tmp_path / "mood").write_text("well")
    options = [*LONG_BUDGET, "--precoder", "mine:matched"]
    (client,), h = agents(1).start(0, options=options, cwd=tmp_path), H[:, 0, :, 0]
    reply = client.beams(0, h, range(4), [1], **UNIT)
    assert reply.decided_by == "matched"
    assert_alike(reply.w, h[1:2].conj() / np.linalg.norm(h[1]))
