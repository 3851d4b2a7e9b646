"""The programs in examples/, and what a user may get wrong in writing their like."""

import copy
import pickle
import runpy
import shutil

import numpy as np
import pytest
import torch
from helpers import LONG_BUDGET, ROOT, cli, evaluate

from ddcbf_agent import Actor, UserError
from ddcbf_simulator import BeamformingEnv

GREEN = ["--model", "green_network.py:Small", "--objective", "green_network.py:efficiency"]
FAULTY = """
import torch
class Narrow(torch.nn.Linear):
    def __init__(self, features, outputs):
        super().__init__(features, 1)
    def forward(self, features, overlap):
        return super().forward(features)
def each(rates, powers):
    return rates
def endless(rates, powers):
    return rates.log().sum()
"""


@pytest.fixture(autouse=True)
def beside_the_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "examples", tmp_path / "work"))


def test_the_robust_precoder_beats_stock_rzf_on_old_soundings(sectors):
    options = ["--soundings", "--method", "rzf", "--precoder", "robust_rzf.py:robust_rzf"]
    rows = evaluate(sectors, *options, "--every", 5)
    assert rows["robust_rzf"]["sum_rate"] > 1.05 * rows["rzf"]["sum_rate"]


def test_an_own_network_learns_its_own_objective_and_a_daemon_serves_it(recorded, agents):
    cli("train", "fit", recorded, *GREEN, "--steps", 8)
    figures = Actor("actor.onnx").provenance["result"]["figures"]
    assert figures["after"] > 1.1 * figures["untrained"]
    (client,) = agents(1).start(0, options=[*LONG_BUDGET, "--actor", "actor.onnx"])
    assert client.beams(0, 1e-6 * np.eye(3), range(3), [0, 1]).decided_by == "actor"
    for options in (["--init", "actor.onnx"], ["--init", "none", "--model", "faulty:Gone"]):
        with pytest.raises(UserError, match=r"another shape|not installed"):
            cli("train", "fit", recorded, *options, "--out", "b.onnx")


def test_the_fair_objective_lifts_the_weak_users(tmp_path):
    size = "--model rayleigh --cells 2 --users 2 --antennas 3 --shadowing-db 8 --slots 1 --drops 40"
    cli("sim", "record", "a.h5", *size.split(), "--workers", 1)
    cli("train", "fit", "a.h5", "--objective", "fair", "--steps", 12)
    rows = evaluate("a.h5", "--method", "actor", "--actor", "default", "--actor", "actor.onnx")
    assert rows["actor"]["geometric_mean_rate"] > 1.2 * rows["default"]["geometric_mean_rate"]


@pytest.mark.parametrize(
    ("option", "name", "words"),
    [
        ("--model", "Narrow", r"must return \[station, user, outputs\]"),
        ("--model", "Narow", "Narrow"),
        ("--objective", "each", "must return one number"),
        ("--objective", "endless", "must be finite"),
    ],
)
def test_a_faulty_network_or_objective_is_refused_at_once(recorded, tmp_path, option, name, words):
    (tmp_path / "faulty.py").write_text(FAULTY)
    with pytest.raises(UserError, match=words):
        cli("train", "fit", recorded, option, f"{tmp_path}/faulty.py:{name}")
    assert not list(tmp_path.rglob("actor.*"))


def test_the_policy_of_stable_baselines_becomes_an_actor(recorded):
    runpy.run_path("ppo_policy.py")["main"](recorded, "ppo.onnx", 400)
    rows = evaluate(recorded, "--method", "mslnr,actor", "--actor", "ppo.onnx")
    assert rows["actor"]["sum_rate"] > 0.9 * rows["mslnr"]["sum_rate"]
    assert list(rows["actor"]["decided_by"]) == ["actor"]


def test_an_exported_policy_gives_its_rates_in_the_environment(recorded):
    env, rates = BeamformingEnv(recorded), []
    sizes = env.observation_space("bs_0").shape[0], env.action_space("bs_0").shape[0]
    torch.manual_seed(0)
    policies = {
        agent: torch.nn.Sequential(torch.nn.Linear(*sizes), torch.nn.Sigmoid()).requires_grad_(
            False
        )
        for agent in env.possible_agents
    }
    for drop in range(4):
        seen, _ = env.reset(options={"drop": drop})
        while env.agents:
            actions = {
                agent: it(torch.tensor(seen[agent])).numpy() for agent, it in policies.items()
            }
            seen, _, _, _, infos = env.step(actions)
            rates.append(infos["bs_0"]["sum_rate"])
    env.export(policies, "mine.onnx")
    row = evaluate(recorded, "--method", "actor", "--actor", "mine.onnx")["actor"]
    assert row["sum_rate"] == pytest.approx(np.mean(rates), rel=1e-4)
    with pytest.raises(UserError, match="must return the actions alone"):
        env.export(torch.nn.Linear(sizes[0], 1), "other.onnx")


def test_a_copy_of_the_environment_goes_on_from_the_same_slot(recorded):
    env = BeamformingEnv(recorded)
    env.reset(seed=3)
    actions = {agent: env.action_space(agent).sample() for agent in env.agents}
    seen = env.step(actions)[0]
    np.testing.assert_array_equal(env.state(), np.concatenate(list(seen.values())))
    assert env.state() in env.state_space
    copies = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    assert [each.step(actions)[1] for each in copies] == [env.step(actions)[1]] * 2
