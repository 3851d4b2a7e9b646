"""The table of required information, overhead and computation time."""

import time
from pathlib import Path

import numpy as np

from ddcbf_agent import Actor
from ddcbf_agent.actors.paper_design import Design
from ddcbf_agent.neighbours.context import Entry
from ddcbf_datasets.dataset import Dataset
from ddcbf_simulator.evaluation.methods import LOCAL, SolverEffort, solve
from ddcbf_simulator.evaluation.players import StationsInProcess
from ddcbf_simulator.live.daemons import own_daemons
from ddcbf_simulator.live.socket_run import StationsInLockstep
from ddcbf_simulator.radio.conditions import Conditions
from ddcbf_simulator.radio.playback import Playback, Slot
from ddcbf_simulator.radio.topology import network_for
from ddcbf_trainer.experiments.jobs import Workshop
from ddcbf_trainer.experiments.plan import ExperimentRun, solver_of
from ddcbf_trainer.experiments.tables import Row, write_csv

_SLOTS = 30


def write_cost_table(shop: Workshop, runs: list[ExperimentRun], out: Path) -> list[Path]:
    """Times are taken here, one method at a time, after every worker has finished."""
    shop.record(runs[0].case)
    with Dataset(shop.dataset(runs[0].case)) as dataset:
        drop = dataset[0]
        design = Design(drop.stations, drop.users // drop.stations, drop.antennas)
        rows = [
            _baseline_row(name, dataset, shop)
            for name in ("mslnr", "zg", "wmmse", "fp", "direct-fp", "gradient")
        ]
        rows += [
            _actor_row(r.method, Actor(shop.path(r, ".onnx")), dataset, design.overhead)
            for r in runs
        ]
        rows.append(
            _actor_row("actor", Actor(), dataset, len(Entry) * drop.users * (drop.stations - 1))
        )
    return [write_csv(out / "table.csv", rows)]


def _row(method: str, needs: str, values: int, wire_bytes: object, decision_s: float) -> Row:
    return {
        "method": method,
        "information": needs,
        "overhead_values": values,
        "received_bytes": wire_bytes,
        "decision_ms": 1e3 * decision_s,
    }


def _first_slots(dataset: Dataset) -> tuple[Playback, list[Slot]]:
    playback = Playback(dataset, 0, Conditions(), 0)
    return playback, next(playback.blocks())[:_SLOTS]


def _baseline_row(name: str, dataset: Dataset, shop: Workshop) -> Row:
    (playback, slots), is_local, times_s = _first_slots(dataset), name in LOCAL, []
    effort = SolverEffort(None if name == "mslnr" else shop.iterations(name))
    for slot in slots if is_local else slots[:3]:
        h, select = (x[:1] if is_local else x for x in (slot.truth[0, :, :, 0], slot.select))
        start_s = time.perf_counter()
        solve(solver_of(name), h, select, playback.weights, effort, playback.random(0))
        times_s.append(time.perf_counter() - start_s)
    drop, decision_s = playback.drop, float(np.median(times_s))
    if is_local:
        return _row(name, "local CSI", 0, 0, decision_s)
    return _row(
        name, "global CSI", 2 * drop.antennas * drop.users * (drop.stations - 1), "", decision_s
    )


def _actor_row(name: str, actor: Actor, dataset: Dataset, values: int) -> Row:
    (playback, slots), network = _first_slots(dataset), network_for(dataset)
    direct = StationsInProcess(playback, network, actor)
    direct.play(slots, playback.weights, [False] * len(slots))
    with own_daemons(network, ["--actor", str(actor.path), "--budget-ms", "1000"]) as daemons:
        StationsInLockstep(playback, daemons).play(slots, playback.weights, [False] * len(slots))
        received = daemons.clients[0].status()["received_bytes"] / len(slots)
    needs = "local CSI and the last slot's messages"
    return _row(name, needs, values, round(received), float(np.median(direct.timings.decision_s)))
