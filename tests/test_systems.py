"""Other processors and operating systems, as far as they can be tried from here."""

import json
import os
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import hatch_build
import numpy as np
import pytest
from compilers import SOURCES, ZIG, build
from helpers import assert_one_line_error, cell_channels, shell

from ddcbf_agent.support.system import without_launcher

ARM_LIBRARIES = Path("/usr/aarch64-linux-gnu")
WITHOUT_POSIX = """
import mmap, os, select, signal, socket, sys
import psutil  # which has a backend of its own for each system
for module, names in [
    (os, "sched_getaffinity sched_setaffinity memfd_create nice fork killpg"),
    (signal, "SIGHUP SIGKILL pthread_sigmask"),
    (select, "poll epoll"),
    (socket, "AF_UNIX"),
    (mmap, "MADV_DONTNEED"),
]:
    for name in names.split():
        delattr(module, name)
sys.modules["fcntl"] = None
socket.socketpair = lambda usual=socket.socketpair: usual(1)  # Windows has its own

def fsync(descriptor, usual=os.fsync):
    os.write(descriptor, b"")  # fails on a read handle
    usual(descriptor)

os.fsync = fsync
"""


def test_import_and_real_daemons_work_without_posix_calls(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(WITHOUT_POSIX)
    np.save(tmp_path / "h.npy", cell_channels(0, cells=2))
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path)}}
    done = shell("data", "import", "h.npy", "a.h5", "--axes", "slot,bs,user,antenna", **options)
    assert done.returncode == 0, done.stderr
    run = ["run", "a.h5", "--lockstep", "--budget-ms", 60_000, "--message-delay", 1, "--json"]
    done = shell("sim", *run, **options)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["actor"]["fallbacks"] == 0
    assert_one_line_error(shell("agent", "serve", "--bs", 0, "--cpu", 0, **options), "Linux only")


@pytest.mark.parametrize("name", [name for name in hatch_build.TARGETS if "linux" not in name])
def test_the_kernels_compile_for(name, tmp_path):
    flags = ["-c", "-O0", "-Werror", "-Wno-psabi", "-target", hatch_build.TARGETS[name].triple]
    for source in SOURCES:
        assert build(ZIG, tmp_path / "a.o", *flags, source).stat().st_size


@pytest.mark.skipif(
    not (shutil.which("qemu-aarch64") and ARM_LIBRARIES.exists()),
    reason="needs qemu-user and libc6-arm64-cross",
)
def test_the_arm_kernels_give_the_same_results(tmp_path):
    sources = [Path(__file__).with_name("tour.cc"), *SOURCES]
    own = build(["g++"], tmp_path / "own", *sources)
    target = hatch_build.TARGETS["linux-arm64"].triple
    arm = build(ZIG, tmp_path / "arm", "-O1", "-target", target, *sources)
    emulator = ["qemu-aarch64", "-L", ARM_LIBRARIES]
    ours, theirs = (
        np.array(subprocess.check_output(c).split(), float) for c in ([own], [*emulator, arm])
    )
    assert (ours > 1e-3).sum() > 60
    np.testing.assert_allclose(theirs, ours, rtol=0.02, atol=1e-3)


@pytest.mark.parametrize(("options", "mode"), [([], 0o600), (["--group-access"], 0o660)])
def test_who_may_open_an_ipc_radio_socket(agents, options, mode):
    network = agents(1)
    network.start(0, options=options)
    modes = [
        Path(each[0].removeprefix("ipc://")).stat().st_mode
        for each in (network.radio, network.peer)
    ]
    assert list(map(stat.S_IMODE, modes)) == [mode, 0o600]


@pytest.mark.parametrize(
    "command",
    [
        "train fit {data} --method ddpg --state most",
        "train fit {data} --method ddpg --recipe best",
        "train fit {data} --device gpu",
        "train fit {data} --init nothing.onnx",
        "train fit {text}",
        "train export {text}",
        "train pretrain --init {text}",
        "train reproduce everything",
        "sim record b.h5 --actor {text}",
        "sim record b.h5 --in-car",
        "sim evaluate {data} --link-level --method nothing",
    ],
)
def test_refusals_come_before_torch_is_loaded(command, recorded, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.modules['torch'] = None")
    arguments = command.format(data=recorded, text=tmp_path / "sitecustomize.py").split()
    done = shell(*arguments, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert_one_line_error(done)
    assert "extra" not in done.stderr


def test_a_missing_extra_is_named_in_a_script_too():
    script = (
        "import sys; sys.modules['pettingzoo'] = None; from ddcbf_simulator import BeamformingEnv"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert_one_line_error(done, "needs the [env] extra")


def test_a_core_outside_the_usual_set_can_be_pinned_to(agents):
    """To a process, an isolated core is one that its affinity leaves out."""
    usual, *others = sorted(os.sched_getaffinity(0))
    if not others:
        pytest.skip("needs two cores")
    network = agents(1)
    options = {
        "options": ["--cpu", others[0]],
        "preexec_fn": lambda: os.sched_setaffinity(0, [usual]),
    }
    network.start(0, **options)
    assert os.sched_getaffinity(network.processes[0].pid) == {others[0]}
    command = ["serve", "--bs", 0, "--network", agents(1).file, "--cpu", 4000]
    assert_one_line_error(shell("agent", *command), "CPU 4000 is not available")


def test_a_child_that_bypasses_the_launcher_is_the_interpreter_itself():
    command, environment = without_launcher([sys.executable, "-c", "import os; print(os.getpid())"])
    assert (command[0], environment["__PYVENV_LAUNCHER__"]) == (
        sys._base_executable,
        sys.executable,
    )
    child = subprocess.Popen(command, env=environment, stdout=subprocess.PIPE)
    assert int(child.communicate()[0]) == child.pid
