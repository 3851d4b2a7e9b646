"""19 and 61 cells with wrap-around, where a station hears 64 users and 12 neighbours."""

import argparse
from contextlib import ExitStack

import common
import numpy as np

from ddcbf_agent import Actor
from ddcbf_datasets import Dataset
from ddcbf_simulator.evaluation.plan import EvaluationPlan
from ddcbf_simulator.evaluation.players import StationsInProcess
from ddcbf_simulator.evaluation.summary import summarise
from ddcbf_simulator.live.socket_run import score_daemons
from ddcbf_simulator.radio.conditions import Conditions
from ddcbf_simulator.radio.playback import Playback
from ddcbf_simulator.radio.topology import network_for

HEARD = 64


def cost() -> None:
    """The two sizes take turns, slot by slot."""
    runs, received = {}, {}
    with ExitStack() as stack:
        for cells in (19, 61):
            path = common.simulated(cells=cells, heard=HEARD, drops=1, slots=12)
            dataset = stack.enter_context(Dataset(path))
            playback, network = Playback(dataset, 0, Conditions(), 0), network_for(dataset)
            slots = [slot for block in playback.blocks() for slot in block]
            tape = []
            runs[cells] = StationsInProcess(playback, network, Actor(), tape), slots, playback, tape
        for index in range(12):
            for cells, (player, slots, playback, tape) in runs.items():
                player.play(slots[index : index + 1], playback.weights, [False])
                received[cells] = (
                    sum(len(each.to_bytes()) for *_, each in tape[-1].messages) / cells
                )
    decision_us = {cells: 1e6 * np.median(run[0].timings.decision_s) for cells, run in runs.items()}
    common.show(
        ["a station, a slot", "19 cells", "61 cells", "ratio"],
        *(
            [name, f"{values[19]:.0f}", f"{values[61]:.0f}", f"{values[61] / values[19]:.2f}"]
            for name, values in [("decision, us", decision_us), ("bytes received", received)]
        ),
    )


def rates() -> None:
    """Every link is stored, so the interference of unheard links is exact."""
    rows = [["cells", "antennas", "mslnr", "actor", "wmmse, global CSI"]]
    for cells, drops in [(19, 4), (61, 2)]:
        for antennas in ("64", "16"):
            path = common.simulated(cells=cells, antennas=antennas, drops=drops, slots=7)
            result = common.compare(
                path, ["mslnr", "actor", "wmmse"], EvaluationPlan(Conditions(heard=HEARD), skip=6)
            )
            rows.append([cells, antennas, *(f"{each['sum_rate']:.1f}" for each in result.values())])
    common.show(*rows)


def backhaul() -> None:
    """19 real daemons, whose messages pass through a relay."""
    faults = [{"message_loss": loss} for loss in (0, 0.1, 0.25, 0.5)]
    faults += [{"message_delay": delay} for delay in range(1, 6)]
    path = common.simulated(cells=19, antennas="16", drops=2, slots=24)
    plain = common.compare(path, ["mslnr"], EvaluationPlan(Conditions(heard=HEARD), skip=8))[
        "mslnr"
    ]["sum_rate"]
    rows = [["19 daemons", "sum rate", "over max-SLNR"], ["max-SLNR", f"{plain:.1f}", ""]]
    for fault in faults:
        plan = EvaluationPlan(Conditions(heard=HEARD, **fault), skip=8)
        rate = summarise(score_daemons(path, plan, budget_ms=1000, lockstep=True))["sum_rate"]
        label = "{} {}".format(*next(iter(fault.items())))
        rows.append([label, f"{rate:.1f}", f"{rate / plain - 1:+.1%}"])
    common.show(*rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cost, rates, backhaul)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()
