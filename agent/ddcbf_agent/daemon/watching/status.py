"""What the daemon counts, and the reply to a status request. The metrics thread reads it too."""

import bisect
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field

from ddcbf_agent.daemon.peers import Neighbour
from ddcbf_agent.protocol import wire
from ddcbf_agent.responder import Responder
from ddcbf_agent.support.command import version

_VERSION = version()

LATENCY_BOUNDS_S = [50e-6, 100e-6, 150e-6, 250e-6, 500e-6, 1e-3, 2e-3, 5e-3, 20e-3, 0.1]

COUNTS = {
    "slots": "Slot requests answered with beams",
    "soundings": "Soundings stored",
    "shed_refits": "Soundings tracked at the lean effort, to save time",
    "skipped_soundings": "Soundings that the planner passed over, to catch up",
    "feedbacks": "Feedback messages taken",
    "plans": "Plans made",
    "planner_restarts": "Planners that died or hung, and were replaced",
    "late": "Replies that exceeded the budget",
    "fallback": "Replies that were the fallback",
    "superseded": "Requests that a newer one overtook in a backlog",
    "actor_failures": "Decisions in which the actor failed",
    "messages": "Neighbour messages taken",
    "bad_messages": "Neighbour messages refused",
    "sent_bytes": "Bytes of messages published, counted once for all neighbours",
    "received_bytes": "Bytes of neighbour messages taken",
    "refused_keys": "Connections refused for a key that is missing, wrong or not listed",
    "reloads": "Actors swapped in",
    "failed_reloads": "Actor files refused on reload",
}


@dataclass
class Counters:
    counts: dict[str, int] = field(default_factory=lambda: dict.fromkeys(COUNTS, 0))
    errors: Counter[str] = field(default_factory=Counter)  # by field
    decided_by: Counter[str] = field(default_factory=Counter)
    latency_buckets: list[int] = field(default_factory=lambda: [0] * (len(LATENCY_BOUNDS_S) + 1))
    latency_sum_s: float = 0.0

    def add(self, name: str, amount: int = 1) -> None:
        self.counts[name] += amount

    def add_reply(self, compute_s: float, late: bool, fallback: bool, decided_by: str) -> None:
        self.decided_by[decided_by] += 1
        self.add("slots")
        self.add("late", late)
        self.add("fallback", fallback)
        self.latency_buckets[bisect.bisect_left(LATENCY_BOUNDS_S, compute_s)] += 1
        self.latency_sum_s += compute_s


def status_of(
    responder: Responder,
    counters: Counters,
    neighbours: Sequence[Neighbour],
    warnings: list[tuple[str, str]],
) -> wire.Fields:
    """`warnings` are kinds and messages."""
    clock, counts = responder.cadence.clock, counters.counts
    return {
        "v": wire.VERSION,
        "type": "status",
        "bs": responder.bs,
        "ready": True,
        "warnings": [{"kind": kind, "message": text} for kind, text in warnings],
        "actor": responder.actor.checksum,
        "method": responder.actor.method,
        "slot": responder.cadence.last_slot,
        **asdict(clock),
        "tracked_users": len(responder.directory.users),
        **counts,
        "version": _VERSION,
        "calibration_error_db": responder.scheduler.feedback.calibration_error_db,
        "outside_db": responder.scheduler.feedback.median_noise_db,
        "mean_compute_us": 1e6 * counters.latency_sum_s / max(1, counts["slots"]),
        "decided_by": dict(counters.decided_by),
        "errors": dict(counters.errors),
        "peers": [_peer(responder, each) for each in neighbours],
    }


def _peer(responder: Responder, neighbour: Neighbour) -> wire.Fields:
    cadence, last = responder.cadence, responder.cadence.last
    newest, age_slots, age_requests = responder.exchange.newest(neighbour.site.id), None, None
    heard = newest[0] if newest else None
    if heard is not None and last is not None:
        age_slots, age_requests = last - heard, cadence.age_in_rounds(heard)
    return {
        "bs": neighbour.site.id,
        "connected": neighbour.connected,
        "slot": newest[1].slot if newest else None,
        "age_slots": age_slots,
        "age_requests": age_requests,
        "age_s": neighbour.heard_at and time.monotonic() - neighbour.heard_at,
    }
