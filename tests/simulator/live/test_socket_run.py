import json
import signal
import subprocess

import numpy as np
import psutil
import pytest
from helpers import cli, program, wait_until

from ddcbf_agent import Actor
from ddcbf_datasets import Dataset
from ddcbf_simulator.evaluation.players import StationsInProcess
from ddcbf_simulator.live.daemons import own_daemons
from ddcbf_simulator.live.socket_run import StationsOverSockets
from ddcbf_simulator.radio.conditions import Conditions
from ddcbf_simulator.radio.playback import Playback
from ddcbf_simulator.radio.topology import network_for

EVERYTHING = Conditions(
    csi_age=1,
    csi_error_db=0,
    csi_period=2,
    antenna_budget=1.5,
    churn=0.2,
    random_weights=True,
    heard=5,
    message_loss=0.3,
    message_delay=1,
)


@pytest.mark.parametrize(
    ("conditions", "options"),
    [
        (Conditions(), "--subbands 1"),
        (EVERYTHING, "--subbands 2"),
        (Conditions(soundings=True, churn=0.2), "--preset nr"),
    ],
)
def test_daemons_give_the_beams_of_the_in_process_run(tmp_path, conditions, options):
    size = [
        "--cells",
        3,
        "--users",
        2,
        "--antennas",
        4,
        "--drops",
        2,
        "--slots",
        36,
        "--workers",
        1,
    ]
    cli("sim", "record", tmp_path / "a.h5", *size, *options.split())
    with Dataset(tmp_path / "a.h5") as dataset:
        network = network_for(dataset)
        with own_daemons(
            network, ["--budget-ms", "60000"], relayed=conditions is EVERYTHING
        ) as daemons:
            for index in range(2):
                playback = Playback(dataset, index, conditions, 0)
                (slots,) = playback.blocks()
                players = (
                    StationsInProcess(playback, network, Actor()),
                    StationsOverSockets(playback, daemons, True),
                )
                direct, served = (
                    p.play(slots, playback.weights, [True] * len(slots)) for p in players
                )
                for one, other in zip(direct, served, strict=True):
                    np.testing.assert_allclose(other, one, atol=1e-5)
                assert not any(players[1].timings.fallback)
                if conditions is EVERYTHING:
                    break  # delayed messages of this drop would still be under way


def test_run_uses_the_daemons_of_a_network_file_and_counts_missed_budgets(agents, recorded):
    network = agents(3)
    clients = network.start(0, 1, 2, options=["--budget-ms", 0.001])
    result = json.loads(cli("sim", "run", recorded, "--network", network.file, "--json"))
    assert result["actor"]["missed_budgets"] == result["actor"]["fallbacks"] == 3 * 4 * 24
    assert result["actor"]["sum_rate"] == pytest.approx(result["mslnr"]["sum_rate"], rel=1e-4)
    assert result["actor"]["round_trip_ms"] > result["actor"]["decision_ms"]
    assert clients[1].status()["slots"] == 4 * 24


@pytest.mark.parametrize("stop", [None, signal.SIGTERM, signal.SIGKILL])
def test_run_leaves_no_process_behind(recorded, stop):
    run = psutil.Popen([program("sim"), "run", recorded], stdout=subprocess.DEVNULL)
    wait_until(lambda: sum("serve" in child.cmdline() for child in run.children()) == 3)
    daemons = run.children()
    if stop:
        run.send_signal(stop)
    assert (run.wait(120) == 0) == (stop is None)
    wait_until(lambda: not any(d.is_running() and d.status() != "zombie" for d in daemons))
