"""Scores the agents' beams in a replay, and those of their rivals on the same channels."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddcbf_simulator.evaluation.rivals import RIVALS, Rival, RivalScene, SearchSpace, best_of
from ddcbf_simulator.evaluation.scores import Score, Scores, Timings
from ddcbf_simulator.radio.rates import throughput

ASSESSED_RIVALS = ("rzf", "scheduled", "rzf-perfect")
_BATCHES = 8  # of a run's scored requests; the interval comes from their spread
_USUAL_ERROR = 25.0  # of a sounding, over the noise; it only says where a search starts


class Judged(NamedTuple):
    scene: RivalScene
    weights: np.ndarray  # [user]
    w: np.ndarray  # the agents' beams


def judge(judged: list[Judged], timings: Timings, rivals: Sequence[str]) -> Scores:
    """Returns each method's scores on one run, in batches. A rival keeps one setting throughout."""
    if not judged:
        return {}
    scores = {name: _rival_scores(name, judged) for name in rivals}
    return scores | {"actor": _batches(judged, timings)}


def _rival_scores(name: str, judged: list[Judged]) -> list[Score]:
    if perfect := name == "rzf-perfect":
        judged = [it._replace(scene=replace(it.scene, csi=it.scene.truth)) for it in judged]

    def played(rival: Rival) -> list[Score]:
        start_s = time.perf_counter()
        sent = [each._replace(w=rival.beams(each.scene, each.weights)) for each in judged]
        decision_s = (time.perf_counter() - start_s) / len(judged) / network.stations
        return _batches(sent, Timings([decision_s]))

    scenes = [each.scene for each in judged]
    most = max(min(it.most_layers.max(), it.allowed.sum(1).max()) for it in scenes)
    network = SearchSpace(len(scenes[0].serves), max(1, int(most)), _USUAL_ERROR * (not perfect))
    batches, settings = best_of(
        RIVALS[name],
        network,
        lambda rivals: list(map(played, rivals)),
        lambda batches: sum(sum(batch.weighted_sum_rates) for batch in batches),
    )
    batches[0].settings = settings
    return batches


def _batches(judged: list[Judged], timings: Timings) -> list[Score]:
    users, batches = sorted({user for each in judged for user in each.scene.users}), list[Score]()
    for places in np.array_split(range(len(judged)), min(_BATCHES, len(judged))):
        batches.append(
            score := Score(Timings() if batches else timings, *np.zeros((2, len(users))))
        )
        for scene, weights, w in map(judged.__getitem__, places):
            rates = throughput(scene.truth, scene.select, w, scene.model).mean(0)
            rows = np.searchsorted(users, scene.users)
            score.sum_rates.append(float(rates.sum()))
            score.weighted_sum_rates.append(float(weights @ rates))
            score.user_total[rows] += rates
            score.user_slots[rows] += 1
    return batches
