"""The layout, the commands' help, and installing from a wheel or from git."""

import ast
import importlib
import os
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest
from helpers import PACKAGES, ROOT, cell_channels, cli, shell

from ddcbf_agent import Client

ORDER = list(PACKAGES.values())
AGENT_NEEDS = {
    "_cffi_backend",  # installed by cffi
    "cffi",
    "dpkt",
    "filelock",
    "msgpack",
    "numpy",
    "onnxruntime",
    "prometheus_client",
    "psutil",
    "typer",
    "zmq",
}


def imported_by(package):
    names = set()
    for path in next(ROOT.glob(f"*/{package}")).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                names.add(node.module)
    return {name.split(".")[0] for name in names} - sys.stdlib_module_names


def test_the_agent_needs_only_the_base_install():
    assert imported_by("ddcbf_agent") == AGENT_NEEDS | {"ddcbf_agent"}


@pytest.mark.parametrize("tool", PACKAGES)
def test_help_has_an_example_and_loads_nothing_heavy(tool):
    result = shell(tool, "--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert f"Example: ddcbf-{tool}" in result.stdout
    assert "typer" in result.stderr
    assert "numpy" not in result.stderr
    assert shell(tool, "--version").stdout.startswith("ddcbf 0.")
    for command in importlib.import_module(f"{PACKAGES[tool]}.cli").app.registered_commands:
        assert (
            f"ddcbf-{tool} {command.name}" in cli(tool, command.name, "--help").split("Example:")[1]
        )


def test_a_half_made_environment_is_made_again_and_the_user_s_pip_never_runs(tmp_path):
    (tmp_path / ".venv" / "bin").mkdir(parents=True)
    (tmp_path / ".venv" / "bin" / "python").symlink_to(Path(sys.executable).resolve())
    (tmp_path / "pip").write_text("#!/bin/sh\ntouch ran\n")
    (tmp_path / "pip").chmod(0o755)
    offline = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "PYTHON": sys.executable}
    offline |= {"PIP_NO_INDEX": "1", "PIP_CONFIG_FILE": os.devnull}
    command = ["bash", "-ec", f"source {ROOT}/tools/environment.sh train"]
    done = subprocess.run(command, cwd=tmp_path, env=offline, capture_output=True, text=True)
    assert "No matching distribution found for uv" in done.stderr
    assert (tmp_path / ".venv" / "pyvenv.cfg").exists() and not (tmp_path / "ran").exists()


def test_a_base_install_from_git_with_the_lowest_versions_serves_and_names_the_extra(
    tmp_path, agents, monkeypatch
):
    monkeypatch.setenv("DDCBF_KERNELS", "portable")  # each variant takes a while to compile

    def run(*command, **options):
        return subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)

    source, tools = tmp_path / "source", tmp_path / "venv" / "bin"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "out", "*.so", "__pycache__"))
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@localhost"]
    for step in (["init"], ["add", "."], ["commit", "-m", "test"]):
        run(*git, *step, check=True)
    run(sys.executable, "-m", "venv", "--without-pip", tools.parent, check=True)
    uv, there = [sys.executable, "-m", "uv", "pip"], ["--python", tools / "python"]
    without_compiler = os.environ | {"CC": "false"}
    built = run(
        sys.executable,
        "-m",
        "pip",
        "wheel",
        "--no-deps",
        "--no-build-isolation",
        "-w",
        tmp_path,
        f"git+file://{source}",
        env=without_compiler,
    )
    assert built.returncode == 0, built.stderr
    (wheel,) = tmp_path.glob("*.whl")
    assert {name.split("/")[0] for name in zipfile.ZipFile(wheel).namelist()} > set(ORDER)
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    lowest = [need.replace(">=", "==") for need in needs]
    run(*uv, "install", *there, wheel, *lowest, check=True)
    installed = set(run(*uv, "list", *there).stdout.split())
    assert installed & {"numpy", "torch", "h5py", "scipy"} == {"numpy"}

    run(tools / "ddcbf-agent", "files", tmp_path / "glue", check=True)
    for name in ("clients/ddcbf.h", "clients/private/ddcbf_ask.m", "ddcbf-agent@.service"):
        given = tmp_path / "glue" / name.removeprefix("clients/")
        assert given.read_bytes() == (ROOT / "tools" / name).read_bytes()

    (tmp_path / "a.h5").touch()
    for tool, *arguments in [
        ("data", "info", "a.h5"),
        ("sim", "record", "b.h5"),
        ("train", "fit", "a.h5"),
    ]:
        assert (
            "needs the [train] extra"
            in run(tools / f"ddcbf-{tool}", *arguments, cwd=tmp_path).stderr
        )
    network = agents(1)
    command = [
        tools / "ddcbf-agent",
        "serve",
        "--bs",
        "0",
        "--network",
        network.file,
        "--budget-ms",
        "60000",
    ]
    network.processes[0] = subprocess.Popen(command, cwd=tmp_path)
    with Client(network.radio[0], timeout_s=60) as client:
        assert client.beams(0, cell_channels(0)[0, 0], range(6), [0, 1]).source == "actor"
        client.sound(0, cell_channels(0)[0, :2, :2, :, None], [7, 8], snr_db=[20, 20])
        assert client.beams(1, serve=[7, 8], w_bits=9).source == "actor"

    network.processes[0].terminate()
    network.processes[0].wait()
    shutil.copy(ROOT / "examples" / "robust_rzf.py", tmp_path)
    command += ["--precoder", "robust_rzf.py:robust_rzf"]
    network.processes[0] = subprocess.Popen(command, cwd=tmp_path)
    with Client(network.radio[0], timeout_s=60) as client:
        assert client.beams(0, cell_channels(0)[0, 0], range(6), [0, 1]).decided_by == "robust_rzf"
