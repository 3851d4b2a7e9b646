"""Local processes and a real Dask cluster on loopback."""

import subprocess
import sys
import threading

import numpy as np
import psutil
import pytest
from distributed import LocalCluster
from helpers import assert_one_line_error, cli, evaluate, free_port, program, shell, wait_until

from ddcbf_datasets import Dataset

SIZE = ["--cells", 3, "--users", 2, "--antennas", "2x4", "--slots", 24, "--drops", 24]


@pytest.fixture(scope="module")
def cluster():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as running:
        yield running


def record_while_killing(out, victim, *options):
    killed = []

    def kill():
        wait_until(lambda: list(out.with_suffix(".h5.parts").glob("0*.h5")))
        (process := victim()).kill()
        killed.append(process)

    thread = threading.Thread(target=kill)
    thread.start()
    cli("sim", "record", out, *SIZE, *options)
    thread.join()
    assert killed


def assert_starts_with(path, recorded):
    with Dataset(path) as more, Dataset(recorded) as fewer:
        assert len(more) == 24
        for one, other in zip(more, fewer):
            np.testing.assert_array_equal(one.channels(), other.channels())


def test_local_workers_survive_a_kill_and_change_nothing(recorded, tmp_path):
    def newest_worker():
        workers = [c for c in psutil.Process().children() if "spawn_main" in " ".join(c.cmdline())]
        return max(workers, key=psutil.Process.create_time)

    record_while_killing(tmp_path / "a.h5", newest_worker, "--workers", 2)
    assert_starts_with(tmp_path / "a.h5", recorded)


def test_a_dask_cluster_survives_a_kill_and_changes_nothing(recorded, tmp_path, cluster):
    on_cluster = ["--scheduler", cluster.scheduler_address]
    record_while_killing(
        tmp_path / "a.h5", lambda: psutil.Process(cluster.workers[0].pid), *on_cluster
    )
    assert_starts_with(tmp_path / "a.h5", recorded)
    options = ["--method", "wmmse-random,actor", "--every", 8, "--csi-error-db", 0, "--churn", 0.2]
    here, there = evaluate(recorded, *options), evaluate(recorded, *options, *on_cluster)
    for name in here:
        assert here[name]["sum_rate_ci95"] == there[name]["sum_rate_ci95"]


def test_a_lost_scheduler_is_one_line(recorded, tmp_path):
    address = f"tcp://127.0.0.1:{(port := free_port())}"
    start = ["-m", "distributed.cli.dask_scheduler", "--host", "127.0.0.1", "--port", str(port)]
    with (tmp_path / "log").open("w") as log:
        scheduler = subprocess.Popen(
            [sys.executable, *start, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
            stderr=log,
        )
    try:
        command = [program("sim"), "evaluate", recorded, "--scheduler", address]
        wait_until(lambda: "Scheduler at" in (tmp_path / "log").read_text())
        waiting = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        wait_until(lambda: "Receive client connection" in (tmp_path / "log").read_text())
    finally:
        scheduler.kill()
        scheduler.wait()
    said = waiting.communicate(timeout=100)[1]
    assert (waiting.returncode, said.count("\n")) == (1, 1), said
    assert "Dask scheduler" in said


def test_no_part_of_dask_prints_a_traceback_of_its_own(cluster):
    """Which part notices a lost scheduler is a race, so each is made to complain."""
    script = f"""
import logging
from ddcbf_simulator.workers import Workers
print(Workers(scheduler="{cluster.scheduler_address}").map(abs, [(-2,)], "jobs"))
for part in ("client", "batched", "core", "comm.tcp"):
    logging.getLogger("distributed." + part).error("lost", stack_info=True)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert (done.stdout, done.stderr) == ("[2]\n", "")


def test_a_scheduler_without_ddcbf_is_named(recorded, tmp_path):
    (tmp_path / "ddcbf_simulator.py").write_text(
        "raise ModuleNotFoundError(\"No module named 'ddcbf_simulator'\")"
    )
    address = f"tcp://127.0.0.1:{free_port()}"
    quiet = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--host"]
    commands = [
        ["scheduler", *quiet, address],
        ["worker", address, "--no-nanny", *quiet, "127.0.0.1"],
    ]
    options = {"cwd": tmp_path, "stderr": subprocess.DEVNULL}
    processes = [
        subprocess.Popen([sys.executable, "-m", "dask", *it], **options) for it in commands
    ]
    try:
        done = shell("sim", "evaluate", recorded, "--method", "mslnr", "--scheduler", address)
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert_one_line_error(done, "cannot load this ddcbf")
