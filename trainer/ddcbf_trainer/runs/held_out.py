"""Rates on held-out data, from the same code that `ddcbf-sim evaluate` runs."""

import numpy as np

from ddcbf_agent import Actor
from ddcbf_simulator.evaluation.baseline_players import Baseline
from ddcbf_simulator.evaluation.methods import SolverEffort
from ddcbf_simulator.evaluation.plan import EvaluationPlan
from ddcbf_simulator.evaluation.players import StationsInProcess
from ddcbf_simulator.evaluation.runner import play
from ddcbf_simulator.radio.conditions import Conditions
from ddcbf_simulator.radio.playback import Playback
from ddcbf_simulator.radio.topology import network_for
from ddcbf_trainer.runs.windows import Span


def served_rate(span: Span, conditions: Conditions, actor: Actor) -> float:
    """Returns the stations' weighted sum rate, from when their histories are full."""
    playback = Playback(span.dataset, span.drop, conditions, 0, settle=True)
    player = StationsInProcess(playback, network_for(span.dataset, first=span.drop), actor)
    skip = max(span.slots.start, min(playback.measuring.warm_up_slots, 2 * len(span.slots) // 3))
    rates = play(playback, [player], EvaluationPlan(conditions, skip=skip))[0].weighted_sum_rates
    return float(np.mean(rates)) if rates else 0.0


def headroom(spans: list[Span], conditions: Conditions) -> float:
    """Returns WMMSE's weighted sum rate over max-SLNR's, on one slot of each span."""
    totals = {"wmmse": 0.0, "mslnr": 1e-9}
    for span in spans:
        playback = Playback(span.dataset, span.drop, conditions, 0)
        (slot,) = next(playback.blocks(span.slots[:1]))
        for name in totals:
            player = Baseline(name, playback, SolverEffort())
            (w,) = player.play([slot], playback.weights, [True])
            rates = playback.rate_model.rate(slot.sinr(w)).sum(-1)
            totals[name] += float(rates.mean(0) @ playback.weights)
    return totals["wmmse"] / totals["mslnr"]
