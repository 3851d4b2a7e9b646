"""Takes the radio's messages to the responder, sends the replies, and counts and logs them."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from ddcbf_agent.daemon.budget import Budget
from ddcbf_agent.daemon.events import readable
from ddcbf_agent.daemon.planning.link import PlannerLink
from ddcbf_agent.daemon.radio_port import Arrival, RadioPort
from ddcbf_agent.daemon.watching.log import Log
from ddcbf_agent.daemon.watching.recorder import Recorder
from ddcbf_agent.daemon.watching.status import Counters
from ddcbf_agent.daemon.watching.watch import Watch
from ddcbf_agent.neighbours.message import Message
from ddcbf_agent.protocol import wire
from ddcbf_agent.protocol.request import Request
from ddcbf_agent.protocol.sounding import parse_feedback, parse_sounding
from ddcbf_agent.responder import LATE, SUPERSEDED, UNPLANNED, Responder
from ddcbf_agent.scheduling.decision import Decision
from ddcbf_agent.support.errors import RequestError, first_line

_DELIVERY_S = 3e-4
_ROOMY_SLOT_S = 2e-3  # shorter slots cannot spare the time for delivery


@dataclass
class Dispatcher:
    responder: Responder
    planner: PlannerLink
    radio: RadioPort
    budget: Budget
    publish: Callable[[bytes], object]  # to the neighbours
    status: Callable[[], wire.Fields]
    counters: Counters
    log: Log
    recorder: Recorder | None
    watch: Watch
    spin: bool
    _last_at_s: float = -math.inf
    _unanswered: int = 0  # of the messages that have been taken from the socket
    _published: Message | None = None

    def serve_waiting(self) -> None:
        """Answers what has arrived.

        Of several requests with CSI the newest goes first, and only it gets the actor's time.
        """
        backlog: list[tuple[Arrival, Request]] = []
        self._unanswered = len(arrivals := self.radio.take_waiting())
        for arrival in arrivals:
            self._unanswered -= 1
            if (request := self._read(arrival)) and request.csi is None:
                self._serve(arrival, request)
            elif request:
                backlog.append((arrival, request))
        if backlog:
            self._serve(*backlog.pop(_newest(backlog)))
        for arrival, request in backlog:
            self._serve(arrival, request, superseded=True)

    def _read(self, arrival: Arrival) -> Request | None:
        """Returns the slot request in an arrival. Anything else is dealt with here."""
        fields: wire.Fields = {}
        try:
            fields = wire.unpack_map(arrival.payload)
            wire.check_case(fields)
            wire.check_version(fields)
            if (kind := fields.get("type")) == "slot":
                return self.responder.parse(fields)
            if kind == "sounding":
                sounding = self.responder.add_sounding(parse_sounding(fields))
                self._confirm(arrival, sounding.slot, "soundings")
                self.watch.note_sounding(sounding)
                self.planner.pace.note_sounding()
                self.planner.bound_updates(arrival.at_s)
            elif kind == "feedback":
                self.responder.add_feedback(feedback := parse_feedback(fields))
                self._confirm(arrival, feedback.slot, "feedbacks")
            elif kind == "status":
                self.radio.reply(arrival, self.status())
            else:
                kinds = "slot, sounding, feedback or status"
                raise RequestError("type", f"type must be {kinds}, not {wire.shown(kind)}")
        except RequestError as error:
            self._refuse(arrival, error, fields)
        return None

    def _confirm(self, arrival: Arrival, slot: int, count: str) -> None:
        self.radio.reply(arrival, {"v": wire.VERSION, "type": "stored", "slot": slot})
        self.counters.add(count)
        if self.recorder:
            self.recorder.add(arrival.payload, self.radio.last_reply())

    def _decide(self, arrival: Arrival, request: Request) -> Decision:
        self.responder.begin(request)
        self.planner.note_arrival(arrival.at_s)
        spent_s = time.perf_counter() - arrival.at_s
        return self.budget.answer(self.responder, self.planner, request, spent_s)

    def _serve(self, arrival: Arrival, request: Request, superseded: bool = False) -> None:
        try:
            decision = (
                self.responder.simple_beams(request, SUPERSEDED)
                if superseded
                else self._decide(arrival, request)
            )
        except Exception as error:  # a request gets its reply whatever happens
            problem = RequestError("csi", f"it could not be computed with: {first_line(error)}")
            self._refuse(arrival, problem, {"slot": request.slot})
            return
        self._send(arrival, decision, superseded)
        if self.recorder:
            self.recorder.add(arrival.payload, self.radio.last_reply(), superseded)
        if decision.fallback:
            self._explain(decision)
        if superseded:
            return
        if arrival.at_s - self._last_at_s > _ROOMY_SLOT_S and not self.spin:
            # ZeroMQ's thread and a local radio deliver the reply, and may need this very core.
            self.radio.rest(_DELIVERY_S)
        self._last_at_s = arrival.at_s
        try:
            self._follow_up(arrival, decision)
        except Exception as error:  # the next slot must be served whatever happens
            self.log.limited("follow-up", f"sent no message after a fault: {first_line(error)}")

    def _follow_up(self, arrival: Arrival, decision: Decision) -> None:
        request, cadence = decision.request, self.responder.cadence
        starts_round = cadence.starts_round(request.time)
        if starts_round or (self.planner.blocking and request.time != cadence.last):
            self.planner.pace.note_period(arrival.at_s)
        self.budget.recover(self.responder, self.planner, decision)
        hurried = not self.planner.blocking and (
            self._unanswered > 0 or readable(self.radio.socket)
        )
        if (message := self.responder.commit(decision, hurried)) is not self._published:
            self.publish(payload := message.to_bytes())
            self.counters.add("sent_bytes", len(payload))
            self._published = message
        if hurried and starts_round:
            self.planner.catch_up()
        if request.csi is not None and self.responder.updates:
            self.planner.bound_updates(arrival.at_s)
        self.watch.note(decision)

    def _send(self, arrival: Arrival, decision: Decision, superseded: bool) -> None:
        compute_s = time.perf_counter() - arrival.at_s
        fields = {
            "v": wire.VERSION,
            "type": "beams",
            "slot": decision.request.slot,
            "w": decision.packed or wire.pack_array(decision.w),
            "source": decision.source,
            "decided_by": decision.decided_by,
            "neighbours": decision.neighbours,
            "compute_us": compute_s * 1e6,
            "late": (late := compute_s > self.budget.budget_s),
            "superseded": superseded,
        }
        if decision.layers is not None:
            fields |= {"layers": decision.layers, "sinr_db": decision.sinr_db}
            fields["plan_age_slots"] = decision.plan_age_slots
        self.radio.reply(arrival, fields)
        self.counters.add_reply(compute_s, late, bool(decision.fallback), decision.decided_by)

    def _explain(self, decision: Decision) -> None:
        request, reason = decision.request, decision.fallback
        if request.csi is None:
            self.planner.note_fallback()
        elif reason != LATE:
            self.counters.add("superseded" if reason == SUPERSEDED else "actor_failures")
        # A user that is new to the plans is no fault, so it is not worth a line.
        if reason != UNPLANNED:
            self.log.limited(reason[:16], f"slot {request.slot} got the fallback: {reason}")

    def _refuse(self, arrival: Arrival, error: RequestError, fields: wire.Fields) -> None:
        self.radio.reply(arrival, wire.error_reply(error, fields))
        self.counters.errors[field := error.field.lower()] += 1
        self.log.limited(f"error {field}", f"refused a request: {error}")


def _newest(backlog: list[tuple[Arrival, Request]]) -> int:
    """Returns the last request of the client with the latest slot, which may start a run."""
    client = max(backlog, key=lambda item: item[1].time)[0].envelope[0]
    return max(i for i, (arrival, _) in enumerate(backlog) if arrival.envelope[0] == client)
