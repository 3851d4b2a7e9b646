"""Plays a dataset with several methods."""

import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path

from ddcbf_agent import Actor
from ddcbf_agent.protocol.network import Network
from ddcbf_datasets.dataset import Dataset
from ddcbf_simulator.evaluation.agents import UNTRAINED
from ddcbf_simulator.evaluation.baseline_players import (
    Baseline,
    Knowledge,
    RivalPlayer,
    rival_network,
)
from ddcbf_simulator.evaluation.explanation import Explanation
from ddcbf_simulator.evaluation.plan import EvaluationPlan
from ddcbf_simulator.evaluation.players import Player, StationsInProcess
from ddcbf_simulator.evaluation.rivals import RIVALS, Rival, best_of
from ddcbf_simulator.evaluation.scores import Score, Scorer, Scores
from ddcbf_simulator.radio.playback import Playback, Slot
from ddcbf_simulator.radio.topology import network_for
from ddcbf_simulator.workers import Workers


def play(
    playback: Playback,
    players: Sequence[Player],
    plan: EvaluationPlan,
    explain: bool = False,
    blocks: Iterable[list[Slot]] | None = None,
) -> list[Score]:
    """Returns each player's score on the drop, or on those `blocks` of it."""
    scorers = [Scorer(playback, plan, player.timings) for player in players]
    users, model = playback.drop.users, playback.rate_model
    explanations = [Explanation(users, model) if explain else None for _ in players]
    for block in playback.blocks() if blocks is None else blocks:
        batched = len(players) == 1 and not plan.closed_loop
        for given in [block] if batched else ([slot] for slot in block):
            for player, scorer, explanation in zip(players, scorers, explanations):
                slots = list(map(scorer.offered, given))
                wanted = list(map(scorer.wants, slots))
                beams = player.play(slots, scorer.weights, wanted)
                for slot, w in zip(itertools.compress(slots, wanted), beams, strict=True):
                    scorer.add(slot, w, player.forecasts_db.get(slot.index))
                    if explanation and scorer.is_scored(slot):
                        explanation.add(slot, w)
    scores = [scorer.score() for scorer in scorers]
    for score, explanation in zip(scores, explanations):
        score.explanation = explanation
    return scores


def score_baseline(
    name: str, playback: Playback, plan: EvaluationPlan, explain: bool = False
) -> Score:
    """A rival is played at many settings, and counts at those that did best on this drop."""
    if name not in RIVALS:
        return play(playback, [Baseline(name, playback, plan.effort)], plan, explain)[0]

    def scores_of(rivals: list[Rival]) -> list[Score]:
        knowledge = Knowledge(name, playback)
        return play(playback, [RivalPlayer(rival, knowledge) for rival in rivals], plan, explain)

    network, fair = rival_network(name, playback), plan.conditions.fair
    score, settings = best_of(RIVALS[name], network, scores_of, lambda score: score.merit(fair))
    score.settings = settings
    return score


def _score_job(
    path: Path, index: int, method: str, plan: EvaluationPlan, network: Network
) -> Score:
    explain = index == 0 and method == plan.explained
    with Dataset(path) as dataset:
        playback = Playback(dataset, index, plan.conditions, plan.seed, settle=True)
        if not (agent := (plan.agents | {"untrained": UNTRAINED}).get(method)):
            return score_baseline(method, playback, plan, explain)
        player = StationsInProcess(playback, network, Actor(agent.actor), precoder=agent.plug_in())
        return play(playback, [player], plan, explain)[0]


def score_methods(
    path: Path, methods: Sequence[str], plan: EvaluationPlan, workers: Workers
) -> Scores:
    with Dataset(path) as dataset:
        plan.check(dataset)
        layouts, networks = [tuple(drop.station_ids()) for drop in dataset], {}
        for ids in dict.fromkeys(layouts):
            networks[ids] = network_for(dataset, plan.neighbours, layouts.index(ids))
    for name in plan.agents.keys() & methods:
        plan.agents[name].check()
    jobs = [
        (path.absolute(), i, name, plan, networks[ids])
        for i, ids in enumerate(layouts)
        for name in methods
    ]
    scores = workers.map(_score_job, jobs, "evaluate")
    return {name: scores[place :: len(methods)] for place, name in enumerate(methods)}
