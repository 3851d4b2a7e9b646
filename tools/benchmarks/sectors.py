"""The shipped actor on the 5G preset, on drops that it has never seen, with no deadline.

gain      with full buffers beside the rivals, for each radio of --radio
faults    what each fault of a radio costs
training  the shipped actor beside --actor none
efforts   what a planner that is short of time gives up, and what late soundings cost
exact     on exact CSI, beside WMMSE
"""

import functools

import common

from ddcbf_agent import Actor
from ddcbf_agent.planner import EFFORTS
from ddcbf_datasets import Dataset
from ddcbf_simulator.evaluation.plan import EvaluationPlan
from ddcbf_simulator.evaluation.players import StationsInProcess
from ddcbf_simulator.evaluation.runner import play
from ddcbf_simulator.radio.conditions import RADIOS, Conditions
from ddcbf_simulator.radio.playback import Playback
from ddcbf_simulator.radio.topology import network_for
from ddcbf_simulator.workers import Workers

FAULTS = {
    "none": {},
    "each port has its own phase": {"sounding_loose_ports": True},
    "no SNR": {"sounding_no_snr": True},
    "power control, and biased gains": {"sounding_power_control": True},
    "one port at a time": {"sounding_switching": True},
    "half of the band at a time": {"sounding_hops": 2},
    "cells share sounding resources": {"sounding_reuse_db": -12},
    "reciprocity error of -20 dB": {"calibration_error_db": -20},
    "the same, with feedback": {"calibration_error_db": -20, "feedback": True},
    "outside interference": {"outside_db": 15},
    "the same, with feedback ": {"outside_db": 15, "feedback": True},
    "only own users are heard": {"own_only": True},
    "no messages": {"message_loss": 1},
}
EXACT = {"the preset": {}, "4 ports": {"ports": 4}, "12 users": {"users": 12}}


def preset(drops: int, slots: int = 240, **options):
    return common.simulated(preset="nr", drops=drops, slots=slots, **options)


def second_half(slots: int = 240, radio: str = "ideal", **options) -> EvaluationPlan:
    return EvaluationPlan(Conditions.of_radio(radio, **options), skip=slots // 2, every=7)


def gain() -> None:
    methods = ["rzf-perfect", "rzf", "rzf-predicted", "scheduled", "actor"]
    rows = [["radio", *methods, "actor / scheduled"]]
    for radio in RADIOS:
        found = common.compare(preset(4), methods, second_half(radio=radio))
        rates = [each["sum_rate"] for each in found.values()]
        rows.append([radio, *(f"{rate:.1f}" for rate in rates), f"{rates[-1] / rates[-2]:.2f}"])
    common.show(*rows)


def faults() -> None:
    rows = [["fault", "stock RZF", "agents", "ratio"]]
    for name, options in FAULTS.items():
        found = common.compare(preset(2), ["rzf", "actor"], second_half(**options))
        stock, ours = (each["sum_rate"] for each in found.values())
        rows.append([name, f"{stock:.1f}", f"{ours:.1f}", f"{ours / stock:.2f}"])
    common.show(*rows)


def training() -> None:
    rows = [["sounded every, ms", "untrained", "shipped", "ratio"]]
    for period in (4, 8, 16):
        plan = second_half(640, sounding_period=period)
        found = common.compare(preset(2, 640), ["untrained", "actor"], plan)
        before, after = (each["sum_rate"] for each in found.values())
        rows.append([5 * period, f"{before:.1f}", f"{after:.1f}", f"{after / before:.3f}"])
    common.show(*rows)


def rate_at(path, drop: int, effort: int) -> float:
    with Dataset(path) as dataset:
        playback = Playback(dataset, drop, (plan := second_half()).conditions, 0)
        player = StationsInProcess(playback, network_for(dataset), Actor())
        for planner in (station.planner for station in player.stations.values()):
            planner.take = functools.partial(planner.take, effort=EFFORTS[effort])
            planner.plan = functools.partial(planner.plan, effort=EFFORTS[effort])
        return sum(play(playback, [player], plan)[0].sum_rates)


def efforts() -> None:
    path, levels = preset(2, users=10, subbands=17, bandwidth_mhz=24.48), range(len(EFFORTS))
    rates = [
        sum(Workers().map(rate_at, [(path, drop, n) for drop in range(2)], "")) for n in levels
    ]
    common.show(["effort", *levels], ["throughput", *(f"{rate / rates[0]:.3f}" for rate in rates)])
    plans = [second_half(sounding_delay=1 + late) for late in levels]
    rates = [common.compare(path, ["actor"], plan)["actor"]["sum_rate"] for plan in plans]
    shares = (f"{rate / rates[0]:.3f}" for rate in rates)
    common.show(["periods that soundings are late", *levels], ["throughput", *shares])


def exact() -> None:
    methods, plan = (
        ["wmmse", "gradient", "actor"],
        EvaluationPlan(Conditions(max_layers=16), skip=20),
    )
    rows = [["on exact CSI", *methods, "actor / wmmse"]]
    for name, scenario in EXACT.items():
        path = preset(4, 21, subbands=4, bandwidth_mhz=5.76, **scenario)
        rates = [each["sum_rate"] for each in common.compare(path, methods, plan).values()]
        rows.append([name, *(f"{rate:.1f}" for rate in rates), f"{rates[-1] / rates[0]:.2f}"])
    common.show(*rows)


if __name__ == "__main__":
    for part in common.chosen(["gain", "faults", "training", "efforts", "exact"]):
        globals()[part]()
