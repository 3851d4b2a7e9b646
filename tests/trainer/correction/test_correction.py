"""The corrector: what is trained is what is served, and training it helps."""

import csv

import numpy as np
import pytest
import torch
from helpers import cli, evaluate, gaussian, layer_rates

from ddcbf_agent import Actor, Station
from ddcbf_datasets import Dataset
from ddcbf_simulator.radio.conditions import Conditions
from ddcbf_trainer.correction.episodes import Variation, episode_of
from ddcbf_trainer.correction.network import CorrectorNetwork, TorchCorrector
from ddcbf_trainer.correction.objectives import fair, min_rate
from ddcbf_trainer.correction.rollout import Rollout
from ddcbf_trainer.correction.views import view_of
from ddcbf_trainer.runs.curve import write_curve
from ddcbf_trainer.runs.windows import Span

CPU = torch.device("cpu")
CROWDED = "--cells 3 --users 2 --ports 2 --antennas 2 --snr-db 20 --slots 1"


def rayleigh(path, size):
    cli("sim", "record", path, "--model", "rayleigh", "--workers", 1, *size.split())
    return path


@pytest.fixture(scope="module")
def two_ports(tmp_path_factory):
    return rayleigh(tmp_path_factory.mktemp("correction") / "ports.h5", f"{CROWDED} --drops 60")


def served(h, network, rounds):
    """Returns the sum rates on h [bs, user, port, antenna, subband], at unit power and noise."""
    actor, users, rates = Actor("none"), np.arange(h.shape[1]), []
    actor.corrector = network and TorchCorrector(network, CPU)
    stations = [Station(bs, actor, power_dbm=30, noise_dbm=30) for bs in range(len(h))]
    for slot in range(rounds):
        for station, csi in zip(stations, h):
            station.sound(slot, csi, users, snr_db=[100] * len(users))
        cells = zip(stations, np.split(users, len(h)))
        decisions, messages = zip(*(it.decide(slot, serve=own) for it, own in cells))
        for station in stations:
            for message in (each for each in messages if each.bs != station.bs):
                station.receive(message)
        assert {it.decided_by for it in decisions} == {"actor" if network else "pricing"}
        rates.append(layer_rates(h, *zip(*((it.w, it.layers) for it in decisions))).sum())
    return rates


def test_the_torch_rollout_gives_the_rates_of_real_stations_round_by_round(two_ports):
    torch.manual_seed(0)
    neutral, wild, rng = CorrectorNetwork(), CorrectorNetwork(), np.random.default_rng(0)
    torch.nn.init.normal_(wild.head.weight, std=0.1)
    with Dataset(two_ports) as dataset:
        view = view_of(Span(dataset, 0, range(1)), Conditions(), None, rng)
    h, real = np.moveaxis(view.truth[0], 1, -1), []
    for network in (None, neutral, wild):
        rollout = Rollout(episode_of([view], Variation(), CPU, rng), network)
        with torch.no_grad():
            copy = [float(rollout.step()[0].sum()) for _ in range(6)]
        real.append(served(h, network, 6))
        np.testing.assert_allclose(copy, real[-1], rtol=5e-3)
    np.testing.assert_allclose(real[0], real[1], rtol=1e-4)
    assert not np.allclose(real[0], real[2], rtol=0.02)


def test_a_fit_from_nothing_beats_pricing_and_resumes_to_the_same_actor(
    two_ports, tmp_path, monkeypatch
):
    out, command = tmp_path / "a.onnx", ["fit", two_ports, "--init", "none", "--steps", 12]
    said = cli("train", *command, "--out", out)
    assert all(name in said for name in ("no training", "the shipped actor", "after", "WMMSE"))
    new = rayleigh(tmp_path / "new.h5", f"{CROWDED} --drops 30 --seed 9")
    rates = evaluate(new, "--method", "untrained,actor", "--actor", out)
    assert rates["actor"]["sum_rate"] > 1.03 * rates["untrained"]["sum_rate"]
    rows = list(csv.DictReader(curve := (tmp_path / "a.curve.csv").read_text().splitlines()))
    assert [int(row["step"]) for row in rows] == [0, 4, 8, 12]
    assert all(row["loss"] for row in rows[1:]) and all(row["held_out"] for row in rows)

    def interrupted(*arguments):
        write_curve(*arguments)
        raise InterruptedError

    with monkeypatch.context() as patch, pytest.raises(InterruptedError):
        patch.setattr("ddcbf_trainer.fitting.write_curve", interrupted)
        cli("train", *command, "--out", tmp_path / "b.onnx")
    cli("train", *command, "--out", tmp_path / "b.onnx", "--resume")
    assert (tmp_path / "b.curve.csv").read_text().splitlines() == curve
    weights = {Actor(tmp_path / f"{it}.onnx").metadata["corrector_weights"] for it in "ab"}
    assert len(weights) == 1


def test_a_fit_that_goes_astray_writes_the_actor_that_it_started_from(two_ports, tmp_path):
    out = tmp_path / "a.onnx"
    said = cli("train", "fit", two_ports, "--steps", 3, "--learning-rate", 1, "--out", out)
    assert "the starting actor is kept" in said
    assert Actor(out).metadata["corrector_weights"] == Actor().metadata["corrector_weights"]


@pytest.mark.parametrize(
    ("settings", "options"),
    [({}, {}), ({}, {"csi_age": 1}), ({}, {"csi_error": 1e-14}), ({"rate_model": "nr-256qam"}, {})],
)
def test_the_shipped_network_decides_on_any_csi(settings, options):
    request = (0, 1e-6 * gaussian(0, 6, 4), range(6), [0, 1, 2])
    ours, plain = (
        Station(0, actor, **settings).decide(*request, **options)[0] for actor in (None, "none")
    )
    assert (ours.decided_by, plain.decided_by) == ("actor", "pricing")
    assert not np.allclose(ours.w, plain.w, atol=1e-3)


@pytest.mark.parametrize(
    ("size", "least"),
    [
        ("--cells 10 --users 1 --antennas 1 --snr-db 0 --drops 20", 0.97),
        ("--cells 1 --users 4 --antennas 4 --snr-db 10 --drops 20", 0.99),
        ("--cells 3 --users 4 --ports 2 --antennas 12 --snr-db 20 --drops 8", 0.8),
    ],
)
def test_the_shipped_actor_is_near_wmmse_and_above_pricing(size, least, tmp_path):
    path = rayleigh(tmp_path / "a.h5", f"{size} --slots 1 --seed 7")
    rows = evaluate(path, "--method", "wmmse,untrained,actor")
    best, plain, ours = (row["sum_rate"] for row in rows.values())
    assert ours > least * best and ours > 0.997 * plain


@pytest.mark.parametrize(("cross", "has_plan"), [(1, True), (0.03, False)])
def test_the_steering_network_gives_way_where_strong_users_outnumber_the_antennas(cross, has_plan):
    h = 1e-6 * gaussian(0, 20, 16) * np.where(np.arange(20) < 4, 1, cross)[:, None]
    message = Station(0).decide(0, h, range(20), range(4))[1]
    assert (message.by_port is not None) == has_plan  # only a plan has prices


def test_objectives_have_their_closed_forms():
    rates = torch.tensor([1.0, 4.0, 16.0], requires_grad=True)
    assert fair(rates, None).item() == pytest.approx(4, rel=0.01)
    (lowest := min_rate(rates, None)).backward()
    assert lowest.item() == pytest.approx(1) and rates.grad[0] > 100 * rates.grad[1] > 0
