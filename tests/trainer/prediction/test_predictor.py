"""The predictor: its examples are what the agent sees, and training it helps."""

import shutil

import numpy as np
import pytest
import torch
from helpers import cli, evaluate, gaussian

from ddcbf_agent import Actor
from ddcbf_agent.actors.actor import SHIPPED
from ddcbf_agent.csi.tracking.predictor import Predictor
from ddcbf_datasets import Dataset, write_dataset
from ddcbf_simulator.radio.conditions import Conditions
from ddcbf_trainer.networks import Networks, weights_of
from ddcbf_trainer.prediction.examples import collected
from ddcbf_trainer.runs.checkpoint import load_checkpoint
from ddcbf_trainer.runs.windows import Span

RADIO = ["--soundings", "--sounding-period", 4]


@pytest.fixture(scope="module")
def aliased(tmp_path_factory):
    """A link has a strong still ray, and a weaker one that turns 0.7 times between soundings."""
    path = tmp_path_factory.mktemp("aliased") / "site.h5"
    rays = gaussian(0, 10, 1, 1, 3, 8, 2) * [3e-6, 2e-6]
    h = (rays * np.exp(2j * np.pi * np.outer(range(110), [0, 0.7 / 4]))[:, None, None, None]).sum(
        -1
    )
    write_dataset(path, h, "drop,slot,bs,user,antenna")
    return path


def test_a_fit_learns_what_no_likelihood_can_show_and_the_agents_carry_more(
    aliased, tmp_path, monkeypatch
):
    # Without a check the corrector is not trained, so all of the gain is the predictor's.
    monkeypatch.setattr("ddcbf_trainer.fitting.CorrectorTraining.check", lambda _: None)
    out = tmp_path / "a.onnx"
    said = cli("train", "fit", aliased, *RADIO, "--steps", 60, "--out", out)
    result = Actor(out).provenance["result"]["figures"]
    assert result["error_after_db"] < result["error_before_db"] - 5
    assert f"before {result['error_before_db']:.2f}, after {result['error_after_db']:.2f}" in said
    assert result["after"] > 1.2 * result["before"] and "gained nothing" not in said
    rates = evaluate(aliased, *RADIO, "--method", "untrained,actor", "--actor", out, "--skip", 90)
    assert rates["actor"]["sum_rate"] > 1.2 * rates["untrained"]["sum_rate"]


def test_a_fit_resumes_and_says_when_it_gained_nothing(aliased, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "ddcbf_trainer.fitting.export_actor", lambda _, out, networks: shutil.copy(SHIPPED, out)
    )
    command = [
        "train",
        "fit",
        aliased,
        *RADIO,
        "--init",
        "none",
        "--learning-rate",
        1e-9,
        "--out",
        tmp_path / "a.onnx",
    ]
    said = cli(*command, "--steps", 1)
    assert "gained nothing" in said or "starting actor is kept" in said
    first = load_checkpoint(tmp_path / "a.checkpoint.npz")
    cli(*command, "--steps", 2, "--resume")
    second = load_checkpoint(tmp_path / "a.checkpoint.npz")
    assert (first.progress["step"], second.progress["step"]) == (1, 2)
    assert not torch.equal(*(each.tensors["learner/head.weight"] for each in (first, second)))


def test_the_shipped_predictor_helps_at_long_periods_and_is_the_trained_network(tmp_path):
    size = "--preset nr --drops 3 --slots 240 --workers 1"
    cli("sim", "record", tmp_path / "a.h5", *size.split())
    with Dataset(tmp_path / "a.h5") as dataset:
        spans = [Span(dataset, index, range(240)) for index in range(3)]
        conditions = Conditions(soundings=True, sounding_period=8)
        examples = collected(spans, conditions, None, 90, np.random.default_rng(0))
    network = Networks().built("predictor", weights_of(Actor()))
    served = torch.tensor(Actor().predictor.run(examples.spectra.numpy(), examples.facts.numpy()))
    np.testing.assert_allclose(
        served, network(examples.spectra, examples.facts).detach(), atol=2e-3
    )
    assert examples.loss(served) < examples.loss(0 * served) - 0.03


def test_whatever_a_network_gives_the_stations_still_serve(aliased, monkeypatch):
    def wild(_, spectra, facts):
        return np.random.default_rng(0).choice([np.nan, np.inf, -1e9, 0], (len(spectra), 8, 3, 64))

    monkeypatch.setattr(Predictor, "infer", wild)
    result = evaluate(aliased, *RADIO, "--method", "actor", "--every", 50)["actor"]
    assert result["fallbacks"] == 0 and result["sum_rate"] > 0
