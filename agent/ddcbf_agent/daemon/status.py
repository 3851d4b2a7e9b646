"""The reply to a status request. The metrics thread reads it too."""

import time
from collections.abc import Sequence
from dataclasses import asdict

from ddcbf_agent.daemon.counters import Counters
from ddcbf_agent.daemon.peers import Neighbour
from ddcbf_agent.protocol import wire
from ddcbf_agent.station import Station


def status_of(
    station: Station,
    counters: Counters,
    neighbours: Sequence[Neighbour],
    warnings: list[tuple[str, str]],
) -> wire.Fields:
    """`warnings` are kinds and messages."""
    clock, last, counts = station.cadence.clock, station.cadence.last, counters.counts
    return {
        "v": wire.VERSION,
        "type": "status",
        "bs": station.bs,
        "ready": True,
        "warnings": [{"kind": kind, "message": text} for kind, text in warnings],
        "actor": station.actor.checksum,
        "method": station.actor.method,
        "slot": None if last is None else clock.slot_at(last),
        **asdict(clock),
        "tracked_users": len(station.source.tracker.links),
        **counts,
        "mean_compute_us": 1e6 * counters.latency_sum_s / max(1, counts["slots"]),
        "errors": dict(counters.errors),
        "peers": [_peer(station, each) for each in neighbours],
    }


def _peer(station: Station, neighbour: Neighbour) -> wire.Fields:
    cadence, last = station.cadence, station.cadence.last
    newest, age_slots, age_requests = station.exchange.newest(neighbour.site.id), None, None
    heard = newest[0] if newest else None
    if heard is not None and last is not None:
        age_slots, age_requests = last - heard, cadence.age_in_requests(heard)
    return {
        "bs": neighbour.site.id,
        "connected": neighbour.connected,
        "slot": None if heard is None else cadence.clock.slot_at(heard),
        "age_slots": age_slots,
        "age_requests": age_requests,
        "age_s": neighbour.heard_at and time.monotonic() - neighbour.heard_at,
    }
