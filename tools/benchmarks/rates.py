"""The shipped actor beside max-SLNR and WMMSE in the paper's cells, on drops that are new."""

import common

from ddcbf_simulator.evaluation.plan import EvaluationPlan
from ddcbf_simulator.radio.conditions import Conditions

IDEAL = {"fresh CSI": Conditions()}
REAL = {
    "no messages": Conditions(message_loss=1),
    "changing users": Conditions(churn=0.3),
    "random priorities": Conditions(random_weights=True),
    "limit per antenna": Conditions(antenna_budget=1),
}
NETWORKS = {
    "64 antennas": ({}, IDEAL),
    "64, 80% indoor": ({"indoor": 0.8}, IDEAL),
    "16 antennas": ({"antennas": "16"}, IDEAL | REAL),
    "16, 80% indoor": ({"antennas": "16", "indoor": 0.8}, IDEAL),
    "8 antennas": ({"antennas": "8"}, IDEAL),
}
METHODS = ["mslnr", "wmmse", "actor"]


def main() -> None:
    rows = [["network", "radio", *METHODS, "actor / wmmse"]]
    for name, (scenario, radios) in NETWORKS.items():
        path = common.simulated(drops=4, slots=12, **scenario)
        for radio, conditions in radios.items():
            result = common.compare(path, METHODS, EvaluationPlan(conditions, skip=8, every=3))
            rates = [summary["weighted_sum_rate"] for summary in result.values()]
            rows.append([name, radio, *(f"{r:.1f}" for r in rates), f"{rates[2] / rates[1]:.4f}"])
    common.show(*rows)


if __name__ == "__main__":
    main()
