"""A method's figures over drops, and ratios between methods, with their 95% intervals."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.special

from ddcbf_agent.support.errors import require
from ddcbf_simulator.evaluation.scores import Score

STARVED_RATE = 0.2  # bit/s/Hz; the lowest MCS of NR's 256QAM table carries 0.23

Figure = Callable[[Sequence[Score]], float]
Bounds = list[float] | None


def _user_mbps(drops: Sequence[Score]) -> np.ndarray:
    mbps = np.concatenate([drop.perceived.user_mbps for drop in drops if drop.perceived])
    return mbps[~np.isnan(mbps)]


def user_mbps_mean(drops: Sequence[Score]) -> float:
    return float(mbps.mean()) if (mbps := _user_mbps(drops)).size else np.nan


def user_mbps_p5(drops: Sequence[Score]) -> float:
    return float(np.percentile(mbps, 5)) if (mbps := _user_mbps(drops)).size else np.nan


def busy_share(drops: Sequence[Score]) -> float:
    seen = [drop.perceived for drop in drops if drop.perceived]
    return sum(each.busy_slots for each in seen) / sum(each.cell_slots for each in seen)


def sum_rate(drops: Sequence[Score]) -> float:
    return float(np.mean([np.mean(drop.sum_rates) for drop in drops]))


def result(drops: Sequence[Score]) -> float:
    """Returns the figure by which methods are compared."""
    if drops[0].perceived:
        return user_mbps_mean(drops)
    if deliveries := [drop.delivery for drop in drops if drop.delivery]:
        return float(np.mean([each.throughput_mbps for each in deliveries]))
    return float(np.mean([np.mean(drop.weighted_sum_rates) for drop in drops]))


def scored(drops: Sequence[Score]) -> list[Score]:
    """Returns the drops that were long enough to have a scored slot."""
    return [drop for drop in drops if drop.sum_rates]


def estimated(figure: Callable[..., float], *methods: Sequence[Score]) -> tuple[float, Bounds]:
    """Returns a figure of one or more methods' paired drops, and its interval.

    The interval is Student's, on the spread that the figure has when each drop is left out in turn
    (Tukey's jackknife). For a mean over the drops, that is the usual interval.
    """
    drops = [scored(each) for each in methods]
    value, count = figure(*drops), len(drops[0])
    if count < 2:
        return value, None
    without = [figure(*(each[:i] + each[i + 1 :] for each in drops)) for i in range(count)]
    half = scipy.special.stdtrit(count - 1, 0.975) * np.std(without) * (count - 1) ** 0.5
    return value, [float(value - half), float(value + half)] if np.isfinite(half) else None


def ratio(figure: Figure, drops: Sequence[Score], base: Sequence[Score]) -> tuple[float, Bounds]:
    """Returns one method's figure over another's, and its interval. It is NaN over zero."""
    return _not_negative(*estimated(lambda a, b: figure(a) / (figure(b) or np.nan), drops, base))


def _not_negative(value: float, bounds: Bounds, highest: float = np.inf) -> tuple[float, Bounds]:
    return value, bounds and [max(0.0, bounds[0]), min(highest, bounds[1])]


def summarise(drops: Sequence[Score]) -> dict[str, Any]:
    """Returns a method's row; docs/simulation.md defines each key."""
    drops = scored(drops)
    users = np.concatenate([drop.user_rates for drop in drops])

    def every(name: str) -> list[Any]:
        return [value for drop in drops for value in getattr(drop.timings, name)]

    summary: dict[str, Any] = {}
    if drops[0].perceived:
        require(_user_mbps(drops).size, "no file came in any drop; use more drops, or longer ones")
        for figure in (user_mbps_mean, user_mbps_p5, busy_share):
            found = _not_negative(*estimated(figure, drops), 1 if figure is busy_share else np.inf)
            summary[figure.__name__], summary[f"{figure.__name__}_ci95"] = found
    summary["sum_rate"], summary["sum_rate_ci95"] = estimated(sum_rate, drops)
    summary |= {
        "weighted_sum_rate": float(np.mean([np.mean(drop.weighted_sum_rates) for drop in drops])),
        "user_rate_p5": float(np.percentile(users, 5)) if users.size else 0.0,
        "starved_users": float(np.mean(users < STARVED_RATE)) if users.size else 0.0,
        "geometric_mean_rate": float(np.exp(np.log(users + 1e-3).mean())) if users.size else 0.0,
        "decision_ms": 1e3 * float(np.median(every("decision_s") or 0)),
        "drops": len(drops),
        "slots": sum(len(drop.sum_rates) for drop in drops),
    }
    if deliveries := [drop.delivery for drop in drops if drop.delivery]:
        summary["throughput_mbps"] = float(np.mean([each.throughput_mbps for each in deliveries]))
        lost, sent = np.sum([(each.lost_blocks, each.blocks) for each in deliveries], 0)
        summary["block_error_rate"] = float(lost / max(1, sent))
        if unaided := [d.without_forecast_mbps for d in deliveries if d.without_forecast_mbps]:
            summary["without_forecast_mbps"] = float(np.mean(unaided))
    if fallback := every("fallback"):
        summary |= {"decisions": len(fallback), "fallbacks": int(sum(fallback))}
    if decided_by := every("decided_by"):
        summary["decided_by"] = dict(Counter(decided_by).most_common())
    if trips := every("round_trip_s"):
        median, p99 = 1e3 * np.percentile(trips, [50, 99])
        summary |= {"round_trip_ms": float(median), "round_trip_p99_ms": float(p99)}
        summary["missed_budgets"] = int(sum(every("late")))
    if ages := every("plan_age_slots"):
        summary["plan_age_slots"] = float(np.mean(np.abs(ages)))
    if settings := [drop.settings for drop in drops if drop.settings]:
        summary["settings"] = settings
    return summary
