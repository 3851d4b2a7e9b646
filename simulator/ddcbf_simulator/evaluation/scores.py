"""Scores a method's beams on the true channels, and schedules by what they deliver."""

import math
import operator
from dataclasses import dataclass, field, fields
from functools import reduce

import numpy as np

from ddcbf_agent import Beams
from ddcbf_simulator.evaluation import link_level
from ddcbf_simulator.evaluation.explanation import Explanation
from ddcbf_simulator.evaluation.link_level import FORECAST, Delivery, LinkAdaptation
from ddcbf_simulator.evaluation.plan import EvaluationPlan
from ddcbf_simulator.radio.playback import Playback, Slot
from ddcbf_simulator.radio.queues import Perceived, Queues, draw_files

_FAIRNESS_MEMORY_SLOTS = 20
_ADAPTING_SLOTS = 60  # played before the first scored one, so that the outer loops settle


@dataclass
class Timings:
    """One item for each decision."""

    decision_s: list[float] = field(default_factory=list)
    round_trip_s: list[float] = field(default_factory=list)
    fallback: list[bool] = field(default_factory=list)
    late: list[bool] = field(default_factory=list)
    plan_age_slots: list[int] = field(default_factory=list)
    decided_by: list[str] = field(default_factory=list)  # of those that served anybody

    def add_reply(self, reply: Beams, round_trip_s: float, deadline_s: float = math.inf) -> None:
        self.round_trip_s.append(round_trip_s)
        self.decision_s.append(reply.compute_us / 1e6)
        self.fallback.append(reply.source == "fallback")
        self.late.append(reply.late or round_trip_s > deadline_s)
        if reply.plan_age_slots is not None:
            self.plan_age_slots.append(reply.plan_age_slots)
        if reply.decided_by and reply.w.size:
            self.decided_by.append(reply.decided_by)

    def __add__(self, other: "Timings") -> "Timings":
        return Timings(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))


@dataclass
class Score:
    """One method on one drop. Rates are in bit/s/Hz, as means over the subbands."""

    timings: Timings
    user_total: np.ndarray
    user_slots: np.ndarray
    sum_rates: list[float] = field(default_factory=list)
    weighted_sum_rates: list[float] = field(default_factory=list)
    delivery: Delivery | None = None
    perceived: Perceived | None = None
    explanation: Explanation | None = None
    settings: dict[str, float] = field(default_factory=dict)  # of a rival, as they did best

    @classmethod
    def of_cells(cls, parts: list["Score"]) -> "Score":
        """Returns a network's score from those of its cells, over the same slots."""

        def total(name: str) -> object:
            values = [getattr(part, name) for part in parts]
            return None if values[0] is None else reduce(operator.add, values)

        def by_slot(name: str) -> list[float]:
            return list(map(sum, zip(*(getattr(part, name) for part in parts), strict=True)))

        added = ["timings", "user_total", "user_slots", "delivery", "perceived"]
        found = {name: total(name) for name in added}
        found |= {name: by_slot(name) for name in ("sum_rates", "weighted_sum_rates")}
        return cls(**found)  # type: ignore[arg-type]

    @property
    def user_rates(self) -> np.ndarray:
        """Each user's mean rate over the slots in which it was served."""
        served = self.user_slots > 0
        return self.user_total[served] / self.user_slots[served]

    def merit(self, fair: bool) -> float:
        """Returns what is reported, or else what the method was asked to maximise."""
        if self.perceived:
            return float(np.nansum(self.perceived.user_mbps))
        if self.delivery and not fair and np.allclose(self.sum_rates, self.weighted_sum_rates):
            return self.delivery.throughput_mbps
        return float(np.log(self.user_rates + 1e-3).sum() if fair else sum(self.weighted_sum_rates))


Scores = dict[str, list[Score]]  # by method, then by drop


class Scorer:
    """Keeps one player's `Score`, and in closed loop its queues and priorities."""

    def __init__(self, playback: Playback, plan: EvaluationPlan, timings: Timings) -> None:
        self._playback, self._plan, drop = playback, plan, playback.drop
        self._score = Score(timings, np.zeros(drop.users), np.zeros(drop.users))
        self._average = np.ones(drop.users)
        self._first_scored = playback.settling + plan.skip
        self._queues, self._link = None, None
        if plan.load_mbps:
            slots, slot_ms = playback.settling + drop.slots, playback.header.slot_ms
            cell = drop.serving(slice(0, 1))[0]
            files = draw_files(cell, slots, slot_ms, plan.load_mbps, playback.random(8))
            bandwidth_mhz = plan.subband_mhz * drop.subbands
            self._queues = Queues(files, self._first_scored, slot_ms, bandwidth_mhz)
        if plan.link_level:
            size, period = (drop.users, drop.ports, drop.subbands), playback.measuring.period
            self._link = LinkAdaptation(*size, plan.subband_mhz, period)
        # For each of the link level's estimates, and under traffic for the one in use alone:
        self._blocks = np.zeros((3, 3))  # the bits, the blocks sent and the blocks lost
        self._linked_slots, self._has_forecast = 0, False
        self._bits_so_far = np.zeros(FORECAST)

    def is_scored(self, slot: Slot) -> bool:
        return self._plan.scores(slot.index - self._playback.settling)

    def wants(self, slot: Slot) -> bool:
        """Whether `add` needs the beams of that slot."""
        adapting = self._plan.link_level and 0 < self._first_scored - slot.index <= _ADAPTING_SLOTS
        return self._plan.closed_loop or adapting or self.is_scored(slot)

    def offered(self, slot: Slot) -> Slot:
        """Returns a new slot with the users that have data."""
        return slot.offering(self._queues.waiting(slot.index)) if self._queues else slot

    @property
    def weights(self) -> np.ndarray:
        if self._queues:
            return self._queues.priorities
        return 1 / (self._average + 1e-3) if self._plan.conditions.fair else self._playback.weights

    def add(self, slot: Slot, w: np.ndarray, forecast_db: np.ndarray | None = None) -> None:
        """Takes the beams [subband, bs, beam, layer, antenna] for a slot from `offered`."""
        sinr, served, score = slot.sinr(w), slot.serves.any(0), self._score
        rates = self._playback.rate_model.rate(sinr).sum(-1).mean(0)
        if self.is_scored(slot):
            score.sum_rates.append(float(rates.sum()))
            score.weighted_sum_rates.append(float(self.weights @ rates))
            score.user_total += rates
            score.user_slots += served
        step = 1 / min(slot.index + 2, _FAIRNESS_MEMORY_SLOTS)
        self._average += step * served * (rates - self._average)
        if self._link:
            self._send_blocks(self._link, slot, w, sinr, forecast_db)
        elif self._queues:
            self._queues.send(rates * self._queues.bits_a_rate, slot.serves)

    def _send_blocks(
        self,
        link: LinkAdaptation,
        slot: Slot,
        w: np.ndarray,
        sinr: np.ndarray,
        forecast_db: np.ndarray | None,
    ) -> None:
        luck = self._playback.random(9, slot.index).random((sinr.shape[1],))
        forecast_db = np.full(len(luck), np.nan) if forecast_db is None else forecast_db
        self._has_forecast |= bool(np.isfinite(forecast_db).any())
        own_view, used = slot.sinr(w, alone=True), slot.used_layers(w)
        blocks = np.array(link.send(slot.index, sinr, own_view, used, forecast_db, luck), float)
        if self._queues:
            # A queue can follow only one loop, so a rival uses the one that has done best so far.
            blocks_a_slot = self._playback.header.slot_ms / link_level.SLOT_MS
            chosen = blocks[
                :, FORECAST if self._has_forecast else self._bits_so_far.argmax()
            ].copy()
            self._bits_so_far += blocks[0, :FORECAST].sum(-1)
            chosen[0] = self._queues.send(blocks_a_slot * chosen[0], slot.serves) / blocks_a_slot
            blocks[:] = chosen[:, None]
        if self.is_scored(slot):
            self._blocks += blocks.sum(-1)
            self._linked_slots += 1

    def score(self) -> Score:
        """Returns the score of all slots so far."""
        self._score.perceived = self._queues.perceived if self._queues else None
        if self._linked_slots:
            bits, sent, lost = self._blocks
            mbps = bits / self._linked_slots / link_level.SLOT_MS / 1e3
            unaided = int(mbps[:FORECAST].argmax())
            kind = FORECAST if self._has_forecast else unaided
            self._score.delivery = Delivery(float(mbps[kind]), int(lost[kind]), int(sent[kind]))
            if self._has_forecast and not self._queues:
                self._score.delivery.without_forecast_mbps = float(mbps[unaided])
        return self._score
