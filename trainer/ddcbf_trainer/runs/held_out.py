"""Figures on held-out data, from the same stations that `ddcbf-sim evaluate` runs."""

import statistics
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch

from ddcbf_agent import Actor
from ddcbf_simulator.assessment.recordings import of_dataset
from ddcbf_simulator.assessment.replay import replayed
from ddcbf_simulator.evaluation.baseline_players import Baseline
from ddcbf_simulator.evaluation.methods import SolverEffort
from ddcbf_simulator.evaluation.plan import EvaluationPlan
from ddcbf_simulator.evaluation.players import Player, StationsInProcess
from ddcbf_simulator.evaluation.runner import play
from ddcbf_simulator.evaluation.scores import Score
from ddcbf_simulator.radio.conditions import Conditions
from ddcbf_simulator.radio.playback import Playback
from ddcbf_simulator.radio.topology import network_for
from ddcbf_trainer.runs.windows import Span

_PLAYED_SLOTS = 200  # that are scored of a drop, at most
_SOLVED_SLOTS = 4  # on exact CSI, where WMMSE must solve the same ones


def _value(score: Score, objective: Callable[..., torch.Tensor] | None) -> float:
    """Without an `objective`, it is the weighted sum rate."""
    if objective is None or not score.sum_rates:
        return statistics.fmean(score.weighted_sum_rates or [0])
    served, found = score.user_slots > 0, score.explanation
    power = np.nan_to_num(found.power_share) * found.slots if found else 0 * score.user_slots
    powers = power[served] / score.user_slots[served]
    return float(objective(torch.tensor(score.user_rates), torch.tensor(powers)))


def _played(span: Span, conditions: Conditions, actor: Actor | None, explain: bool) -> list[Score]:
    if span.dataset.header.is_measured:
        assert actor
        return replayed(of_dataset(span.dataset, [span.drop]), actor, rivals=()).scores["actor"]
    playback = Playback(span.dataset, span.drop, conditions, 0, settle=True)
    warm_up = playback.measuring.warm_up_slots or 10 * (not playback.settling)
    skip = max(span.slots.start, min(warm_up, 2 * len(span.slots) // 3))
    end = min(span.slots.stop, skip + _PLAYED_SLOTS)
    every = max(1, (end - skip) // _SOLVED_SLOTS) if playback.measuring.exact else 1
    player: Player = Baseline("wmmse", playback, SolverEffort())
    if actor:
        player = StationsInProcess(playback, network_for(span.dataset, first=span.drop), actor)
    plan = replace(EvaluationPlan(conditions), skip=skip, every=every)
    return play(playback, [player], plan, explain, playback.blocks(range(playback.settling + end)))


def held_out_figure(
    spans: Sequence[Span],
    conditions: Conditions,
    actor: Actor | None,
    objective: Callable[..., torch.Tensor] | None = None,
) -> float:
    """Returns the mean objective of stations with that actor, or with None of WMMSE."""
    by_span = (_played(span, conditions, actor, objective is not None) for span in spans)
    return statistics.fmean(
        statistics.fmean(_value(it, objective) for it in each) for each in by_span
    )
