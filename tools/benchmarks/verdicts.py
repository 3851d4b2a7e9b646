"""How near `ddcbf-sim assess` comes to the truth, on logs of simulated radios."""

import dataclasses
import tempfile
from pathlib import Path

import common
import msgpack
import numpy as np

from ddcbf_agent import Actor
from ddcbf_agent.protocol import log_format
from ddcbf_agent.protocol.request import slot_fields
from ddcbf_agent.protocol.sounding import feedback_fields, sounding_fields
from ddcbf_datasets.dataset import Dataset
from ddcbf_simulator.assessment import recordings
from ddcbf_simulator.assessment.replay import replayed
from ddcbf_simulator.evaluation.plan import EvaluationPlan
from ddcbf_simulator.evaluation.players import StationsInProcess
from ddcbf_simulator.evaluation.runner import play, score_baseline
from ddcbf_simulator.radio.conditions import Conditions
from ddcbf_simulator.radio.measuring import Measuring, SoundingTurn
from ddcbf_simulator.radio.playback import Playback
from ddcbf_simulator.radio.topology import network_for
from ddcbf_simulator.workers import Workers

SLOTS, RIVAL = 640, "scheduled"
# The speed in km/h, the radio, its options, and who sounds in a slot if not all take turns.
CASES = {
    "20 ms": (3, "ideal", {}, None),
    "40 ms": (3, "ideal", {"sounding_period": 8}, None),
    "80 ms": (3, "ideal", {"sounding_period": 16}, None),
    "10 and 80 ms": (3, "ideal", {}, "mixed"),
    "aperiodic": (3, "ideal", {}, "aperiodic"),
    "still": (0.1, "ideal", {}, None),
    "30 km/h": (30, "ideal", {}, None),
    "4 layers": (3, "ideal", {"max_layers": 4}, None),
    "lab": (3, "lab", {}, None),
    "field": (3, "field", {}, None),
}


@dataclasses.dataclass(frozen=True)
class Uneven(Measuring):
    kind: str = ""

    def turns(self, slot, cell, ports, subbands):
        users = np.arange(len(cell))
        if self.kind == "mixed":
            due = (slot - users) % np.where(users % 2, 16, 2) == 0
        else:
            due = np.random.default_rng(slot).random(len(users)) < 0.25
        if due.any():
            yield SoundingTurn(users[due], slice(0, ports), slice(0, subbands))


def write_logs(folder, network, tape):
    for bs in network.sites:
        records = [log_format.header(network, bs, 0.0)]
        for period in tape:
            soundings, request = period.told[bs]
            sent = [feedback_fields(slot, **each) for slot, each in period.feedback.get(bs, [])]
            sent += [sounding_fields(slot, **each) for slot, each in soundings]
            sent.append(slot_fields(period.index, **request))
            records += [
                log_format.record(period.index / 200, msgpack.packb(each), b"", False)
                for each in sent
            ]
        (folder / f"{bs}.ddlog").write_bytes(b"".join(records))
    return sorted(folder.glob("*.ddlog"))


def rates(path, drop, radio, options, kind):
    """The agents' and the rival's, in truth and as assessed."""
    conditions, tape = Conditions.of_radio(radio, **options), []
    with Dataset(path) as dataset, tempfile.TemporaryDirectory() as folder:
        playback, network = Playback(dataset, drop, conditions, 0), network_for(dataset)
        if kind:
            playback.measuring = Uneven(**dataclasses.asdict(playback.measuring), kind=kind)
        plan = EvaluationPlan(conditions, skip=SLOTS // 2, every=7)
        ours = play(playback, [StationsInProcess(playback, network, Actor(), tape)], plan)[0]
        stock = score_baseline(RIVAL, playback, plan)
        recording = recordings.of_logs(write_logs(Path(folder), network, tape))
        scores = replayed(recording, Actor(), conditions.calibration_error_db or -100).scores
    assessed = [[r for each in scores[name] for r in each.sum_rates] for name in ("actor", RIVAL)]
    return [np.mean(each) for each in (ours.sum_rates, stock.sum_rates, *assessed)]


def main():
    names = common.chosen(CASES)
    print("| logs | true gain | assessed | error of the worst drop |\n| --- | --- | --- | --- |")
    for name in names:
        speed_kmh, *case = CASES[name]
        path = common.simulated(preset="nr", drops=2, slots=SLOTS, speed_kmh=speed_kmh)
        found = np.array(Workers().map(rates, [(path, drop, *case) for drop in range(2)], name))
        true, assessed = found.sum(0)[::2] / found.sum(0)[1::2]
        worst = max(found[:, 2] / found[:, 3] / (found[:, 0] / found[:, 1]) - 1, key=abs)
        print(f"| {name} | {true:.2f} | {assessed:.2f} | {worst:+.0%} |", flush=True)


if __name__ == "__main__":
    main()
