"""Watches the decisions for the mistakes that glue code makes, which would otherwise be silent."""

import math
import statistics
from collections import Counter
from collections.abc import Sequence

from ddcbf_agent.actors.decision import Decision
from ddcbf_agent.neighbours.context import MAX_MESSAGE_AGE, Entry
from ddcbf_agent.neighbours.message import Message
from ddcbf_agent.protocol import wire
from ddcbf_agent.station import Station

_EVERY = 4  # requests from one look to the next
# A warning stands while this many of the last looks, net, have seen its cause.
_ENOUGH = {"slot-offset": 5, "served-twice": 10, "csi-scale": 3, "no-neighbours": 20}
_SILENT_LOOKS = 20  # after which a neighbour's last message is no longer evidence
_HIGHEST_GAIN_DB, _HIGHEST_SNR_DB, _LOWEST_SNR_DB = -30, 70, -45


def _db(ratio: float) -> float:
    return 10 * math.log10(max(ratio, 1e-300))


class Watch:
    """The metrics thread calls `warnings` and `figures` too."""

    def __init__(self, station: Station, neighbours: Sequence[int]) -> None:
        self._station, self._neighbours = station, neighbours
        self._last: Decision | None = None
        self._requests = 0
        self._evidence: Counter[tuple[str, int]] = Counter()  # by kind and station
        self._texts: dict[tuple[str, int], str] = {}
        self._seen: dict[int, tuple[Message, int]] = {}  # and the request at which it was new

    def note(self, decision: Decision) -> None:
        """Call it once a decision is committed."""
        self._last, self._requests = decision, self._requests + 1
        if self._requests % _EVERY:
            return
        informed = [self._look_at(bs, decision) for bs in self._neighbours]
        own = self._station.bs
        if any(informed) or not informed:
            self._evidence["no-neighbours", own] = 0
        else:
            remedy = "start them, and compare the peer addresses, keys and slot numbers"
            self._weigh(
                "no-neighbours", own, f"no neighbour has informed recent decisions; {remedy}"
            )
        self._weigh("csi-scale", own, self._scale_fault(decision))

    def warnings(self) -> list[tuple[str, str]]:
        """Kinds and messages."""
        evidence = list(self._evidence.items())
        return [(key[0], self._texts[key]) for key, count in evidence if count >= _ENOUGH[key[0]]]

    def figures(self) -> wire.Fields:
        """Of the last decision and its users; nil where there is none."""
        found: wire.Fields = dict.fromkeys(
            ["layers", "sinr_db", "sounding_age_slots", "tracking_gain_db"]
        )
        if (decision := self._last) is None:
            return found
        request, links = decision.request, self._station.source.tracker.links
        found["layers"] = (
            len(request.roster.serve) if decision.layers is None else sum(decision.layers)
        )
        if forecasts := [each for each in decision.sinr_db or [] if each is not None]:
            found["sinr_db"] = statistics.median(forecasts)
        if served := [link for user in request.roster.serve if (link := links.get(user))]:
            oldest = max(request.time - link.state.newest for link in served)
            found["sounding_age_slots"] = oldest if request.csi is None else request.csi_age
        if checked := [link.state for link in served if link.state.checks]:
            gains_db = [_db((each.latest + 1e-9) / (each.predicted + 1e-9)) for each in checked]
            found["tracking_gain_db"] = statistics.median(gains_db)
        return found

    def _weigh(self, kind: str, bs: int, fault: str) -> None:
        if fault:
            self._texts[kind, bs] = fault
        count = self._evidence[kind, bs] + (1 if fault else -1)
        self._evidence[kind, bs] = min(max(count, 0), 2 * _ENOUGH[kind])

    def _look_at(self, bs: int, decision: Decision) -> bool:
        """Weighs a neighbour's newest message, and says whether it is of use."""
        if (newest := self._station.exchange.newest(bs)) is None:
            return False
        (time, message), cadence = newest, self._station.cadence
        near = abs(cadence.age_in_requests(time)) <= MAX_MESSAGE_AGE
        if bs not in self._seen or self._seen[bs][0] is not message:
            self._seen[bs] = message, self._requests
            offset = cadence.clock.between(decision.request.slot, message.slot)
            self._weigh("slot-offset", bs, "" if near else _offset_fault(bs, offset))
            self._weigh("served-twice", bs, _served_twice(message, decision))
        elif self._requests - self._seen[bs][1] > _EVERY * _SILENT_LOOKS:
            self._evidence["slot-offset", bs] = self._evidence["served-twice", bs] = 0
        return near

    def _scale_fault(self, decision: Decision) -> str:
        request, links = decision.request, self._station.source.tracker.links
        if request.csi is not None:
            gain = request.csi_norm**2 / max(1, request.csi.size)
        else:
            gain = max(
                (links[u].state.level for u in request.roster.serve if u in links), default=0
            )
        gain_db = _db(gain)
        snr_db = gain_db + request.power_dbm - request.noise_dbm
        if gain and (
            snr_db < _LOWEST_SNR_DB or (gain_db > _HIGHEST_GAIN_DB and snr_db > _HIGHEST_SNR_DB)
        ):
            return (
                f"the CSI has a gain of {gain_db:.0f} dB, and so an SNR of {snr_db:.0f} dB; "
                "send linear amplitudes with their path loss, or soundings with gain_db"
            )
        return ""


def _offset_fault(bs: int, offset: int) -> str:
    return (
        f"station {bs}'s messages are {abs(offset)} slots {'ahead' if offset > 0 else 'behind'}, "
        "and unused; give all radios one slot count, set slot_wrap, or speed up the backhaul"
    )


def _served_twice(message: Message, decision: Decision) -> str:
    if not (shared := set(decision.request.roster.serve).intersection(message.served)):
        return ""
    held = message.users[message.entries[0, :, Entry.AGE] > 0].tolist()
    if not (shared := shared.difference(held)):
        return ""
    return (
        f"station {message.bs} also serves user {min(shared)}; ids must be network-wide, "
        "so combine the cell's id with the RNTI"
    )
