"""The agent: a `Station` between a radio and its neighbours."""

import gc
import signal
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import zmq

from ddcbf_agent.actors.actor import Actor
from ddcbf_agent.actors.policy import Channels
from ddcbf_agent.daemon.access import Access
from ddcbf_agent.daemon.budget import Budget
from ddcbf_agent.daemon.counters import Counters
from ddcbf_agent.daemon.events import Events
from ddcbf_agent.daemon.log import Log
from ddcbf_agent.daemon.peers import Neighbour, open_publisher
from ddcbf_agent.daemon.pinning import Pinning
from ddcbf_agent.daemon.radio_port import Arrival, RadioPort
from ddcbf_agent.daemon.recorder import Recorder
from ddcbf_agent.daemon.reloader import Loaded, Reloader
from ddcbf_agent.neighbours.message import Message
from ddcbf_agent.protocol import wire
from ddcbf_agent.protocol.endpoints import is_loopback
from ddcbf_agent.protocol.network import Network
from ddcbf_agent.protocol.request import Request
from ddcbf_agent.station import Decision, Station, example_request, warm_policy
from ddcbf_agent.support.errors import RequestError, first_line, require

_TICK_S = 0.1
_DELIVERY_S = 3e-4
_ROOMY_SLOT_S = 2e-3  # shorter slots cannot spare the time for delivery
_COLLECT_AFTER_OBJECTS = 10_000


@dataclass(frozen=True)
class Options:
    """`ddcbf-agent serve --help` describes each."""

    actor: Path | None = None
    budget_ms: float = 2.0
    insecure: bool = False
    metrics_port: int | None = None
    metrics_host: str = "127.0.0.1"
    record: Path | None = None
    record_max_mb: float = 1024.0
    cpu: int | None = None
    spin: bool = False


class Daemon:
    def __init__(self, network: Network, bs: int, options: Options) -> None:
        self._network, self._site, self._options = network, network.site(bs), options
        self._counters, self._log = Counters(), Log(f"bs {bs}")
        self._access = Access(network, self._site, options.insecure, self._refused_key)
        require(
            options.insecure or is_loopback(options.metrics_host),
            "metrics have no authentication; keep --metrics-host on loopback, or pass --insecure",
        )
        self._pinning = Pinning(options.cpu)
        actor, policy = self._load_actor()
        self._station = Station(bs, actor, power_dbm=network.power_dbm, noise_dbm=network.noise_dbm)
        self._budget = Budget(options.budget_ms / 1e3)
        example = self._station.parse(example_request(policy))
        for _ in range(5):
            self._time_actor(example)
        self._station.answer(example, use_actor=False)
        self._reloader = Reloader(self._load_actor)
        self._recorder: Recorder | None = None
        self._unprepared = False
        self._last_request_at_s = 0.0
        self._started_at = time.monotonic()
        self.stopping = False

    def _load_actor(self) -> Loaded:
        self._pinning.free_this_thread()
        actor = Actor(self._options.actor)
        actor.require_stations(self._network.sites)
        return actor, warm_policy(actor, self._site.id)

    def run(self) -> None:
        """Serves until SIGTERM or SIGINT."""
        context = zmq.Context()
        context.linger = 0
        context.set(zmq.MAX_SOCKETS, 4096)
        try:
            self._open(context)
            # Only now: ZeroMQ's thread must stay free to deliver while this one works or spins.
            self._pinning.pin_this_thread()
            for number in (signal.SIGTERM, signal.SIGINT):
                signal.signal(number, lambda *_: setattr(self, "stopping", True))
            signal.signal(signal.SIGHUP, lambda *_: self._reloader.request())
            self._log.say(f"ready on {self._site.radio} with actor {self._station.actor.checksum}")
            self._loop()
        finally:
            if self._recorder:
                self._recorder.close()
            self._access.stop()
            context.destroy()
            self._log.close()

    def _open(self, context: zmq.Context) -> None:
        network, site, access, options = self._network, self._site, self._access, self._options
        access.start(context)
        self._radio = RadioPort(context, site.radio, access)
        self._publisher = open_publisher(context, site, access)
        self._neighbours = [
            Neighbour(context, network.sites[bs], access, self._take_message, self._fault)
            for bs in site.neighbours
        ]
        self._events = Events()
        # Neighbours come first: a message that is here before a request must count for it.
        for neighbour in self._neighbours:
            self._events.watch(neighbour.socket, neighbour.read_messages)
            self._events.watch(neighbour.monitor, neighbour.read_events)
        self._events.watch(self._radio.socket, self._serve_radio)
        if options.metrics_port:
            from ddcbf_agent.daemon.metrics import serve_metrics

            serve_metrics(options.metrics_host, options.metrics_port, self._counters, self._status)
        if options.record:
            limit_bytes = int(options.record_max_mb * 1e6)
            self._recorder = Recorder(options.record, network, site.id, limit_bytes, self._log.say)

    def _loop(self) -> None:
        # The collector runs between slots only, and other threads give the lock back quickly.
        gc.collect()
        gc.freeze()
        gc.disable()
        sys.setswitchinterval(1e-4)
        np.seterr(all="ignore")  # beams are checked, and a warning would write on the reply path
        tick_at = 0.0
        while not self.stopping:
            wait_s = 0 if self._unprepared or self._options.spin else _TICK_S
            if not self._events.run_once(wait_s) and self._unprepared:
                self._unprepared = False
                self._between_slots(self._station.prepare)
            if (now := time.monotonic()) > tick_at:
                tick_at = now + _TICK_S
                self._housekeeping()

    def _housekeeping(self) -> None:
        for neighbour in self._neighbours:
            if neighbour.reconnect_if_due():
                self._events.touch(neighbour.socket)
        if isinstance(loaded := self._reloader.poll(), str):
            self._counters.add("failed_reloads")
            self._log.say(f"kept the old actor: {loaded}")
        elif loaded:
            self._station.swap_actor(*loaded)
            self._unprepared = True
            self._counters.add("reloads")
            self._log.say(f"now serving actor {loaded[0].checksum}")
        if gc.get_count()[0] > _COLLECT_AFTER_OBJECTS:
            gc.collect()

    def _fault(self, kind: str, text: str) -> None:
        if kind in self._counters.counts:
            self._counters.add(kind)
        self._log.limited(kind, text)

    def _refused_key(self, domain: str, text: str) -> None:
        self._counters.add("refused_keys")
        self._log.limited(domain, text)

    def _take_message(self, message: Message, size_bytes: int) -> None:
        self._station.receive(message)
        self._counters.add("messages")
        self._counters.add("received_bytes", size_bytes)
        self._unprepared = True

    def _serve_radio(self) -> bool:
        arrivals = self._radio.take_waiting()
        if len(arrivals) == 1:
            if request := self._read(arrivals[0]):
                self._serve_slot(arrivals[0], request)
        elif slots := [(each, request) for each in arrivals if (request := self._read(each))]:
            self._serve_slot(*slots.pop(_newest(slots)))
            for arrival, request in slots:
                self._serve_slot(arrival, request, superseded=True)
        return bool(arrivals)

    def _read(self, arrival: Arrival) -> Request | None:
        """The slot request in an arrival. Anything else is answered here."""
        fields: wire.Fields = {}
        try:
            fields = wire.unpack_map(arrival.payload)
            wire.check_version(fields)
            if (kind := fields.get("type")) == "slot":
                return self._station.parse(fields)
            if kind != "status":
                raise RequestError("type", f"type must be slot or status, not {wire.shown(kind)}")
            self._radio.reply(arrival, self._status())
        except RequestError as error:
            self._refuse(arrival, error, fields)
        return None

    def _refuse(self, arrival: Arrival, error: RequestError, fields: wire.Fields) -> None:
        self._radio.reply(arrival, wire.error_reply(error, fields))
        self._counters.errors[error.field] += 1
        self._log.limited(f"error {error.field}", f"refused a request: {error}")

    def _serve_slot(self, arrival: Arrival, request: Request, superseded: bool = False) -> None:
        try:
            channels = self._station.estimate(request)
            start_s = time.perf_counter()
            use_actor = not superseded and self._budget.allows(request, start_s - arrival.at_s)
            decision = self._station.answer(request, use_actor, channels)
        except Exception as error:  # a request gets its reply whatever happens
            self._recover(error)
            problem = RequestError("csi", f"no beams could be computed: {first_line(error)}")
            self._refuse(arrival, problem, {"slot": request.slot})
            return
        actor_s = time.perf_counter() - start_s
        reply = self._send_beams(arrival, decision, superseded)
        if superseded:
            self._counters.add("superseded")
            return
        slot_s, self._last_request_at_s = arrival.at_s - self._last_request_at_s, arrival.at_s
        if slot_s > _ROOMY_SLOT_S and not self._options.spin:
            # ZeroMQ's thread and a local radio deliver the reply, and may need this very core.
            self._radio.rest(_DELIVERY_S)
        if use_actor:
            self._budget.observe(request, actor_s)
        elif self._counters.counts["fallback"] % 2:
            self._time_actor(request, channels)
        self._between_slots(self._publish, decision)
        self._unprepared = True
        if self._recorder:
            self._recorder.add(arrival.payload, reply)
        if decision.failure:
            self._fault(
                "actor_failures", f"the actor failed, so max-SLNR serves: {decision.failure}"
            )

    def _publish(self, decision: Decision) -> None:
        message = self._station.commit(decision).to_bytes()
        self._publisher.send(message)
        self._counters.add("sent_bytes", len(message))

    def _between_slots(self, work: Callable[..., None], *arguments: object) -> None:
        try:
            work(*arguments)
        except Exception as error:  # the next slot must be served whatever happens
            self._recover(error)

    def _recover(self, error: Exception) -> None:
        self._station.forget_csi()
        self._log.limited(
            "recovered", f"dropped the CSI history after a fault: {first_line(error)}"
        )

    def _time_actor(self, request: Request, channels: Channels | None = None) -> None:
        """A dry run, which lets the actor come back once it is fast enough again."""
        start_s = time.perf_counter()
        self._station.answer(request, True, channels)
        self._budget.observe(request, time.perf_counter() - start_s)

    def _send_beams(self, arrival: Arrival, decision: Decision, superseded: bool) -> bytes:
        compute_s = time.perf_counter() - arrival.at_s
        fields = {
            "v": wire.VERSION,
            "type": "beams",
            "slot": decision.request.slot,
            "w": wire.pack_array(decision.w),
            "source": decision.source,
            "neighbours": decision.neighbours,
            "compute_us": compute_s * 1e6,
            "late": (late := compute_s > self._budget.budget_s),
            "superseded": superseded,
        }
        reply = self._radio.reply(arrival, fields)
        self._counters.add_reply(compute_s, late, decision.source == "fallback")
        return reply

    def _status(self) -> wire.Fields:
        newest, now = self._station.newest_slots(), time.monotonic()
        slot, counts = newest.get(self._site.id), self._counters.counts
        peers = [
            {
                "bs": (bs := neighbour.site.id),
                "connected": neighbour.connected,
                "slot": newest.get(bs),
                "age_slots": slot - newest[bs] if bs in newest and slot is not None else None,
                "age_s": neighbour.heard_at and now - neighbour.heard_at,
            }
            for neighbour in self._neighbours
        ]
        return {
            "v": wire.VERSION,
            "type": "status",
            "bs": self._site.id,
            "ready": True,
            "uptime_s": now - self._started_at,
            "actor": self._station.actor.checksum,
            "method": self._station.actor.method,
            "budget_ms": self._options.budget_ms,
            "slot": slot,
            **counts,
            "mean_compute_us": 1e6 * self._counters.latency_sum_s / max(1, counts["slots"]),
            "errors": dict(self._counters.errors),
            "recording": bool(self._recorder and self._recorder.active),
            "peers": peers,
        }


def _newest(backlog: list[tuple[Arrival, Request]]) -> int:
    """The last request of the client with the highest slot; it may have started a new run."""
    client = max(backlog, key=lambda item: item[1].slot)[0].envelope[0]
    return max(i for i, (arrival, _) in enumerate(backlog) if arrival.envelope[0] == client)
