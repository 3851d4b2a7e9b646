"""What training buys on exact CSI, on drops that the shipped actor has never seen.

settings  the kinds of channel on which published beamformers are compared, beside WMMSE
search    seeded draws of size, SNR and coupling, in search of a place where it loses to pricing
"""

import common
import numpy as np

from ddcbf_simulator.evaluation.plan import EvaluationPlan

SETTINGS = {
    "10 links of one antenna, 0 dB": dict(cells=10, users=1, antennas="1", snr_db=0, drops=100),
    "19 cells of 3 antennas, path loss": dict(
        cells=19,
        users=1,
        antennas="3",
        snr_db=30,
        drops=20,
        path_loss_exponent=3.76,
        shadowing_db=8,
        wrap_around=False,
    ),
    "1 cell, 4 users, 4 antennas, 10 dB": dict(
        cells=1, users=4, antennas="4", snr_db=10, drops=100
    ),
    "1 cell, 30 two-port users, 64 antennas, 20 dB": dict(
        cells=1, users=30, ports=2, antennas="64", snr_db=20, drops=4
    ),
    "3 cells of 4 two-port users, 12 antennas, 20 dB": dict(
        cells=3, users=4, ports=2, antennas="12", snr_db=20, drops=30
    ),
}
DRAWS, USERS_IN_ALL = 30, 400  # each draw has as many drops as give about that many users


def rates(methods: list[str], **scenario):
    path = common.simulated(model="rayleigh", slots=1, **scenario)
    return common.compare(path, methods, EvaluationPlan())


def settings() -> None:
    rows = [["setting", "WMMSE", "pricing", "actor", "actor / WMMSE", "ms: WMMSE, pricing, actor"]]
    for name, scenario in SETTINGS.items():
        found = rates(["wmmse", "untrained", "actor"], **scenario).values()
        best, _, ours = sums = [each["sum_rate"] for each in found]
        times = ", ".join(f"{each['decision_ms']:.2g}" for each in found)
        rows.append([name, *(f"{rate:.2f}" for rate in sums), f"{ours / best:.3f}", times])
    common.show(*rows)


def drawn(seed: int) -> dict:
    rng = np.random.default_rng(seed)
    antennas, cells = int(rng.choice([1, 2, 4, 8, 16, 32])), int(rng.choice([1, 2, 3, 5, 7]))
    ports = min(antennas, int(rng.choice([1, 1, 2, 4])))
    users = int(rng.integers(1, min(8, max(2, antennas // ports)) + 1))
    scenario = dict(cells=cells, users=users, ports=ports, antennas=str(antennas))
    scenario |= dict(snr_db=int(rng.integers(-5, 31)), cross_db=int(rng.choice([0, 0, -6, -15])))
    scenario["rate_model"] = str(rng.choice(["shannon", "shannon", "nr-256qam"]))
    return scenario | dict(drops=min(60, max(12, USERS_IN_ALL // (cells * users))))


def search() -> None:
    found = []
    for scenario in map(drawn, range(DRAWS)):
        plain, ours = (it["sum_rate"] for it in rates(["untrained", "actor"], **scenario).values())
        found.append((ours / plain, " ".join(f"{key}={it}" for key, it in scenario.items())))
    ratios = [[f"{ratio:.3f}", name] for ratio, name in sorted(found)]
    common.show(["actor / pricing", "the worst and the best draws"], *ratios[:6], *ratios[-3:])
    quartiles = np.percentile([ratio for ratio, _ in found], [25, 50, 75])
    print("quartiles:", *quartiles.round(3))


if __name__ == "__main__":
    for part in common.chosen(["settings", "search"]):
        globals()[part]()
