"""Watches the decisions for the mistakes that glue code makes, which would otherwise be silent."""

import statistics
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ddcbf_agent.csi.tracker import Figures
from ddcbf_agent.neighbours.context import MAX_MESSAGE_AGE, Entry
from ddcbf_agent.neighbours.message import Message
from ddcbf_agent.protocol import wire
from ddcbf_agent.protocol.request import Request
from ddcbf_agent.protocol.sounding import Sounding
from ddcbf_agent.responder import Responder
from ddcbf_agent.scheduling.decision import Decision
from ddcbf_agent.support import limits
from ddcbf_agent.support.units import decibels

_EVERY = 4  # rounds from one look to the next
# A warning stands while this many of the last looks, net, have seen its cause.
_ENOUGH = {"slot-offset": 5, "served-twice": 10, "csi-scale": 3, "no-neighbours": 20}
_ENOUGH |= {
    "sounding-clock": 3,
    "unsounded": 3,
    "mixed-shapes": 3,
    "forecast-off": 15,
    "clipped": 3,
}
KINDS = [
    *_ENOUGH,
    "loopback-address",
    "overloaded",
    "planner-down",
    "record-gone",
    "record-stopped",
]
_UNSOUNDED_ROUNDS = 64  # a stack sounds a new user well within these
_CLIPPED_SHARE = 0.005  # of a sounding's values at full scale; one normalised to its peak has fewer
_HIGHEST_SHORTFALL_DB, _HIGHEST_OUTSIDE_DB = 6, 25
_SILENT_LOOKS = 20  # after which a neighbour's last message is no longer evidence
_HIGHEST_GAIN_DB, _HIGHEST_SNR_DB, _LOWEST_SNR_DB = -30, 70, -45


class Watch:
    """The metrics thread calls `warnings` and `figures` too."""

    def __init__(self, responder: Responder, neighbours: Sequence[int]) -> None:
        self._responder, self._neighbours = responder, neighbours
        self._last: Decision | None = None
        self._rounds = self._round_count = 0  # of all runs, and of this one
        self._evidence: Counter[tuple[str, int]] = Counter()  # by kind and station
        self._texts: dict[tuple[str, int], str] = {}
        self._seen: dict[int, tuple[Message, int]] = {}  # and the round in which it was new
        self._wants_sounding, self._gain = True, 0.0
        self._unsounded_since: dict[int, int] = {}  # in rounds
        self._stamps: dict[int, tuple[int, int]] = {}  # a user's last time, and when that came

    def note(self, decision: Decision) -> None:
        """Call it once a decision is committed."""
        round_count = self._responder.cadence.round_count
        starts_round, self._round_count = round_count != self._round_count, round_count
        self._last, self._rounds = decision, self._rounds + starts_round
        if self._rounds % _EVERY or not starts_round:
            return
        self._wants_sounding = True
        informed = [self._look_at(bs, decision) for bs in self._neighbours]
        own = self._responder.bs
        if any(informed) or not informed:
            self._evidence["no-neighbours", own] = 0
        else:
            remedy = "start them, and compare the peer addresses, keys and slot numbers"
            self._weigh(
                "no-neighbours", own, f"no neighbour has informed recent decisions; {remedy}"
            )
        request = decision.request
        self._weigh("csi-scale", own, self._scale_fault(request))
        self._weigh("forecast-off", own, self._forecast_fault())
        self._weigh("unsounded", own, self._unsounded_fault(request) if request.csi is None else "")
        self._weigh("mixed-shapes", own, self._shape_fault(request) if request.csi is None else "")
        self._look_at_stamps(request)

    def note_sounding(self, sounding: Sounding) -> None:
        """It looks at the first one after each few rounds."""
        if not self._wants_sounding or not sounding.users:
            return
        self._wants_sounding, first = False, sounding.sent[0]
        if sounding.gain_db:
            self._gain = 10 ** (max(sounding.gain_db) / 10)
        else:
            self._gain = float((abs(sounding.sent).astype(float) ** 2).mean((1, 2, 3)).max())
        full = first.dtype == np.int16 and np.count_nonzero((first >= 32767) | (first <= -32767))
        clipped = full > max(4, _CLIPPED_SHARE * first.size)
        text = f"{full} of user {sounding.users[0]}'s values are at full scale; scale them down"
        self._weigh("clipped", self._responder.bs, text if clipped else "")

    def warnings(self) -> list[tuple[str, str]]:
        """Returns the kind and the message of each."""
        evidence = list(self._evidence.items())
        return [(key[0], self._texts[key]) for key, count in evidence if count >= _ENOUGH[key[0]]]

    def figures(self, planned: Figures) -> wire.Fields:
        """Returns the status keys of the last decision and its users, or nil for each."""
        found: wire.Fields = dict.fromkeys(
            ["layers", "sinr_db", "sounding_age_slots", "plan_age_slots"]
        )
        if (decision := self._last) is None:
            return found | planned._asdict()
        request, listed = decision.request, self._responder.directory.users
        found["layers"] = len(request.serve) if decision.layers is None else sum(decision.layers)
        found["plan_age_slots"] = decision.plan_age_slots
        if forecasts := [each for each in decision.sinr_db or [] if each is not None]:
            found["sinr_db"] = statistics.median(forecasts)
        if request.csi is not None:
            found["sounding_age_slots"] = None if request.exact else request.csi_age
        elif sounded := [each for user in request.serve if (each := listed.get(user))]:
            found["sounding_age_slots"] = max(request.time - each.newest for each in sounded)
        return found | planned._asdict()

    def _weigh(self, kind: str, bs: int, fault: str) -> None:
        if fault:
            self._texts[kind, bs] = fault
        count = self._evidence[kind, bs] + (1 if fault else -1)
        self._evidence[kind, bs] = min(max(count, 0), 2 * _ENOUGH[kind])

    def _look_at(self, bs: int, decision: Decision) -> bool:
        """Weighs a neighbour's newest message, and says whether it is of use."""
        if (newest := self._responder.exchange.newest(bs)) is None:
            return False
        (time, message), cadence = newest, self._responder.cadence
        near = abs(cadence.age_in_rounds(time)) <= MAX_MESSAGE_AGE
        if bs not in self._seen or self._seen[bs][0] is not message:
            self._seen[bs] = message, self._rounds
            offset = cadence.clock.between(decision.request.slot, message.slot)
            self._weigh("slot-offset", bs, "" if near else _offset_fault(bs, offset))
            self._weigh("served-twice", bs, _served_twice(message, decision))
        elif self._rounds - self._seen[bs][1] > _EVERY * _SILENT_LOOKS:
            self._evidence["slot-offset", bs] = self._evidence["served-twice", bs] = 0
        return near

    def _forecast_fault(self) -> str:
        loop = self._responder.scheduler.feedback
        shortfall_db = statistics.median(map(abs, loop.shortfalls_db or [0]))
        if (
            shortfall_db < _HIGHEST_SHORTFALL_DB
            and (loop.median_noise_db or 0) < _HIGHEST_OUTSIDE_DB
        ):
            return ""
        return (
            "feedback stays far from what the soundings promise; check the conjugate (y = csi w), "
            "the order of antennas, and the array's reciprocity calibration"
        )

    def _unsounded_fault(self, request: Request) -> str:
        listed, since = self._responder.directory.users, self._unsounded_since
        for user in since.keys() & listed.keys():
            del since[user]
        if len(since) > limits.MAX_TRACKED_USERS:
            since.clear()
        for user in request.serve:
            if (
                user not in listed
                and self._rounds - since.setdefault(user, self._rounds) >= _UNSOUNDED_ROUNDS
            ):
                return f"user {user} is offered but never sounded; use the ids of the soundings"
        return ""

    def _shape_fault(self, request: Request) -> str:
        listed = self._responder.directory.users
        (antennas, subbands), fitting = self._responder.directory.sounded(request.serve)
        for user in listed.keys() & set(request.serve).difference(fitting):
            shape = listed[user].shape
            return (
                f"user {user} has {shape.antennas} antennas and {shape.subbands} subbands, "
                f"and most have {antennas} and {subbands}, so it gets no layer; "
                "send first_subband and subbands with a narrow sounding"
            )
        return ""

    def _look_at_stamps(self, request: Request) -> None:
        """Only a user that has been sounded again since the last look is evidence."""
        listed, before = self._responder.directory.users, self._stamps
        self._stamps = {user: (each.newest, each.round) for user, each in listed.items()}
        again = [
            (stamp[0], before[user][0])
            for user, stamp in self._stamps.items()
            if stamp[1] != before.get(user, stamp)[1]
        ]
        if not again:
            return
        fault = ""
        if (ahead := min(now for now, _ in again) - request.time) > 0:
            fault = f"soundings are stamped {ahead} slots later than the requests"
        elif all(now == then for now, then in again):
            fault = "the soundings' slot numbers have stopped moving"
        remedy = "; stamp each with the slot in which it was measured, on the requests' clock"
        self._weigh("sounding-clock", self._responder.bs, fault and fault + remedy)

    def _scale_fault(self, request: Request) -> str:
        gain = self._gain if request.csi is None else request.csi_norm**2 / max(1, request.csi.size)
        gain_db = decibels(gain)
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
    if not (shared := set(decision.request.serve).intersection(message.served)):
        return ""
    held = message.users[message.entries[0, :, Entry.AGE] > 0].tolist()
    if not (shared := shared.difference(held)):
        return ""
    return (
        f"station {message.bs} also serves user {min(shared)}; ids must be network-wide, "
        "so combine the cell's id with the RNTI"
    )
