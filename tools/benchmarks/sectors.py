"""The shipped actor on the 5G preset and its variants, on drops that it has never seen."""

import common

from ddcbf_simulator.evaluation.runner import Plan
from ddcbf_simulator.radio.conditions import Conditions

FEWER_SUBBANDS = {"subbands": 4, "bandwidth_mhz": 5.76}
SOUNDED = {
    "the preset": ({}, {}),
    "coherent soundings": ({}, {"sounding_coherent": True, "sounding_timing": 0.0}),
    "a limit per antenna": ({}, {"antenna_budget": 1}),
    "no messages": ({}, {"message_loss": 1}),
    "one port": ({"ports": 1}, {}),
    "64 antennas, 4 ports": ({"antennas": "64", "ports": 4}, {}),
    "12 users, priorities, churn": ({"users": 12}, {"churn": 0.25, "random_weights": True}),
}
EXACT = {"the preset": {}, "4 ports": {"ports": 4}, "12 users": {"users": 12}}


def row(name: str, scenario: dict, methods: list[str], plan: Plan, slots: int) -> list[str]:
    with common.simulated(preset="nr", drops=4, slots=slots, **FEWER_SUBBANDS, **scenario) as path:
        rates = [each["weighted_sum_rate"] for each in common.compare(path, methods, plan).values()]
    return [name, *(f"{rate:.1f}" for rate in rates), f"{rates[-1] / rates[0]:.2f}"]


def main() -> None:
    methods = ["rzf", "rzf-perfect", "actor"]
    rows = [["on soundings", *methods, "actor / rzf"]]
    for name, (scenario, radio) in SOUNDED.items():
        plan = Plan(Conditions(soundings=True, max_layers=16, **radio), skip=80, every=3)
        rows.append(row(name, scenario, methods, plan, 92))
    common.show(*rows)
    methods, plan = ["wmmse", "rzf", "gradient", "actor"], Plan(Conditions(max_layers=16), skip=20)
    rows = [row(name, scenario, methods, plan, 21) for name, scenario in EXACT.items()]
    common.show(["on exact CSI", *methods, "actor / wmmse"], *rows)


if __name__ == "__main__":
    main()
