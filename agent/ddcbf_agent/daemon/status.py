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
    """`warnings` are kinds and messages; one without a message is left out."""
    clock, last, counts = station.cadence.clock, station.cadence.last, counters.counts
    newest = station.exchange.newest_times()
    warnings = [("actor-unsealed", station.actor.warning), *warnings]
    return {
        "v": wire.VERSION,
        "type": "status",
        "bs": station.bs,
        "ready": True,
        "warnings": [{"kind": kind, "message": text} for kind, text in warnings if text],
        "actor": station.actor.checksum,
        "method": station.actor.method,
        "slot": None if last is None else clock.slot_at(last),
        **asdict(clock),
        "tracked_users": len(station.source.tracker.links),
        **counts,
        "mean_compute_us": 1e6 * counters.latency_sum_s / max(1, counts["slots"]),
        "errors": dict(counters.errors),
        "peers": [_peer(station, each, newest.get(each.site.id)) for each in neighbours],
    }


def _peer(station: Station, neighbour: Neighbour, heard: int | None) -> wire.Fields:
    cadence, last = station.cadence, station.cadence.last
    age_slots = age_requests = None
    if heard is not None and last is not None:
        age_slots = last - heard
        ahead = age_slots // max(1, cadence.expected() - last)
        age_requests = cadence.requests_between(heard, last) if age_slots > 0 else ahead
    return {
        "bs": neighbour.site.id,
        "connected": neighbour.connected,
        "slot": None if heard is None else cadence.clock.slot_at(heard),
        "age_slots": age_slots,
        "age_requests": age_requests,
        "age_s": neighbour.heard_at and time.monotonic() - neighbour.heard_at,
    }
