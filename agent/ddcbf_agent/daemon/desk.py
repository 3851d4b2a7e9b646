"""Answers the radio: in which order, within what time, and what is counted and logged."""

import math
import time
from collections.abc import Callable

from ddcbf_agent.actors.decision import Decision
from ddcbf_agent.daemon.budget import Budget
from ddcbf_agent.daemon.counters import Counters
from ddcbf_agent.daemon.intake import Intake
from ddcbf_agent.daemon.log import Log
from ddcbf_agent.daemon.radio_port import Arrival, RadioPort
from ddcbf_agent.daemon.recorder import Recorder
from ddcbf_agent.daemon.side_lane import SideLane
from ddcbf_agent.daemon.timetable import Timetable
from ddcbf_agent.daemon.watch import Watch
from ddcbf_agent.protocol import wire
from ddcbf_agent.protocol.request import Request
from ddcbf_agent.protocol.sounding import Sounding
from ddcbf_agent.station import Station
from ddcbf_agent.support.errors import RequestError, first_line

_DELIVERY_S = 3e-4
_ROOMY_SLOT_S = 2e-3  # shorter slots cannot spare the time for delivery

OVERLOADED = "soundings come faster than they are digested; sound less, or add --threads"

Asked = tuple[Arrival, Request]


class Desk:
    """`publish` sends a message's bytes to the neighbours, and `status` makes a status reply."""

    def __init__(
        self,
        station: Station,
        radio: RadioPort,
        side_lane: SideLane,
        budget: Budget,
        *,
        publish: Callable[[bytes], object],
        status: Callable[[], wire.Fields],
        counters: Counters,
        log: Log,
        recorder: Recorder | None,
        watch: Watch,
        spin: bool,
    ) -> None:
        self._station, self._radio, self._side_lane = station, radio, side_lane
        self._budget, self._publish, self._status, self._spin = budget, publish, status, spin
        self._counters, self._log, self._recorder = counters, log, recorder
        self._intake, self.timetable, self._watch = Intake(station), Timetable(), watch
        self.overloaded_at_s = -math.inf

    def serve_waiting(self) -> bool:
        """Answers all that has arrived, and says whether there was anything."""
        arrivals = self._radio.take_waiting()
        backlog: list[Asked] = []
        for arrival in arrivals:
            if request := self._read(arrival):
                backlog.append((arrival, request))
        if backlog:
            self._serve(*backlog.pop(_newest(backlog) if len(backlog) > 1 else 0))
            for arrival, request in backlog:
                self._serve_superseded(arrival, request)
        return bool(arrivals)

    def serve_outsized(self) -> None:
        """Sends the replies that the side lane has finished."""
        for arrival, request, outcome in self._side_lane.finished():
            if isinstance(outcome, Exception):
                self._give_up(arrival, request, outcome)
            else:
                self._note(arrival, outcome, self._send(arrival, outcome), "outsized")

    def free_for_s(self) -> float:
        """How long until `work` has something to do."""
        if self._intake:
            return 0
        return max(0, self.timetable.due_at_s(self._station.awaits_messages) - time.perf_counter())

    def work(self) -> None:
        """One step of what is done between requests: soundings first, then the next plan."""
        start_s = time.perf_counter()
        if self._intake:
            self._digest(start_s)
            return
        try:
            self._station.prepare()
        except Exception as error:  # the next slot must be served whatever happens
            self._recover(error)
        self.timetable.note_prepared(time.perf_counter() - start_s)

    def _read(self, arrival: Arrival) -> Request | None:
        """The slot request in an arrival. Anything else is dealt with here."""
        fields: wire.Fields = {}
        try:
            fields = wire.unpack_map(arrival.payload)
            wire.check_version(fields)
            if (kind := fields.get("type")) == "slot":
                if not self._budget.outsized(request := self._station.parse(fields)):
                    return request
                if not self._side_lane.offer(arrival, request):
                    raise RequestError("csi.shape", "too many outsized requests wait; send fewer")
            elif kind == "sounding":
                if not self._intake.offer(arrival, self._station.parse_sounding(fields)):
                    self._note_overload("refused_soundings")
                    raise RequestError("csi", OVERLOADED)
            elif kind == "status":
                self._radio.reply(arrival, self._status())
            else:
                raise RequestError(
                    "type", f"type must be slot, sounding or status, not {wire.shown(kind)}"
                )
        except RequestError as error:
            self._refuse(arrival, error, fields)
        return None

    def _digest(self, now_s: float) -> None:
        try:
            if not self._intake.step(now_s):
                return
        except Exception as error:  # a request gets its reply whatever happens
            self._give_up(*self._intake.take(), error)
            return
        arrival, sounding = self._intake.take()
        reply = self._radio.reply(
            arrival, {"v": wire.VERSION, "type": "stored", "slot": sounding.slot}
        )
        self._counters.add("soundings")
        self.timetable.note_news(time.perf_counter(), sounding=True)
        if self._intake.shedding:
            self._note_overload("shed_refits")
        if self._recorder:
            self._recorder.add(arrival.payload, reply)

    def _note_overload(self, count: str) -> None:
        self._counters.add(count)
        self.overloaded_at_s = time.perf_counter()

    def _serve(self, arrival: Arrival, request: Request) -> None:
        try:
            decision = self._budget.answer(self._station, request, arrival.at_s)
        except Exception as error:  # a request gets its reply whatever happens
            self._give_up(arrival, request, error)
            return
        reply = self._send(arrival, decision)
        if self._station.cadence.starts_run(request.time):
            self._intake.begin_again()
        if arrival.at_s - self.timetable.request_at_s > _ROOMY_SLOT_S and not self._spin:
            # ZeroMQ's thread and a local radio deliver the reply, and may need this very core.
            self._radio.rest(_DELIVERY_S)
        try:
            if decision.source == "fallback" and self._counters.counts["fallback"] % 2:
                self._budget.rehearse(self._station, request)
            self._publish(message := self._station.commit(decision).to_bytes())
            self._counters.add("sent_bytes", len(message))
            self._watch.note(decision)
        except Exception as error:  # the next slot must be served whatever happens
            self._recover(error)
        self.timetable.note_request(arrival.at_s)
        self._note(arrival, decision, reply)

    def _serve_superseded(self, arrival: Arrival, request: Request) -> None:
        try:
            decision = self._station.answer(request, lambda: False)
        except Exception as error:  # a request gets its reply whatever happens
            self._give_up(arrival, request, error)
        else:
            self._note(arrival, decision, self._send(arrival, decision, True), "superseded")

    def _send(self, arrival: Arrival, decision: Decision, superseded: bool = False) -> bytes:
        compute_s = time.perf_counter() - arrival.at_s
        fields = {
            "v": wire.VERSION,
            "type": "beams",
            "slot": decision.request.slot,
            "w": decision.packed or wire.pack_array(decision.w),
            "source": decision.source,
            "neighbours": decision.neighbours,
            "compute_us": compute_s * 1e6,
            "late": (late := compute_s > self._budget.budget_s),
            "superseded": superseded,
        }
        if decision.layers is not None:
            fields |= {"layers": decision.layers, "sinr_db": decision.sinr_db}
        reply = self._radio.reply(arrival, fields)
        self._counters.add_reply(compute_s, late, decision.source == "fallback")
        return reply

    def _note(self, arrival: Arrival, decision: Decision, reply: bytes, aside: str = "") -> None:
        """`aside` is the count of a request that left no trace in the station."""
        if self._recorder:
            self._recorder.add(arrival.payload, reply, bool(aside))
        if decision.source == "fallback":
            kind = aside or ("actor_failures" if decision.failure else "budget")
            if kind in self._counters.counts:
                self._counters.add(kind)
            reason = _REASONS[kind] + decision.failure
            self._log.limited(kind, f"slot {decision.request.slot} got the fallback: {reason}")

    def _give_up(self, arrival: Arrival, request: Request | Sounding, error: Exception) -> None:
        self._recover(error)
        problem = RequestError("csi", f"it could not be computed with: {first_line(error)}")
        self._refuse(arrival, problem, {"slot": request.slot})

    def _refuse(self, arrival: Arrival, error: RequestError, fields: wire.Fields) -> None:
        self._radio.reply(arrival, wire.error_reply(error, fields))
        self._counters.errors[error.field] += 1
        self._log.limited(f"error {error.field}", f"refused a request: {error}")

    def _recover(self, error: Exception) -> None:
        self._station.source.forget()
        self._intake.begin_again()
        self._log.limited(
            "recovered", f"dropped the CSI history after a fault: {first_line(error)}"
        )


_REASONS = {
    "budget": "the actor would have been late; raise --budget-ms if the radio can wait",
    "superseded": "a newer request was already waiting",
    "outsized": "it is far larger than the others, and than --budget-ms allows",
    "actor_failures": "the actor failed: ",
}


def _newest(backlog: list[Asked]) -> int:
    """The last request of the client with the latest slot; it may have started a new run."""
    client = max(backlog, key=lambda item: item[1].time)[0].envelope[0]
    return max(i for i, (arrival, _) in enumerate(backlog) if arrival.envelope[0] == client)
