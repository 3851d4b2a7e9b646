"""The agent's process: its sockets, signals and loop around a `Responder`."""

import functools
import gc
import signal
import sys
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import zmq

from ddcbf_agent.actors.actor import Actor
from ddcbf_agent.actors.warm_up import example_request, warm_policy
from ddcbf_agent.daemon.access import Access
from ddcbf_agent.daemon.budget import Budget
from ddcbf_agent.daemon.dispatcher import Dispatcher
from ddcbf_agent.daemon.events import Events
from ddcbf_agent.daemon.peers import Neighbour, open_publisher
from ddcbf_agent.daemon.planning.isolated import Isolated
from ddcbf_agent.daemon.planning.link import PlannerLink
from ddcbf_agent.daemon.planning.placement import Placement
from ddcbf_agent.daemon.radio_port import RadioPort
from ddcbf_agent.daemon.reloader import Loaded, Reloader
from ddcbf_agent.daemon.watching.log import Log
from ddcbf_agent.daemon.watching.recorder import Recorder
from ddcbf_agent.daemon.watching.status import Counters, status_of
from ddcbf_agent.daemon.watching.watch import Watch
from ddcbf_agent.native.threads import Threads
from ddcbf_agent.neighbours.message import Message
from ddcbf_agent.planner import EFFORTS
from ddcbf_agent.protocol import wire
from ddcbf_agent.protocol.endpoints import is_loopback, loopback_warning
from ddcbf_agent.protocol.network import Network, StationSettings
from ddcbf_agent.responder import DDPG_AND_OWN, Responder
from ddcbf_agent.support import system
from ddcbf_agent.support.errors import require

_TICK_S = 0.1
_PRECODER_SHARE = 0.6  # of the budget, that a request waits for a user's precoder
_WARN_FOR_S = 10.0
_OVERLOADED = "soundings come faster than they are tracked; sound less, or add --threads"
_PLANNER_DOWN = (
    "the planner keeps failing or gets no time, so beams are plain RZF; "
    "see the log, or give the agent a core of its own"
)
_COLLECT_AFTER_OBJECTS = 10_000


@dataclass(frozen=True)
class Options:
    """`ddcbf-agent serve --help` describes each."""

    actor: Path | None = None
    precoder: str | None = None
    budget_ms: float = 2.0
    insecure: bool = False
    metrics_port: int | None = None
    metrics_host: str = "127.0.0.1"
    record: Path | None = None
    record_max_mb: float = 1024.0
    cpu: int | None = None
    spin: bool = False
    threads: int = 1
    group_access: bool = False
    parent: int | None = None  # a process that the agent must not outlive


class Daemon:
    def __init__(self, network: Network, bs: int, options: Options) -> None:
        self._network, self._site, self._options = network, network.site(bs), options
        self._counters, self._log = Counters(), Log(f"bs {bs}")
        self._access = Access(network, self._site, options.insecure, self._refused_key)
        require(
            options.insecure or is_loopback(options.metrics_host),
            "metrics have no authentication; keep --metrics-host on loopback, or pass --insecure",
        )
        self._cores = system.cores()
        if options.cpu is not None:
            require(system.can_pin(), "--cpu works on Linux only; leave it out")
            require(
                system.may_run_on(options.cpu),
                f"CPU {options.cpu} is not available; use one of {self._cores}, or an isolated one",
            )
        settings = StationSettings.checked(**network.settings)
        actor, patience_s = self._checked_actor(), _PRECODER_SHARE * options.budget_ms / 1e3
        self._own = Isolated(options.precoder, patience_s) if options.precoder else None
        responder = Responder(bs, actor, settings, Threads(options.threads), self._own)
        self._responder, self._budget = responder, Budget(options.budget_ms / 1e3)
        self._watch, self._said = Watch(responder, self._site.neighbours), Counter[str]()
        self._planner: PlannerLink
        self._reloader = Reloader(self._load_actor)
        self._recorder: Recorder | None = None
        self._placement = Placement(self._cores)
        self._started_at = time.monotonic()
        self.stopping = False

    def _checked_actor(self) -> Actor:
        actor = Actor(self._options.actor)
        actor.require_stations(self._network.sites)
        require(not (actor.design and self._options.precoder), DDPG_AND_OWN)
        return actor

    def _load_actor(self) -> Loaded:
        if self._options.cpu is not None:  # a new thread starts on the core of the one that made it
            system.pin_this_thread(self._cores)
        actor = self._checked_actor()
        return actor, warm_policy(actor, self._site.id)

    def run(self) -> None:
        """Serves until SIGTERM or SIGINT."""
        system.preempt_planner()
        context = zmq.Context()
        context.linger = 0
        context.set(zmq.MAX_SOCKETS, 4096)
        try:
            for number in (signal.SIGTERM, signal.SIGINT):
                signal.signal(number, lambda *_: setattr(self, "stopping", True))
            self._open(context)
            # Only now: ZeroMQ's thread must stay free to deliver while this one works or spins.
            if self._options.cpu is not None:
                system.pin_this_thread([self._options.cpu])
            system.on_reload(self._reloader.request)
            self._say_warnings()
            self._log.say(f"ready on {self._site.radio} with actor {self._responder.actor}")
            self._loop()
        finally:
            if hasattr(self, "_planner"):
                self._planner.close()
            if self._own:
                self._own.close()
            if self._recorder:
                self._recorder.close()
            self._access.stop()
            context.destroy()
            self._log.close()

    def _open(self, context: zmq.Context) -> None:
        network, site, access, options = self._network, self._site, self._access, self._options
        access.start(context)
        self._radio = RadioPort(context, site.radio, access, options.group_access)
        publisher = open_publisher(context, site, access)
        self._warnings = [
            ("loopback-address", loopback_warning(server, endpoint))
            for server, endpoint in [(self._radio.socket, site.radio), (publisher, site.peer)]
        ]
        self._neighbours = [
            Neighbour(context, network.sites[bs], access, self._take_message, self._fault)
            for bs in site.neighbours
        ]
        if options.record:
            limit_bytes = int(options.record_max_mb * 1e6)
            self._recorder = Recorder(options.record, network, site.id, limit_bytes)
        self._events = Events()
        self._planner = PlannerLink(
            self._responder,
            self._events,
            self._counters,
            self._log.limited,
            self._budget.budget_s,
            options.threads,
            options.precoder,
        )
        self._planner.wait_until_ready()
        self._warm_up()
        dispatcher = Dispatcher(
            self._responder,
            self._planner,
            self._radio,
            self._budget,
            publish=publisher.send,
            status=self._status,
            counters=self._counters,
            log=self._log,
            recorder=self._recorder,
            watch=self._watch,
            spin=options.spin,
        )
        # Neighbours come first: a message that is here before a request must count for it.
        for neighbour in self._neighbours:
            self._events.watch(neighbour.socket, neighbour.read_messages, urgent=False)
            self._events.watch(neighbour.monitor, neighbour.read_events)
        for monitor in access.monitors:
            self._events.watch(monitor, functools.partial(access.read_refusals, monitor))
        # `_loop` looks for more requests after every turn.
        self._events.watch(self._radio.socket, dispatcher.serve_waiting)
        if options.metrics_port:
            from ddcbf_agent.daemon.watching.metrics import serve_metrics

            serve_metrics(options.metrics_host, options.metrics_port, self._counters, self._status)

    def _warm_up(self) -> None:
        """Times the actor, and runs the code of the simple beams once."""
        example = self._responder.parse(example_request(self._responder.policy))
        for _ in range(0 if self._own else 5):  # a user's precoder need not fit the example
            self._budget.rehearse(self._responder, self._planner, example)
        self._responder.simple_beams(example, "")

    def _loop(self) -> None:
        # The collector runs between slots only, and other threads give the lock back quickly.
        system.keep_freed_memory()
        gc.collect()
        gc.freeze()
        gc.disable()
        sys.setswitchinterval(1e-4)
        np.seterr(all="ignore")  # beams are checked, and a warning would write on the reply path
        tick_at = 0.0
        due_s = 0.0
        gave_way = False
        while not self.stopping:
            wait_s = 0 if self._options.spin else min(_TICK_S, max(0, due_s - time.perf_counter()))
            self._events.run_once(wait_s, self._planner.awaits_soundings)
            # A request that has just come goes first. Never twice, or a flood would stall all.
            waiting = self._events.touch(self._radio.socket)
            if gave_way := waiting and not gave_way:
                continue
            due_s = self._planner.work_ahead()
            if self._options.cpu is None and not self._options.spin:
                self._placement.avoid(self._planner.busy_core)
            if not waiting:
                self._responder.prepare()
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
            self._responder.swap_actor(*loaded)
            self._counters.add("reloads")
            self._log.say(f"now serving actor {loaded[0]}")
        self._say_warnings()
        if self._options.parent and not system.has_parent(self._options.parent):
            self.stopping = True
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
        self._responder.receive(message)
        self._counters.add("messages")
        self._counters.add("received_bytes", size_bytes)

    def _say_warnings(self) -> None:
        """Logs each warning once when it starts, and once when it ends."""
        warnings = self._standing()
        standing = Counter(kind for kind, _ in warnings)
        for kind, text in warnings:
            if standing[kind] > self._said[kind]:
                self._log.say(f"warning: {text}")
        for kind in self._said.keys() - standing.keys():
            self._log.say(f"the warning {kind} has ended")
        self._said = standing

    def _standing(self) -> list[tuple[str, str]]:
        overloaded = time.perf_counter() < self._planner.skipped_at_s + _WARN_FOR_S
        warnings = [*self._warnings, *self._watch.warnings()]
        warnings.append(("overloaded", _OVERLOADED * overloaded))
        warnings.append(("planner-down", _PLANNER_DOWN * self._planner.is_down))
        warnings += self._recorder.warnings() if self._recorder else []
        return [(kind, text) for kind, text in warnings if text]

    def _status(self) -> wire.Fields:
        return status_of(self._responder, self._counters, self._neighbours, self._standing()) | {
            **self._watch.figures(self._planner.figures),
            "effort": EFFORTS.index(self._planner.pace.effort),
            "planner_pid": self._planner.process.pid,
            "uptime_s": time.monotonic() - self._started_at,
            "budget_ms": self._options.budget_ms,
            "recording": bool(self._recorder and self._recorder.active),
        }
