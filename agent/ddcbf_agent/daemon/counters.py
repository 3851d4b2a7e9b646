"""What the daemon counts. `status` and the Prometheus endpoint both read it."""

import bisect
from collections import Counter
from dataclasses import dataclass, field

LATENCY_BOUNDS_S = [50e-6, 100e-6, 150e-6, 250e-6, 500e-6, 1e-3, 2e-3, 5e-3, 20e-3, 0.1]

COUNTS = {
    "slots": "Slot requests answered with beams",
    "soundings": "Soundings stored",
    "shed_refits": "Soundings stored without a refit, to catch up",
    "refused_soundings": "Soundings refused because too many were waiting",
    "late": "Replies that exceeded the budget",
    "fallback": "Replies that were the fallback",
    "superseded": "Requests that a newer one overtook in a backlog",
    "outsized": "Unusually large requests that were served on the side",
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
    latency_buckets: list[int] = field(default_factory=lambda: [0] * (len(LATENCY_BOUNDS_S) + 1))
    latency_sum_s: float = 0.0

    def add(self, name: str, amount: int = 1) -> None:
        self.counts[name] += amount

    def add_reply(self, compute_s: float, late: bool, fallback: bool) -> None:
        self.add("slots")
        self.add("late", late)
        self.add("fallback", fallback)
        self.latency_buckets[bisect.bisect_left(LATENCY_BOUNDS_S, compute_s)] += 1
        self.latency_sum_s += compute_s
