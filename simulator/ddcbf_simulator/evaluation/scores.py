"""Scores a method's beams on the true channels, and sums the scores up over drops."""

from dataclasses import dataclass, field

import numpy as np
import scipy.special

from ddcbf_agent.beams.algebra import power
from ddcbf_simulator.evaluation.players import Timings
from ddcbf_simulator.radio.playback import Playback, Slot
from ddcbf_simulator.radio.rates import receivers, throughput

_FAIRNESS_MEMORY_SLOTS = 20
STARVED_RATE = 0.2  # bit/s/Hz; the lowest MCS of NR's 256QAM table carries 0.23


@dataclass(frozen=True)
class Reception:
    """One slot, for the link level."""

    slot: int
    scored: bool
    sinr: np.ndarray  # [subband, user, layer]
    alone: np.ndarray  # the same as its station sees it: on its CSI, with no other station
    used: np.ndarray  # [user, layer]
    forecast_db: np.ndarray  # [user]; NaN for none


@dataclass(frozen=True)
class Delivery:
    throughput_mbps: float
    lost_blocks: int
    blocks: int
    without_forecast_mbps: float | None


@dataclass
class Score:
    """One method on one drop. Rates are in bit/s/Hz, as means over the subbands."""

    timings: Timings
    user_total: np.ndarray
    user_slots: np.ndarray
    sum_rates: list[float] = field(default_factory=list)
    weighted_sum_rates: list[float] = field(default_factory=list)
    last_beams: np.ndarray | None = None  # [bs, beam, antenna], on the first subband
    delivery: Delivery | None = None

    @property
    def user_rates(self) -> np.ndarray:
        """Each user's mean rate over the slots in which it was served."""
        served = self.user_slots > 0
        return self.user_total[served] / self.user_slots[served]

    def merit(self, fair: bool) -> float:
        """What the method was asked to maximise; at the link level, what is reported."""
        if self.delivery and not fair and np.allclose(self.sum_rates, self.weighted_sum_rates):
            return self.delivery.throughput_mbps
        return float(np.log(self.user_rates + 1e-3).sum() if fair else sum(self.weighted_sum_rates))


class Scorer:
    """Keeps a `Score`, and under proportional fairness the priorities that follow from it."""

    def __init__(self, playback: Playback, timings: Timings) -> None:
        self._playback, users = playback, playback.drop.users
        self.score = Score(timings, np.zeros(users), np.zeros(users))
        self._average, self.receptions = np.ones(users), list[Reception]()

    @property
    def weights(self) -> np.ndarray:
        return (
            1 / (self._average + 1e-3) if self._playback.conditions.fair else self._playback.weights
        )

    def add(self, slot: Slot, w: np.ndarray, scored: bool) -> None:
        playback = self._playback
        rates = throughput(
            slot.truth, slot.select, w, playback.rate_model, playback.unheard_gain
        ).mean(0)
        served = slot.serves.any(0)
        if scored:
            self.score.sum_rates.append(float(rates.sum()))
            self.score.weighted_sum_rates.append(float(self.weights @ rates))
            self.score.user_total += rates
            self.score.user_slots += served
            self.score.last_beams = w[0, :, :, 0]
        self._average += (
            served * (rates - self._average) / min(slot.index + 2, _FAIRNESS_MEMORY_SLOTS)
        )

    def receive(
        self, slot: Slot, w: np.ndarray, scored: bool, forecast_db: np.ndarray | None
    ) -> None:
        sinr = receivers(slot.truth, slot.select, w, self._playback.unheard_gain)[1] - 1
        alone = receivers(slot.csi * slot.serves[..., None, None], slot.select, w)[1] - 1
        used = np.einsum("nku,nkl->ul", slot.select.real, power(w).sum((0, -1))) > 1e-9
        forecast_db = np.full(len(used), np.nan) if forecast_db is None else forecast_db
        self.receptions.append(Reception(slot.index, scored, sinr, alone, used, forecast_db))


def interval(values: np.ndarray) -> list[float] | None:
    """Student's 95% interval for the mean."""
    if len(values) < 2:
        return None
    half = scipy.special.stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / len(values) ** 0.5
    return [float(values.mean() - half), float(values.mean() + half)]


def summarise(scores: list[Score]) -> dict[str, object]:
    """A method's figures over drops; docs/simulation.md defines each."""
    scores = [score for score in scores if score.sum_rates]
    means = np.array([np.mean(score.sum_rates) for score in scores])
    users = np.concatenate([score.user_rates for score in scores])

    def every(name: str) -> list[float]:
        return [value for score in scores for value in getattr(score.timings, name)]

    summary: dict[str, object] = {
        "sum_rate": float(means.mean()),
        "sum_rate_ci95": interval(means),
        "weighted_sum_rate": float(np.mean([np.mean(s.weighted_sum_rates) for s in scores])),
        "user_rate_p5": float(np.percentile(users, 5)) if users.size else 0.0,
        "starved_users": float(np.mean(users < STARVED_RATE)) if users.size else 0.0,
        "geometric_mean_rate": float(np.exp(np.log(users + 1e-3).mean())) if users.size else 0.0,
        "decision_ms": 1e3 * float(np.median(every("decision_s"))),
        "drops": len(scores),
        "slots": sum(len(score.sum_rates) for score in scores),
    }
    if deliveries := [score.delivery for score in scores if score.delivery]:
        summary["throughput_mbps"] = float(np.mean([each.throughput_mbps for each in deliveries]))
        lost, sent = np.sum([(each.lost_blocks, each.blocks) for each in deliveries], 0)
        summary["block_error_rate"] = float(lost / max(1, sent))
        if unaided := [d.without_forecast_mbps for d in deliveries if d.without_forecast_mbps]:
            summary["without_forecast_mbps"] = float(np.mean(unaided))
    if fallback := every("fallback"):
        summary |= {"decisions": len(fallback), "fallbacks": int(sum(fallback))}
    if trips := every("round_trip_s"):
        median, p99 = 1e3 * np.percentile(trips, [50, 99])
        summary |= {"round_trip_ms": float(median), "round_trip_p99_ms": float(p99)}
        summary["missed_budgets"] = int(sum(every("late")))
    if ages := every("plan_age_slots"):
        summary["plan_age_slots"] = float(np.mean(np.abs(ages)))
    return summary
