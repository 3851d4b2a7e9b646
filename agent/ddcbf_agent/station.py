"""One station's decision, with no sockets. The daemon wraps it and the simulator calls it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ddcbf_agent.actors.actor import Actor
from ddcbf_agent.actors.decision import Decision, decision_of
from ddcbf_agent.actors.fallback import checked_action, fallback
from ddcbf_agent.actors.policy import Policy
from ddcbf_agent.actors.warm_up import warm_policy
from ddcbf_agent.beams.native import Threads
from ddcbf_agent.neighbours.context import MAX_MESSAGE_AGE
from ddcbf_agent.neighbours.digest import Digest
from ddcbf_agent.neighbours.exchange import Exchange
from ddcbf_agent.neighbours.message import Message
from ddcbf_agent.neighbours.report import report
from ddcbf_agent.protocol.clock import Cadence, Clock
from ddcbf_agent.protocol.rate_models import rate_model_named
from ddcbf_agent.protocol.request import (
    Request,
    Settings,
    check_options,
    parse_request,
    slot_fields,
)
from ddcbf_agent.protocol.sounding import Sounding, parse_sounding, sounding_fields
from ddcbf_agent.protocol.weights import unpacked
from ddcbf_agent.protocol.wire import Fields
from ddcbf_agent.support.errors import first_line
from ddcbf_agent.support.toml_file import number_in
from ddcbf_agent.support.units import NOISE_DBM, POWER_DBM
from ddcbf_agent.tracking.channels import Channels
from ddcbf_agent.tracking.source import ChannelSource


class _Prepared(NamedTuple):
    request: Request
    channels: Channels
    digest: Digest
    version: int  # of the tracker


class Station:
    """Turns CSI and the neighbours' earlier messages into beams and a message.

    The keywords are those of a network file, and the `threads` that share large work.
    """

    def __init__(
        self,
        bs: int,
        actor: Actor | str | Path | None = None,
        *,
        power_dbm: float = POWER_DBM,
        noise_dbm: float = NOISE_DBM,
        slot_ms: float | None = None,
        slot_wrap: int | None = None,
        rate_model: str = "shannon",
        threads: int = 1,
    ) -> None:
        self.bs, self._settings = bs, Settings(power_dbm, noise_dbm, rate_model_named(rate_model))
        self.actor = actor if isinstance(actor, Actor) else Actor(actor)
        self.threads = Threads(number_in(threads, "threads", 1, 256, whole=True))
        self._policy = warm_policy(self.actor, bs, self.threads)
        self.cadence = Cadence(Clock.checked(slot_ms, slot_wrap))
        self.source, self.exchange = (
            ChannelSource(self.cadence, self.threads),
            Exchange(bs, self.cadence),
        )
        self._last: Request | None = None
        self._prepared: _Prepared | None = None

    def sound(
        self,
        slot: int,
        csi: ArrayLike,
        users: ArrayLike,
        *,
        gain_db: ArrayLike | None = None,
        snr_db: ArrayLike | None = None,
    ) -> None:
        """Stores `csi` [users, ports, antennas, subbands], measured in `slot`.

        The arguments are the keys of a sounding (docs/protocol.md). Raises `RequestError`.
        """
        sounding = self.parse_sounding(sounding_fields(slot, csi, users, gain_db, snr_db))
        for _ in self.storing(sounding):
            pass

    def decide(
        self,
        slot: int,
        csi: ArrayLike | None = None,
        users: ArrayLike | None = None,
        serve: ArrayLike | None = None,
        **options: Any,
    ) -> tuple[Decision, Message]:
        """One whole slot, from `csi` or else from the soundings. Pass the message on to `receive`.

        The arguments are the keys of a slot request (docs/protocol.md). Raises `RequestError`.
        """
        check_options(options, csi is not None)
        with np.errstate(all="ignore"):  # beams that are not finite give way to the fallback
            decision = self.answer(self.parse(slot_fields(slot, csi, users, serve, **options)))
            if decision.packed:
                decision.w = unpacked(decision.packed)
            return decision, self.commit(decision)

    def receive(self, message: Message) -> None:
        """Takes a neighbour's message. It counts for slots after its own."""
        if message.bs != self.bs:
            self.exchange.add(message)

    # The daemon takes the steps of `sound` and `decide` one by one, so that it can reply between.

    def parse_sounding(self, fields: Fields) -> Sounding:
        sounding = parse_sounding(fields)
        self.cadence.clock.check(sounding.slot)
        return sounding

    def storing(self, sounding: Sounding, refit: bool = True) -> Iterator[None]:
        """Stores it in steps, between which requests may be answered."""
        sounding.time = self.cadence.note_sounding(sounding.slot)
        return self.source.adding(sounding, refit)

    def parse(self, fields: Fields) -> Request:
        request = parse_request(fields, self._settings, self._last)
        self.cadence.clock.check(request.slot)
        request.time = self.cadence.time_of(request.slot)
        self._policy.check(request)
        self.source.check(request)
        return request

    def answer(self, request: Request, in_time: Callable[[], bool] = lambda: True) -> Decision:
        """The beams for a request. This changes nothing that a later decision depends on.

        `in_time` is asked once the channels are known, and says whether the actor may run.
        """
        channels = self.source.channels(request, self.exchange.audience)
        digest = self._digest(request, channels)
        failure = ""
        if in_time():
            try:
                action = checked_action(self._policy, request, channels, digest)
                return decision_of(request, channels, action, "actor", digest.neighbours)
            except Exception as error:  # whatever an actor does, the radio gets beams
                failure = first_line(error)
        action = fallback(request, channels, digest)
        return decision_of(request, channels, action, "fallback", 0, failure)

    def answer_from_last_plan(self, request: Request) -> Decision | None:
        """A quick fallback for a request without CSI, if a recent plan has its users."""
        if self.cadence.starts_run(request.time) or not self._is_planned(request):
            return None
        planned = self._policy.last_plan(request)
        return planned and decision_of(request, *planned, "fallback")

    def commit(self, decision: Decision) -> Message:
        """Remembers a decision that was sent, and returns the message for the neighbours."""
        request, channels, action = decision.request, decision.channels, decision.action
        owner = action.layers.owner if action.layers else None
        quote = action.layers.quote() if action.layers and action.layers.quote else None
        fresh = report(self.bs, request, channels, action.w, owner, quote)
        fresh = replace(fresh, extra=self._policy.extra(channels, action.w))
        digest = self._digest(request, channels)
        if self.cadence.starts_run(request.time):
            self._prepared = None
        self.source.note_request(request)
        message = self.exchange.publish(fresh, request, digest)
        self.cadence.note_request(request.time)
        self._last = request
        return message

    def prepare(self) -> None:
        """Does the next slot's work that does not need its request. Calling it is optional."""
        self._prepared = None
        if self._last:
            expected = replace(self._last, time=self.cadence.expected())
            channels = self.source.prepare(expected, self.exchange.audience)
            # With CSI the rest is quick, and would be out of date once the awaited messages come.
            if channels.roster.serve and (expected.csi is None or not self.exchange.awaits()):
                digest = self._digest(expected, channels)
                self._policy.prepare(expected, channels, digest)
                self._prepared = _Prepared(expected, channels, digest, self.source.tracker.version)

    def is_ready_for(self, request: Request) -> bool:
        """Whether `prepare` has left a request without CSI little to do."""
        done = self._prepared
        return bool(
            done
            and (done.request.time, done.version) == (request.time, self.source.tracker.version)
            and done.digest is self.exchange.digest(request.time, 1)
            and self._is_planned(request)
        )

    @property
    def awaits_messages(self) -> bool:
        """Whether the next plan would be out of date once the neighbours have had their turn."""
        return bool(self._last and self._last.csi is None) and self.exchange.awaits()

    def _is_planned(self, request: Request) -> bool:
        if not (done := self._prepared) or done.request.csi is not None:
            return False
        same = (done.request.power_dbm, done.request.noise_dbm) == (
            request.power_dbm,
            request.noise_dbm,
        )
        recent = self.cadence.requests_between(done.request.time, request.time) <= MAX_MESSAGE_AGE
        offered = self.source.tracker.links.keys() & request.roster.serve
        return same and recent and offered.issubset(done.channels.roster.serve)

    def swap_actor(self, actor: Actor, policy: Policy) -> None:
        self.actor, self._policy, self._prepared = actor, policy, None

    def _digest(self, request: Request, channels: Channels) -> Digest:
        wideband = self._policy.is_layered(request, channels)
        return self.exchange.digest(request.time, 1 if wideband else len(channels.h))
