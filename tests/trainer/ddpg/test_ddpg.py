import csv

import numpy as np
import pytest
import torch
from helpers import assert_one_line_error, cell_channels, cli, evaluate, shell

from ddcbf_agent import Actor, RequestError, Station, UserError
from ddcbf_agent.actors.paper_design import Design
from ddcbf_datasets import Dataset, write_dataset
from ddcbf_simulator.evaluation.plan import Agent, EvaluationPlan
from ddcbf_simulator.game.paper_game import PaperGame, replayed_terms, rest_without
from ddcbf_simulator.live.socket_run import score_daemons
from ddcbf_trainer.ddpg.networks import Actors
from ddcbf_trainer.ddpg.settings import DdpgSettings, settings_for
from ddcbf_trainer.ddpg.training import DdpgTraining, channels_of
from ddcbf_trainer.experiments import plan
from ddcbf_trainer.runs.checkpoint import load_checkpoint
from ddcbf_trainer.runs.windows import Span

# A high learning rate makes the stations' actors differ within a few updates.
FIT = ["--method", "ddpg", "--learning-rate", 1e-3, "--interferers", 1]


@pytest.fixture(scope="module")
def fitted(recorded, tmp_path_factory):
    out = tmp_path_factory.mktemp("ddpg") / "a.onnx"
    cli("train", "fit", recorded, *FIT, "--steps", 270, "--out", out)
    return out


def test_daemons_stations_and_the_training_game_agree(recorded, fitted, tmp_path):
    design, actors = Actor(fitted).design, Actors(Actor(fitted).design)
    actors.load_state_dict(
        load_checkpoint(fitted.with_name("a.checkpoint.npz")).group("online/actors", ".")
    )
    game, played = PaperGame(design), {"state": [], "action": [], "reward": [], "rate": []}
    with Dataset(recorded) as dataset:
        for _, h in channels_of(Span(dataset, 0, range(24))):
            state = game.states(h)
            action = actors(torch.tensor(state)[:, None])[:, 0].detach().numpy()
            for values, new in zip(
                played.values(), (state, action, game.step(h, action), game.past.rates[None])
            ):
                values.append(new)
    assert abs(action[0] - action[1]).max() > 0.01

    size = ["--cells", 3, "--users", 2, "--antennas", "2x4", "--slots", 24, "--drops", 1]
    cli("sim", "record", tmp_path / "a.h5", *size, "--actor", fitted)
    with Dataset(tmp_path / "a.h5") as dataset:
        for name, values in played.items():
            np.testing.assert_allclose(dataset[0].read(name), values, atol=1e-4)
    (score,) = score_daemons(
        tmp_path / "a.h5",
        EvaluationPlan(agents={"a": Agent(fitted)}),
        budget_ms=60_000,
        lockstep=True,
    )
    np.testing.assert_allclose(score.sum_rates, np.sum(played["rate"], (1, 2)), rtol=1e-4)
    assert not any(score.timings.fallback)


def test_an_actor_says_when_it_does_not_fit(fitted, agents):
    station, h = Station(1, fitted), cell_channels(0)[0, 1]
    for arguments, field in [
        ((h[:, :4], range(6), [2, 3]), "csi.shape"),
        ((h, range(6), [0, 1]), "serve"),
        ((h, [0, 1, 2, 3, 4, 99], [2, 3]), "users"),
    ]:
        with pytest.raises(RequestError, match="was trained for") as refused:
            station.decide(0, *arguments)
        assert refused.value.field == field
    result = shell("agent", "serve", "--bs", 0, "--network", agents(2).file, "--actor", fitted)
    assert_one_line_error(result, "trained for stations 0 to 2")


def test_resuming_repeats_an_unbroken_run(recorded, fitted, tmp_path):
    for steps in (262, 270):
        cli(
            "train",
            "fit",
            recorded,
            *FIT,
            "--steps",
            steps,
            "--out",
            tmp_path / "a.onnx",
            "--resume",
        )
    assert (tmp_path / "a.onnx").read_bytes() == fitted.read_bytes()


@pytest.mark.parametrize(
    "variant",
    [
        ["--power-only", "--state", "local"],
        ["--strategy", "shared", "--state", "local-in"],
        ["--recipe", "tuned", "--steps", 60, "--strategy", "shared", "--power-only"],
        ["--recipe", "exact", "--steps", 60, "--state", "local-out"],
        ["--recipe", "exact", "--steps", 60],
    ],
)
def test_variants_can_be_served(recorded, tmp_path, variant):
    cli("train", "fit", recorded, *FIT, "--steps", 258, "--out", tmp_path / "a.onnx", *variant)
    with Dataset(recorded) as dataset:
        write_dataset(tmp_path / "held.h5", dataset[3].channels()[:, 0])
    served = evaluate(tmp_path / "held.h5", "--method", "actor", "--actor", tmp_path / "a.onnx")[
        "actor"
    ]
    assert served["sum_rate"] == pytest.approx(
        Actor(tmp_path / "a.onnx").provenance["result"]["after"], rel=1e-4
    )


@pytest.mark.parametrize("recipe", ["tuned", "exact"])
def test_other_recipes_resume_and_train_a_super_single_agent(recorded, tmp_path, recipe):
    for name, steps in [("a", 40), ("a", 50), ("b", 50)]:
        options = ["--steps", steps, "--out", tmp_path / f"{name}.onnx", "--strategy", "single"]
        cli("train", "fit", recorded, *FIT, "--recipe", recipe, *options, "--resume")
    assert (tmp_path / "a.onnx").read_bytes() == (tmp_path / "b.onnx").read_bytes()
    with pytest.raises(UserError, match="was made with"):
        cli("train", "fit", recorded, *FIT, *options, "--resume")


def test_a_station_can_work_out_its_reward_for_another_action():
    h, design = cell_channels(0)[0] * 1e7, Design(3, 2, 8, interferers=1)
    (actions, others), game = np.random.default_rng(0).random((2, 3, 10)), PaperGame(design)
    game.step(h, actions)
    terms = replayed_terms(
        design, np.arange(3), h, game.past.signal, rest_without(game.past), others
    )
    for bs in range(3):
        changed = np.where(np.arange(3)[:, None] == bs, others, actions)
        assert terms[bs].sum() == pytest.approx(PaperGame(design).step(h, changed)[bs])


def test_the_super_single_agent_trains_but_no_station_can_run_it(recorded, tmp_path):
    cli(
        "train",
        "fit",
        recorded,
        *FIT,
        "--steps",
        258,
        "--out",
        tmp_path / "a.onnx",
        "--strategy",
        "single",
    )
    with pytest.raises(UserError, match="every cell's current CSI"):
        Station(0, tmp_path / "a.onnx")


@pytest.mark.parametrize("recipe", ["paper", "exact"])
def test_the_penalty_teaches_a_harmful_station_to_go_quiet(tmp_path, recipe):
    # Station 1 barely reaches its own user, and drowns station 0's.
    write_dataset(tmp_path / "a.h5", np.tile([[[1e-5], [0]], [[2e-6], [1e-8]]], (50, 1, 1, 1)))
    settings = DdpgSettings(
        steps=500, batch=32, actor_learning_rate=1e-4, critic_learning_rate=1e-3
    )
    if recipe != "paper":
        settings = settings_for(recipe, steps=400, soft_update=0.02)
    with Dataset(tmp_path / "a.h5") as dataset:
        spans, design = (
            [Span(dataset, 0, range(50))],
            Design(2, 1, 1, interferers=1, power_only=True, **settings.design),
        )
        training = DdpgTraining(spans, design, settings, torch.device("cpu"))
        before = training.held_out_rate(spans)
        training.run(tmp_path / "c.npz", {})
        assert training.held_out_rate(spans) > before + 3


@pytest.mark.parametrize(("recipe", "steps"), [("tuned", 700), ("exact", 250)])
def test_an_actor_reads_from_its_state_which_beam_is_wasted(tmp_path, recipe, steps):
    # One user is out of reach: the first in one drop, and the second in the other.
    with_weak = [np.tile(np.diag(gains), (50, 1, 1, 1)) for gains in ([1e-9, 1e-6], [1e-6, 1e-9])]
    write_dataset(tmp_path / "a.h5", np.concatenate(with_weak))
    with Dataset(tmp_path / "a.h5") as dataset:
        spans = [Span(dataset, 0, range(first, first + 50)) for first in (0, 50)]
        settings = settings_for(recipe, steps=steps, soft_update=0.02)
        training = DdpgTraining(
            spans, Design(1, 2, 2, **settings.design), settings, torch.device("cpu")
        )
        training.run(tmp_path / "c.npz", {})
        (rates, actions), plain = training.play(spans), training.held_out_rate(spans, max_slnr=True)
        # All the power, in place of half, is worth one bit.
        assert rates.mean() > plain + 0.7
        assert training.play(spans, actions.mean(0))[0].mean() < plain + 0.1


def test_exploration_decays_as_in_the_paper():
    sigma, settings = 0.6, DdpgSettings()
    for step in range(256, 6000):
        assert settings.noise_at(step) == pytest.approx(sigma)
        sigma = max(sigma / 1.001, 0.01)


def test_reproduce_writes_every_figure_with_its_numbers_and_resumes(tmp_path, monkeypatch):
    tiny = plan.Size(
        slots=20, sweep_slots=12, seeds=1, sampled_slots=2, costly_slots=1, effort=0.004, batch=10
    )
    monkeypatch.setattr(plan, "QUICK", tiny)
    command = ["train", "reproduce", "--quick", "--out", tmp_path, "--workers", 1]
    cli(*command)
    out = tmp_path / "quick"
    assert {path.stem for path in out.glob("*.png")} == set(plan.NAMES) - {"table"}
    tables = {
        name: list(csv.DictReader((out / f"{name}.csv").read_text().splitlines()))
        for name in plan.NAMES
    }
    for rows in tables.values():
        assert {"exact", "wmmse", "actor"} <= {row["method"] for row in rows}
    with Dataset(out / "work" / "m64-k4-n20.h5") as dataset:
        recorded_rate = dataset[0].read("rate")[20:].sum(-1).mean()
    plain = next(row for row in tables["cdf"] if row["method"] == "mslnr")
    assert float(plain["sum_rate"]) == pytest.approx(recorded_rate, rel=1e-5)
    costs = {row["method"]: row for row in tables["table"]}
    assert (costs["ddpg"]["overhead_values"], costs["wmmse"]["overhead_values"]) == ("736", "21504")
    assert (
        int(costs["ddpg"]["received_bytes"]) > int(costs["actor"]["received_bytes"]) > 6 * 28 * 28
    )

    results = sorted((out / "work").glob("m8-*[0rg].json"))
    lost, kept_at = results[0].read_text(), results[1].stat().st_mtime_ns
    results[0].unlink()
    cli(*command, "antennas")
    assert (results[0].read_text(), results[1].stat().st_mtime_ns) == (lost, kept_at)
