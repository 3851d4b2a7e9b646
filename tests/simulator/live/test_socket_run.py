import json
import signal
import subprocess

import numpy as np
import psutil
import pytest
from helpers import cli, program, wait_until

from ddcbf_agent import Actor
from ddcbf_datasets import Dataset
from ddcbf_simulator.evaluation.plan import EvaluationPlan
from ddcbf_simulator.evaluation.players import StationsInProcess
from ddcbf_simulator.live.clocked_play import OnTheAir, first_play
from ddcbf_simulator.live.daemons import own_daemons
from ddcbf_simulator.live.real_time import ClockedRadio
from ddcbf_simulator.live.socket_run import SlotNumbers, StationsInLockstep, _running_daemons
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
        (Conditions.of_radio("field", sounding_hops=2, sounding_switching=True), "--preset nr"),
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
                    StationsInLockstep(playback, daemons),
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
    result = json.loads(
        cli("sim", "run", recorded, "--network", network.file, "--json", "--budget-ms", 1e5)
    )
    assert result["actor"]["missed_budgets"] == result["actor"]["fallbacks"] == 3 * 4 * 24
    assert result["actor"]["sum_rate"] == pytest.approx(result["mslnr"]["sum_rate"], rel=1e-4)
    assert result["actor"]["round_trip_ms"] > result["actor"]["decision_ms"]
    assert clients[1].status()["slots"] == 4 * 24


def test_a_late_reply_leaves_the_last_weights_on_the_air(agents, recorded):
    network = agents(3)
    network.start(0, 1, 2, options=["--budget-ms", 0.001])
    with Dataset(recorded) as dataset, _running_daemons(network.file, None) as daemons:
        playback = Playback(dataset, 0, Conditions(), 0)
        (slots,), tape = playback.blocks(), first_play(playback, daemons, EvaluationPlan(), [])
        with ClockedRadio(playback, daemons, [0, 1, 2], tape, SlotNumbers(daemons), 1) as radio:
            for place, period in enumerate(tape):
                radio.send_slot(place, {bs: told.request for bs, told in period.told.items()}, {})
        for wire in radio.wires.values():
            wire.read()
            for t, (_, beams) in wire.replies.items():
                wire.asked[t] = wire.asked[t]._replace(at_s=10 * t)
                wire.replies[t] = 10 * t + 2 * (t in (0, 5)), beams
        w = OnTheAir(playback, [radio], 0).play(slots, playback.weights, [True] * len(slots))
    assert not w[0].any() and not np.array_equal(w[5], w[6])
    np.testing.assert_array_equal(w[5], w[4])


def test_in_turn_with_all_the_time_comes_near_the_stations_in_process(sectors):
    options = [
        "--radio",
        "field",
        "--method",
        "untrained",
        "--actor",
        "none",
        "--skip",
        60,
        "--json",
    ]
    result = json.loads(cli("sim", "run", sectors, "--in-turn", "--budget-ms", 1e5, *options))
    assert result["actor"]["sum_rate"] == pytest.approx(result["untrained"]["sum_rate"], rel=0.25)
    assert result["actor"]["plan_age_slots"] == result["actor"]["fallbacks"] == 0


@pytest.mark.parametrize("stop", [None, signal.SIGTERM, signal.SIGKILL])
def test_run_leaves_no_process_behind(recorded, stop):
    run = psutil.Popen([program("sim"), "run", recorded], stdout=subprocess.DEVNULL)
    wait_until(lambda: sum("serve" in child.cmdline() for child in run.children()) == 3)
    daemons = run.children(recursive=True)
    if stop:
        run.send_signal(stop)
    assert (run.wait(120) == 0) == (stop is None)
    wait_until(lambda: not any(d.is_running() and d.status() != "zombie" for d in daemons))
