"""The docs' examples, followed to the letter."""

import importlib
import os
import re
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import PACKAGES, ROOT, cli, free_port
from sionna.phy.channel import tr38901

from ddcbf_agent import Actor
from ddcbf_agent.protocol.network import load_network
from ddcbf_simulator.channels import antennas, geometry, rays
from ddcbf_simulator.channels.scenario import load_scenario

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def test_the_testbed_page(tmp_path):
    # Only the ports change, so that the test cannot reach an agent that someone else runs.
    network = re.sub(r":5\d\d\d", lambda _: f":{free_port()}", examples("testbed.md", "toml")[0])
    (tmp_path / "network.toml").write_text(network)
    (tmp_path / "radio.py").write_text(examples("testbed.md", "python")[0])
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    # Other tests share the cores, so the agents get the time that a free machine would give them.
    steps = "".join(examples("testbed.md", "sh")).replace("--record", "--budget-ms 1000 --record")
    with (tmp_path / "output").open("w") as output:
        script = subprocess.Popen(
            ["bash", "-ec", steps],
            cwd=tmp_path,
            env=os.environ | {"PATH": path},
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        script.wait(280)
    finally:
        if script.returncode != 0:
            os.killpg(script.pid, signal.SIGKILL)
    said = (tmp_path / "output").read_text()
    assert script.returncode == 0, said
    agents, stock = map(float, re.search(r"agents (.*), zero-forcing (.*)", said).groups())
    assert 1.6 < agents / stock < 2
    assert float(re.search(r"carry (\S+) times as much", said)[1]) > 1.2
    assert Actor(tmp_path / "tuned.onnx").provenance["init"] == Actor().checksum


def test_the_python_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("".join(examples("python.md", "python")), names)
    assert names["decision"].source == "actor"


def test_the_known_answer_and_the_loop_inside_sionna():
    exec(examples("stack.md", "python")[0], {})
    exec(examples("sionna.md", "python")[0], names := {})
    assert names["rates"]["agents"] > 1.2 * names["rates"]["rzf"] > 0
    # With a channel that passes the beams through, the result shows their powers.
    precoder, power_w = names["precoders"]["agents"], names["power_w"].clone()
    power_w[0, 1, 2:] = 0
    h = names["h"][0]
    through = 0 * h
    through[0, :, 0, :, :12] = torch.eye(12)[:, None, :, None, None]
    leaving = precoder(through, power_w, h_hat=h, alpha=6e-16)[0, :, 0].abs().square().sum(0)
    assert not leaving[1, 2:].any()
    assert 0 < leaving[1].sum(0).max() <= power_w[0, 1].sum()


def test_the_public_api_is_what_the_python_page_lists():
    listed = re.findall(
        r"^\|[^|]*\| `(\w+)` \|", (ROOT / "docs/python.md").read_text(), re.MULTILINE
    )
    modules = [importlib.import_module(package) for package in PACKAGES.values()]
    public = [name for m in modules for name in getattr(m, "__all__", []) if getattr(m, name)]
    assert sorted(listed) == sorted(public)


def test_the_simulation_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    said = [
        cli("sim", *line.split()[1:])
        for line in "".join(examples("simulation.md", "sh")).splitlines()
    ]
    assert "times as much as under scheduled RZF" in said[-1]
    Path("s.toml").write_text(examples("simulation.md", "toml")[0])
    assert load_scenario(Path("s.toml")).wrap_around
    Path("n.toml").write_text(examples("formats.md", "toml")[0])
    assert load_network(Path("n.toml")).site(1).neighbours == (0,)


def test_the_page_on_your_own_method_and_the_first_import(tmp_path):
    (tmp_path / "mine.py").write_text(examples("own-method.md", "python")[0])
    steps = "".join([*examples("own-method.md", "sh"), examples("importing.md", "sh")[0]])
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-ec", steps],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert len(re.findall(r"^my_rzf +\d", done.stdout, re.MULTILINE)) >= 3
    assert all((tmp_path / name).exists() for name in ("snr.png", "users.csv", "lab.npz"))


def test_the_import_recipes(tmp_path, monkeypatch):

    monkeypatch.chdir(tmp_path)
    scenario = load_scenario(None, cells=2, users=1)
    model = tr38901.UMa(
        2.6e9,
        "low",
        antennas.panel_array(scenario),
        antennas.panel_array(scenario, 2, 2),
        "downlink",
    )
    model.set_topology(
        **rays.sionna_topology(scenario, geometry.draw_geometry(scenario, np.random.default_rng(0)))
    )
    sizes = [
        "slots 100, subbands 1, stations 2, users 2",
        "drops 200, slots 1, subbands 2, stations 3",
    ]
    scene = np.full((50, 1, 4, 2), 1e-6j / 512**0.5) * (np.arange(50) < 30)[:, None, None, None]
    stations = [SimpleNamespace(channel=scene, ch_params={"ofdm": {"subcarriers": 512}})] * 3
    for recipe, size in zip(examples("importing.md", "python"), sizes, strict=True):
        exec(recipe, {"np": np, "model": model, "stations": stations})
        assert size in cli("data", *recipe.split("# ddcbf-data")[1].split(), "--force")
    np.testing.assert_allclose(np.load("scene.npy"), 1e-6j)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_options_exist(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
    for tool, name, rest in re.findall(r"ddcbf-(agent|data|sim|train) ([a-z]+)([^`\n]*)", text):
        assert set(re.findall(r"--[\w-]+", rest)) <= set(cli(tool, name, "--help").split())
