"""One station's decision, with no sockets. The daemon wraps it and the simulator calls it."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ddcbf_agent.actors.actor import Actor
from ddcbf_agent.actors.policy import Action, Channels, Policy
from ddcbf_agent.beams import algebra
from ddcbf_agent.neighbours.context import Entry
from ddcbf_agent.neighbours.inbox import Digest, Inbox, digest_of
from ddcbf_agent.neighbours.message import MAX_POWER, Message, with_paused_users
from ddcbf_agent.protocol.request import OPTIONS, Request, parse_request, slot_fields
from ddcbf_agent.protocol.wire import Fields
from ddcbf_agent.support.errors import RequestError, UserError, first_line
from ddcbf_agent.support.toml_file import suggestion
from ddcbf_agent.support.units import NOISE_DBM, POWER_DBM, channel_scale, watts
from ddcbf_agent.tracking.predictor import Predictor

# Noise more than 130 dB below all channels together is raised to that level: it changes no rate
# that a radio can reach, and keeps the solves regular in double precision.
_MAX_SCALED_NORM = 10 ** (130 / 20)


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
    """Turns a slot's CSI and its neighbours' earlier messages into beams and a message."""

    def __init__(
        self,
        bs: int,
        actor: Actor | str | Path | None = None,
        *,
        power_dbm: float = POWER_DBM,
        noise_dbm: float = NOISE_DBM,
    ) -> None:
        self.bs, self._power_dbm, self._noise_dbm = bs, power_dbm, noise_dbm
        self.actor = actor if isinstance(actor, Actor) else Actor(actor)
        self._policy = warm_policy(self.actor, bs)
        self._inbox = Inbox(bs)
        self._last: Request | None = None
        self._sent: Message | None = None
        self._stride = 1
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
            self._inbox.add(message)

    # The daemon takes the steps of `decide` one by one, so that it can reply in between.

    def parse(self, fields: Fields) -> Request:
        request = parse_request(fields, self._power_dbm, self._noise_dbm, self._last)
        self._policy.check(request)
        return request

    def estimate(self, request: Request) -> Channels:
        scale = _scale(request)
        if request.exact or not (predictor := self._predictor_for(request)):
            return Channels(request.csi, scale)
        h, error = predictor.estimate(request)
        return Channels(h, scale, np.minimum(error * scale**2, MAX_POWER))

    def answer(
        self, request: Request, use_actor: bool = True, channels: Channels | None = None
    ) -> Decision:
        """The beams for a request. This changes nothing that a later decision depends on."""
        channels, failure = channels or self.estimate(request), ""
        if use_actor:
            digest = self._digest(request)
            try:
                action = _checked_action(self._policy, request, channels, digest)
                w = _in_watts(action.w, request)
                return Decision(w, "actor", digest.neighbours, request, channels, action)
            except Exception as error:  # whatever an actor does, the radio gets beams
                failure = first_line(error)
        action = fallback(request, channels)
        w = _in_watts(action.w, request)
        return Decision(w, "fallback", 0, request, channels, action, failure)

    def commit(self, decision: Decision) -> Message:
        """Remembers a decision that was sent, and returns the message for the neighbours."""
        request = decision.request
        self._predictor = self._predictor_for(request)
        if self._predictor:
            self._predictor.observe(request)
        if self._starts_run(request):
            self._inbox.start_run(request.slot)
            self._sent, self._stride = None, 1
        elif self._last and request.slot > self._last.slot:
            self._stride = request.slot - self._last.slot
        self._last = request
        self._sent = with_paused_users(self._report(decision), self._sent)
        self._inbox.add(self._sent)
        return self._sent

    def prepare(self) -> None:
        """Does the next slot's work that does not need its request. Calling it is optional."""
        if last := self._last:
            slot = last.slot + self._stride
            if self._predictor:
                self._predictor.prepare(last, slot)
            if last.roster.serve:
                self._policy.prepare(last, self._inbox.digest(slot, len(last.csi)))

    def forget_csi(self) -> None:
        self._predictor = None

    def swap_actor(self, actor: Actor, policy: Policy) -> None:
        self.actor, self._policy = actor, policy

    def newest_slots(self) -> dict[int, int]:
        """The slot of each station's newest message, this one's included."""
        return self._inbox.newest_slots()

    def _starts_run(self, request: Request) -> bool:
        return self._last is not None and request.slot < self._last.slot

    def _digest(self, request: Request) -> Digest:
        if self._starts_run(request):
            return digest_of(self.bs, request.slot, len(request.csi), {})
        return self._inbox.digest(request.slot, len(request.csi))

    def _predictor_for(self, request: Request) -> Predictor | None:
        """A radio that refreshes its CSI every few slots has an age of zero now and then."""
        shape, kept = request.csi.shape[::2], self._predictor
        if kept and self._last and not self._starts_run(request) and kept.shape == shape:
            return None if request.exact and self._last.exact else kept
        return None if request.exact else Predictor(*shape)

    def _report(self, decision: Decision) -> Message:
        request, channels, w = decision.request, decision.channels, decision.action.w
        roster = request.roster
        signal, interference = algebra.delivered(channels.h * channels.scale, roster.select, w)
        if channels.error is not None:
            interference += channels.error * algebra.power(w).sum((1, 2))[:, None]
        entries = np.zeros((*signal.shape, len(Entry)), np.float32)
        entries[..., Entry.SIGNAL] = np.minimum(signal, MAX_POWER)
        entries[..., Entry.INTERFERENCE] = np.minimum(interference, MAX_POWER)
        entries[:, roster.rows, Entry.WEIGHT] = request.weights or 1
        entries[:, roster.rows, Entry.SERVED] = 1
        order, extra = roster.ids.argsort(), self._policy.extra(request, channels, w)
        return Message(self.bs, request.slot, roster.ids[order], entries[:, order], extra)


def _scale(request: Request) -> float:
    scale = channel_scale(request.power_dbm, request.noise_dbm)
    return min(scale, _MAX_SCALED_NORM / (request.csi_norm + 1e-100))


def _in_watts(w: np.ndarray, request: Request) -> np.ndarray:
    scaled = (w[0] if request.flat else w) * math.sqrt(watts(request.power_dbm))
    return scaled.astype(request.dtype, copy=False)


def _checked_action(policy: Policy, request: Request, channels: Channels, digest: Digest) -> Action:
    if not request.roster.serve:
        return fallback(request, channels)
    action = policy.act(request, channels, digest)
    parts = action.w.reshape(len(action.w), -1).view(float)
    for spent in np.vecdot(parts, parts).tolist():
        if not spent <= 1.00001:
            raise ValueError("the actor's beams are not finite or exceed the power")
    return action


def fallback(request: Request, channels: Channels) -> Action:
    """Equal-power max-SLNR, scaled down to any antenna limit."""
    h, select = channels.h * channels.scale, request.roster.select
    weight, share = algebra.max_slnr_action(h, select)
    if not len(select):
        return Action(np.zeros((len(h), 0, h.shape[2]), complex), weight)
    w = algebra.structured_beams(h, select, weight, share)
    if not np.isfinite(w).all():
        raise FloatingPointError("max-SLNR is not finite")
    if request.antenna_limit is not None:
        w = algebra.scale_to_antenna_limit(w, request.antenna_limit)
    return Action(w, weight)


def example_request(policy: Policy) -> Fields:
    """A request that the policy can serve, with random channels of a usual strength."""
    users, antennas, serve = policy.example()
    csi = np.random.default_rng(0).normal(size=(users, 2 * antennas)).view(complex) * 1e-6
    return slot_fields(0, csi.astype(np.complex64), np.arange(users), serve)


def warm_policy(actor: Actor, bs: int) -> Policy:
    """The actor's policy for a station, once it has given valid beams for an example."""
    try:
        policy = actor.policy(bs)
        request = parse_request(example_request(policy), POWER_DBM, NOISE_DBM)
        channels = Channels(request.csi, _scale(request))
        for _ in range(3):
            _checked_action(policy, request, channels, digest_of(bs, 0, 1, {}))
    except UserError:
        raise
    except Exception as error:
        raise UserError(
            f"{actor.path} fails on an example ({first_line(error)}); fit or export it again"
        ) from None
    return policy
