"""One station's decision, with no sockets. The daemon wraps it and the simulator calls it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ddcbf_agent.actors.actor import Actor
from ddcbf_agent.actors.fallback import checked_action, fallback
from ddcbf_agent.actors.policy import Action, Policy
from ddcbf_agent.actors.warm_up import warm_policy
from ddcbf_agent.neighbours.inbox import Inbox
from ddcbf_agent.neighbours.message import MAX_POWER, Message
from ddcbf_agent.neighbours.report import entries_of, with_paused_users
from ddcbf_agent.neighbours.retrials import Retrials
from ddcbf_agent.protocol.clock import Cadence, Clock
from ddcbf_agent.protocol.request import OPTIONS, Request, parse_request, slot_fields
from ddcbf_agent.protocol.wire import Fields
from ddcbf_agent.support.errors import RequestError, first_line
from ddcbf_agent.support.toml_file import suggestion
from ddcbf_agent.support.units import NOISE_DBM, POWER_DBM, watts
from ddcbf_agent.tracking.channels import Channels, scale_of
from ddcbf_agent.tracking.predictor import Predictor


@dataclass(slots=True)
class Decision:
    """`w` is [serve, antennas] or [subbands, serve, antennas], in the dtype of the CSI."""

    w: np.ndarray
    source: Literal["actor", "fallback"]
    neighbours: int
    request: Request = field(repr=False)
    channels: Channels = field(repr=False)
    action: Action = field(repr=False)
    failure: str = ""  # why the actor's beams were not used, if it failed


class Station:
    """Turns a slot's CSI and its neighbours' earlier messages into beams and a message.

    The keywords are those of a network file.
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
    ) -> None:
        self.bs, self._power_dbm, self._noise_dbm = bs, power_dbm, noise_dbm
        self.actor = actor if isinstance(actor, Actor) else Actor(actor)
        self._policy = warm_policy(self.actor, bs)
        self.cadence = Cadence(Clock.checked(slot_ms, slot_wrap))
        self.inbox = Inbox(bs, self.cadence)
        self._retrials = Retrials()
        self._last: Request | None = None
        self._sent: Message | None = None
        self._predictor: Predictor | None = None

    def decide(
        self, slot: int, csi: ArrayLike, users: ArrayLike, serve: ArrayLike, **options: Any
    ) -> tuple[Decision, Message]:
        """One whole slot. Pass the message to the neighbours' `receive`.

        The arguments are the keys of a slot request (docs/protocol.md). Raises `RequestError`.
        """
        for key in options.keys() - OPTIONS:
            raise RequestError(key, f"unknown option {key!r}; {suggestion(key, sorted(OPTIONS))}")
        with np.errstate(all="ignore"):  # beams that are not finite give way to the fallback
            decision = self.answer(self.parse(slot_fields(slot, csi, users, serve, **options)))
            return decision, self.commit(decision)

    def receive(self, message: Message) -> None:
        """Takes a neighbour's message. It counts for slots after its own."""
        if message.bs != self.bs:
            self.inbox.add(message)

    # The daemon takes the steps of `decide` one by one, so that it can reply in between.

    def parse(self, fields: Fields) -> Request:
        request = parse_request(fields, self._power_dbm, self._noise_dbm, self._last)
        self.cadence.clock.check(request.slot)
        self._policy.check(request)
        request.time = self.cadence.time_of(request.slot)
        return request

    def answer(self, request: Request, in_time: Callable[[], bool] = lambda: True) -> Decision:
        """The beams for a request. This changes nothing that a later decision depends on.

        `in_time` is asked once the channels are known, and says whether the actor may run.
        """
        channels = self._channels(request)
        if not in_time():
            return _decision(request, channels, fallback(request, channels), "fallback")
        digest = self.inbox.digest(request.time, len(channels.h))
        try:
            action = checked_action(self._policy, request, channels, digest)
        except Exception as error:  # whatever an actor does, the radio gets beams
            action = fallback(request, channels)
            return _decision(request, channels, action, "fallback", 0, first_line(error))
        return _decision(request, channels, action, "actor", digest.neighbours)

    def commit(self, decision: Decision) -> Message:
        """Remembers a decision that was sent, and returns the message for the neighbours."""
        request, channels, w = decision.request, decision.channels, decision.action.w
        retry = self._retrials.due(self.inbox.digest(request.time, len(w)), request.roster.serve)
        self._predictor = self._predictor_for(request)
        if self._predictor:
            self._predictor.observe(request)
        if self.cadence.starts_run(request.time):
            self.inbox.start_run(request.time)
            self._sent = None
        self.cadence.note_request(request.time)
        order = request.roster.ids.argsort()
        users, entries = request.roster.ids[order], entries_of(request, channels, w)[:, order]
        extra = self._policy.extra(request, channels, w)
        fresh = Message(self.bs, request.slot, users, entries, extra, retry)
        self._last, self._sent = request, with_paused_users(fresh, self._sent)
        self.inbox.add(self._sent)
        return self._sent

    def prepare(self) -> None:
        """Does the next slot's work that does not need its request. Calling it is optional."""
        if last := self._last:
            time = self.cadence.expected()
            if self._predictor:
                self._predictor.prepare(last, time)
            if last.roster.serve:
                self._policy.prepare(last, self.inbox.digest(time, len(last.csi)))

    def forget_csi(self) -> None:
        self._predictor = None

    def swap_actor(self, actor: Actor, policy: Policy) -> None:
        self.actor, self._policy = actor, policy

    def _channels(self, request: Request) -> Channels:
        if request.exact or not (predictor := self._predictor_for(request)):
            return Channels(request.csi, scale_of(request, request.csi_norm))
        h, error = predictor.estimate(request)
        scale = scale_of(request, float(np.linalg.norm(h)))
        return Channels(h, scale, np.minimum(error * scale**2, MAX_POWER))

    def _predictor_for(self, request: Request) -> Predictor | None:
        """A radio that refreshes its CSI every few slots has an age of zero now and then."""
        shape, kept = request.csi.shape[::2], self._predictor
        if (
            kept
            and self._last
            and not self.cadence.starts_run(request.time)
            and kept.shape == shape
        ):
            return None if request.exact and self._last.exact else kept
        return None if request.exact else Predictor(*shape)


def plain_decision(request: Request) -> Decision:
    """The fallback on the request's CSI as it is. Any thread may call this."""
    channels = Channels(request.csi, scale_of(request, request.csi_norm))
    return _decision(request, channels, fallback(request, channels), "fallback")


def _decision(
    request: Request,
    channels: Channels,
    action: Action,
    source: Literal["actor", "fallback"],
    neighbours: int = 0,
    failure: str = "",
) -> Decision:
    w = (action.w[0] if request.flat else action.w) * math.sqrt(watts(request.power_dbm))
    w = w.astype(request.dtype, copy=False)
    return Decision(w, source, neighbours, request, channels, action, failure)
