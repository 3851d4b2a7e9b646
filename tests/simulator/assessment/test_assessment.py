"""`ddcbf-sim assess` on recordings whose truth is known."""

import itertools
import json
import re
from dataclasses import replace

import msgpack
import numpy as np
import pytest
from captures import capture, counts, pdu, srs
from helpers import as_sounded, cli, layer_rates, nr_curve, ray_channels

from ddcbf_agent import Station, UserError
from ddcbf_agent.protocol import log_format
from ddcbf_agent.protocol.network import Network
from ddcbf_agent.protocol.request import slot_fields
from ddcbf_agent.protocol.sounding import sounding_fields
from ddcbf_datasets import Dataset

USERS, SLOTS = 6, 520
NETWORK = Network({}, power_dbm=30, noise_dbm=10, rate_model="nr-256qam")
# Doppler in turns a slot of 5 ms, who sounds in a slot, and the most layers.
CASES = {
    "10 and 80 ms": (0.03, lambda t, u: (t - u) % (16 if u % 2 else 2) == 0, None),
    "aperiodic": (0.04, lambda t, u: np.random.default_rng([t, u]).random() < 0.25, None),
    "still": (0.0, lambda t, u: (t - u) % 4 == 0, None),
    "three layers": (0.05, lambda t, u: (t - u) % 4 == 0, 3),
}


def zero_forcing(csi, count, loading):
    """For the strongest `count` of csi [user, 1, antenna, subband], and their layers."""
    chosen = np.argsort(np.argsort(-(abs(csi) ** 2).sum((1, 2, 3)))) < count
    h = csi[chosen, 0].transpose(2, 0, 1)
    w = np.linalg.solve(h @ h.conj().mT + count * loading * np.eye(count), h).conj()
    return w / np.linalg.norm(w, axis=-1, keepdims=True) / count**0.5, chosen.astype(int)


def assessed(*arguments):
    found = json.loads(cli("sim", "assess", *arguments, "--json"))
    return found["actor"]["sum_rate"], found["rzf"]["sum_rate"]


@pytest.mark.parametrize("case", CASES)
def test_the_verdict_on_logs_is_near_the_truth(case, tmp_path):
    doppler, sounds, most = CASES[case]
    h = ray_channels(3, SLOTS, USERS, 1, 6, 16, doppler, rays=12)
    sent, latest, station = as_sounded(h, 0, 12), 0 * h[0], Station(0, **NETWORK.settings)
    settings = list(
        itertools.product({min(n, most or n) for n in (1, 3, 4, 6)}, 10 ** np.arange(4))
    )
    messages, rates = [], []
    for t in range(1, SLOTS):
        if users := [user for user in range(USERS) if sounds(t, user)]:
            latest[users] = sent[t - 1, users]
            station.sound(t - 1, latest[users], users, snr_db=[12] * len(users))
            messages.append(sounding_fields(t - 1, latest[users], users, snr_db=[12] * len(users)))
        decision, _ = station.decide(t, serve=range(USERS), max_layers=most)
        messages.append(slot_fields(t, serve=range(USERS), max_layers=most))
        if t >= SLOTS // 2 and t % 5 == 0:
            ways = [
                (decision.w, decision.layers),
                *(zero_forcing(10 * latest, *s) for s in settings),
            ]
            rates.append([layer_rates(10 * h[None, t], [w], [n], nr_curve).sum() for w, n in ways])
    records = [log_format.record(0.0, msgpack.packb(each), b"", False) for each in messages]
    (tmp_path / "0.ddlog").write_bytes(log_format.header(NETWORK, 0, 0.0) + b"".join(records))
    ours, *stock = np.mean(rates, 0)
    found = assessed(tmp_path, "--calibration-error-db", -100)
    assert found[0] / found[1] == pytest.approx(ours / max(stock), rel=0.12)
    assert found[0] == pytest.approx(ours, rel=0.2)


def test_a_capture_its_import_and_a_fed_agent_s_log_give_one_verdict(tmp_path, agents, monkeypatch):
    iq = counts(as_sounded(ray_channels(4, 50, 4, 2, 12, 8, 0.15), 0, 25))
    reports = [srs(40 * t, [pdu(70 + u, iq[t, u]) for u in range(4)])[0] for t in range(50)]
    (source := tmp_path / "<b>air.pcap").write_bytes(capture(reports))
    said = cli("sim", "assess", source, "--report", tmp_path / "r.html")
    gain, low, high = map(
        float, re.search(r"carry (\S+) .*? interval (\S+) to ([\d.]+)", said).groups()
    )
    assert 1 < low <= gain <= high
    assert float(re.search(r"(\S+) times as much as stock RZF", said)[1]) > 1.1
    page = (tmp_path / "r.html").read_text()
    assert all(
        words in page for words in ("&lt;b&gt;air.pcap", "-119 dB", "-20 dB", "95% interval")
    )
    assert "<b>" not in page

    cli("data", "import", source, tmp_path / "air.h5")
    with Dataset(tmp_path / "air.h5") as dataset:
        assert dataset[0].read("user_id").tolist() == [70, 71, 72, 73]
        first = dataset[0].channels(slice(0, 1))[0, :, 0, 1].transpose(1, 2, 0)
    wanted = iq[0, 1] @ [1, 1j]
    np.testing.assert_allclose(first * 10**5.95, wanted / np.mean(abs(wanted) ** 2) ** 0.5, 1e-4)
    assert np.divide(*assessed(tmp_path / "air.h5")) == pytest.approx(gain, rel=0.03)

    network = agents(1, top='rate_model = "nr-256qam"\ncalibration_error_db = -20')
    network.start(0, options=["--record", tmp_path / "logs"])
    cli("agent", "feed", source, "--bs", 0, "--network", network.file)
    network.processes[0].terminate()
    network.processes[0].wait()
    assert np.divide(*assessed(tmp_path / "logs")) == pytest.approx(gain, rel=0.03)
    cli("data", "import", tmp_path / "logs", tmp_path / "fed.h5")
    # The testbed page's test trains the corrector on logs.
    monkeypatch.setattr("ddcbf_trainer.fitting.CorrectorTraining.check", lambda _: None)
    said = cli("train", "fit", tmp_path / "fed.h5", "--steps", 2, "--out", tmp_path / "a.onnx")
    assert "held-out prediction error" in said


def write_log(path, network, bs, scale=1.0, start_s=0.0):
    """Four users of a station, sounded every 20 ms for a second."""
    sent = scale * as_sounded(ray_channels(bs, 50, 4, 1, 2, 8, 0.1), 0, 20)
    users, records = range(4 * bs, 4 * bs + 4), [log_format.header(network, bs, start_s)]
    for t in range(200):
        messages = [sounding_fields(t, sent[t // 4], users, snr_db=[20] * 4)] * (t % 4 == 0)
        for each in [*messages, slot_fields(t + 1, serve=users)]:
            records.append(log_format.record(start_s + t / 200, msgpack.packb(each), b"", False))
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(b"".join(records))


@pytest.mark.parametrize(("bs", "start_s"), [(1, 0.0), (0, 100.0)])
def test_each_log_is_assessed_at_its_own_power(bs, start_s, tmp_path):
    for name, power_dbm, scale in [("alike", 30, 1), ("mixed", 10, 10)]:
        write_log(tmp_path / name / "a.ddlog", NETWORK, 0)
        other = replace(NETWORK, power_dbm=power_dbm)
        write_log(tmp_path / name / "b.ddlog", other, bs, scale, start_s)
    assert assessed(tmp_path / "mixed") == pytest.approx(assessed(tmp_path / "alike"), rel=0.01)
    write_log(tmp_path / "mixed" / "b.ddlog", replace(NETWORK, rate_model="shannon"), bs)
    with pytest.raises(UserError, match="differ in their rate_model"):
        assessed(tmp_path / "mixed")


def test_logs_get_the_usual_reciprocity_error_and_are_not_played_as_true_channels(tmp_path):
    write_log(logs := tmp_path / "a.ddlog", NETWORK, 0)
    usual, told, perfect = (
        assessed(logs, *["--calibration-error-db", error_db] * bool(error_db))[0]
        for error_db in (0, -20, -100)
    )
    assert usual == told < perfect
    cli("data", "import", logs, tmp_path / "a.h5")
    with pytest.raises(UserError, match="ddcbf-sim assess"):
        cli("sim", "evaluate", tmp_path / "a.h5", "--soundings")


def test_a_capture_s_interval_holds_the_verdict_at_its_true_gains(tmp_path):
    iq = counts(as_sounded(ray_channels(4, 40, 3, 2, 4, 8, 0.15), 0, 25))
    reports = [srs(40 * t, [pdu(1 + u, iq[t, u]) for u in range(3)])[0] for t in range(40)]
    (source := tmp_path / "air.pcap").write_bytes(capture(reports))

    def verdict(*gains):
        options = [word for gain in gains for word in ("--gain-db", gain)]
        said = cli("sim", "assess", source, "--workers", 1, *options)
        return map(float, re.search(r"carry (\S+) .*? interval (\S+) to ([\d.]+)", said).groups())

    _, low, high = verdict()
    truths = [verdict("-132"), verdict("-108"), verdict("1=-110", "2=-119", "3=-128")]
    for gain, known_low, known_high in truths:
        assert low <= gain <= high and known_high - known_low < high - low


def test_too_short_a_capture_and_options_that_do_not_apply(tmp_path, sectors):
    iq = counts(ray_channels(0, 8, 1, 1, 2, 4)[:, 0])
    (tmp_path / "a.pcap").write_bytes(capture([srs(40 * t, [pdu(1, iq[t])])[0] for t in range(8)]))
    with pytest.raises(UserError, match="record for longer"):
        assessed(tmp_path / "a.pcap")
    with pytest.raises(UserError, match="are for captures"):
        assessed(sectors, "--gain-db", -100)


def test_groups_on_parts_of_the_band_are_all_scored_and_imported(tmp_path):
    """Two users have a third of the band, and two more the rest."""
    h, network = ray_channels(1, 1, 4, 1, 6, 8)[0], replace(NETWORK, fairness="proportional")
    station, messages = Station(0, **network.settings), []
    groups = [
        {"serve": [0, 1], "band": [0, 2]},
        {"serve": [2, 3], "band": [2, 4], "layers": [1, None]},
    ]
    for t in range(300):
        station.sound(t, h, range(4), snr_db=[60] * 4)
        messages.append(sounding_fields(t, h, range(4), snr_db=[60] * 4))
        decided = [station.decide(t, **group)[0] for group in groups]
        messages += [slot_fields(t, **group) for group in groups]
    parts = [10 * h[None, :2, ..., :2], 10 * h[None, 2:, ..., 2:]]
    rates = [
        layer_rates(part, [it.w], [it.layers], nr_curve).sum() for part, it in zip(parts, decided)
    ]
    records = [log_format.record(0.0, msgpack.packb(each), b"", False) for each in messages]
    (tmp_path / "0.ddlog").write_bytes(log_format.header(network, 0, 0.0) + b"".join(records))
    ours, stock = assessed(tmp_path, "--calibration-error-db", -100)
    assert ours == pytest.approx(np.average(rates, weights=[1, 2]), rel=0.05)
    assert ours == pytest.approx(stock, rel=0.05)
    cli("data", "import", tmp_path / "0.ddlog", tmp_path / "a.h5")
    with Dataset(tmp_path / "a.h5") as dataset:
        assert dataset[0].slots == 300 and (dataset[0].serving() == 0).all()
