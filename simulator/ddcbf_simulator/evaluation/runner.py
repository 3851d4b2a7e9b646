"""Plays a dataset with several methods."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from ddcbf_agent import Actor
from ddcbf_agent.protocol.network import Network
from ddcbf_agent.support.errors import require
from ddcbf_datasets.dataset import Dataset
from ddcbf_simulator.evaluation.methods import AGENTS, Effort
from ddcbf_simulator.evaluation.players import Player, StationsInProcess
from ddcbf_simulator.evaluation.rivals import players_of
from ddcbf_simulator.evaluation.scores import Score, Scorer
from ddcbf_simulator.radio.conditions import Conditions
from ddcbf_simulator.radio.playback import Playback
from ddcbf_simulator.radio.topology import NEIGHBOURS, network_for
from ddcbf_simulator.workers import Workers

# On the 5G preset the agents are within 2% of their settled rate after this many soundings.
LEAST_SOUNDINGS = 10
_MOST_SKIPPED = 0.75  # of a drop
_ADAPTING_SLOTS = 60  # played before the first scored one, so that the outer loops settle

Scores = dict[str, list[Score]]  # by method, then by drop


@dataclass(frozen=True)
class Plan:
    """What to play. Slots `skip`, `skip + every` and so on are scored; actors play all slots."""

    conditions: Conditions = field(default_factory=Conditions)
    actor: Path | None = None
    effort: Effort = field(default_factory=Effort)
    skip: int = 0
    every: int = 1
    seed: int = 0
    neighbours: int = NEIGHBOURS
    subband_mhz: float | None = None  # for the link level
    timing: str = ""  # of a run over sockets, in words

    def scores(self, slot: int) -> bool:
        return slot >= self.skip and (slot - self.skip) % self.every == 0

    def after_warm_up(self, dataset: Dataset, remedy: str) -> "Plan":
        """Returns it with the slots skipped in which trackers are still learning the channels."""
        measuring = self.conditions.measuring(dataset.header.slot_ms)
        if measuring.exact or dataset[0].is_static():
            return self
        slots = max(drop.slots for drop in dataset)
        skip = min(measuring.warm_up_slots, int(slots * _MOST_SKIPPED))
        least = measuring.delay + LEAST_SOUNDINGS * measuring.period
        slot_ms = self.conditions.slot_ms or dataset.header.slot_ms
        require(
            skip >= least,
            f"a drop of {slots} slots ({slots * slot_ms:.4g} ms) is too short: a tracker needs "
            f"{LEAST_SOUNDINGS} soundings to settle, so drops need "
            f"{math.ceil(least / _MOST_SKIPPED):,} slots; {remedy}",
        )
        return replace(self, skip=skip)

    def check(self, dataset: Dataset) -> None:
        self.conditions.check(dataset, timed=bool(self.timing))
        require(
            self.conditions.exact_csi or not dataset.header.is_measured,
            f"{dataset.path} holds a radio's soundings, and not how the channels moved between "
            "them; use `ddcbf-sim assess`, or leave out the options for old or noisy CSI",
        )
        delay = self.conditions.measuring(dataset.header.slot_ms).delay * (
            not dataset[0].is_static()
        )
        slots = max(drop.slots for drop in dataset)
        require(
            any(t >= delay for t in range(self.skip, slots, self.every)),
            f"none of the {slots} slots of a drop would be scored; lower --skip or the CSI's age",
        )


def score_drop(playback: Playback, players: Sequence[Player], plan: Plan) -> Score:
    """The score of the best of `players`, which are one method at different settings."""
    scorers, fair = [Scorer(playback, player.timings) for player in players], plan.conditions.fair

    def adapts(slot: int) -> bool:
        return (
            bool(plan.subband_mhz) and 0 < plan.skip + playback.settling - slot <= _ADAPTING_SLOTS
        )

    for block in playback.blocks():
        # Under fairness a slot's priorities follow from the rates so far, so nothing is batched.
        for slots in ([slot] for slot in block) if fair else [block]:
            counted = {slot.index: plan.scores(slot.index - playback.settling) for slot in slots}
            wanted = [fair or adapts(slot.index) or counted[slot.index] for slot in slots]
            for player, scorer in zip(players, scorers):
                beams = player.play(slots, scorer.weights, wanted)
                for slot, w in zip(itertools.compress(slots, wanted), beams, strict=True):
                    scorer.add(slot, w, counted[slot.index])
                    if plan.subband_mhz:
                        forecast_db = player.forecasts_db.get(slot.index)
                        scorer.receive(slot, w, counted[slot.index], forecast_db)
    if plan.subband_mhz and scorers[0].score.sum_rates:
        from ddcbf_simulator.evaluation.link_level import deliver  # loads Sionna

        receptions = [scorer.receptions for scorer in scorers]
        for scorer, delivery in zip(scorers, deliver(playback, receptions, plan.subband_mhz)):
            scorer.score.delivery = delivery
    return max((scorer.score for scorer in scorers), key=lambda score: score.merit(fair))


def _score_job(path: Path, index: int, method: str, plan: Plan, network: Network) -> Score:
    with Dataset(path) as dataset:
        playback = Playback(dataset, index, plan.conditions, plan.seed, settle=True)
        if method in AGENTS:
            actor = Actor(plan.actor if method == "actor" else "none")
            return score_drop(playback, [StationsInProcess(playback, network, actor)], plan)
        return score_drop(playback, players_of(method, playback, plan.effort), plan)


def score_methods(path: Path, methods: Sequence[str], plan: Plan, workers: Workers) -> Scores:
    with Dataset(path) as dataset:
        plan.check(dataset)
        layouts, networks = [tuple(drop.station_ids()) for drop in dataset], {}
        for ids in dict.fromkeys(layouts):
            networks[ids] = network_for(dataset, plan.neighbours, layouts.index(ids))
    if "actor" in methods:
        Actor(plan.actor)  # a bad file should fail before any baseline runs
    jobs = [
        (path.absolute(), i, name, plan, networks[ids])
        for i, ids in enumerate(layouts)
        for name in methods
    ]
    scores = workers.map(_score_job, jobs, "evaluate")
    return {name: scores[place :: len(methods)] for place, name in enumerate(methods)}
