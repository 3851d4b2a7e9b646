"""Training on what is served: measurements through the agent's tracker, scored on the truth.

The tracker does not depend on the actor, so an episode's channels are worked out once. They are
then played with the agent's own decision and messages, on torch tensors. The gradient does not
pass through the messages.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ddcbf_agent import Message
from ddcbf_agent.actors.fallback import fallback
from ddcbf_agent.actors.layer_policy import needs_layers, sent_layers, wishes_of
from ddcbf_agent.actors.layered import Situation, choose, plan_for
from ddcbf_agent.beams import algebra
from ddcbf_agent.neighbours.context import add_request
from ddcbf_agent.neighbours.digest import Digest
from ddcbf_agent.neighbours.exchange import Exchange
from ddcbf_agent.neighbours.report import Quote, report
from ddcbf_agent.protocol.clock import Cadence, Clock
from ddcbf_agent.protocol.network import Network
from ddcbf_agent.protocol.rate_models import RateModel
from ddcbf_agent.protocol.request import Request, Settings, parse_request, slot_fields
from ddcbf_agent.protocol.sounding import parse_sounding, sounding_fields
from ddcbf_agent.tracking.channels import Channels
from ddcbf_agent.tracking.link import DEPTH
from ddcbf_agent.tracking.source import Audience, ChannelSource
from ddcbf_simulator.radio.backhaul import Backhaul
from ddcbf_simulator.radio.conditions import Conditions
from ddcbf_simulator.radio.playback import Playback, Slot
from ddcbf_simulator.radio.rates import throughput
from ddcbf_simulator.radio.topology import network_for
from ddcbf_simulator.radio.traffic import traffic
from ddcbf_trainer.graph.episodes import SLOTS
from ddcbf_trainer.graph.network import GraphActor, actor_inputs
from ddcbf_trainer.runs.windows import Span

SETTLING_SLOTS = 7  # before those that are trained on
_MOST_SUBBANDS = 8  # of an episode, once they have been tracked together


@dataclass(frozen=True)
class Frame:
    truth: np.ndarray  # [subband, bs, user, port, antenna]
    select: np.ndarray  # [bs, beam, user]
    asked: list[tuple[Request, Channels]]  # by station


@dataclass(frozen=True)
class TrackedEpisode:
    frames: list[Frame]
    network: Network
    conditions: Conditions
    rate_model: RateModel
    weights: np.ndarray  # [user]
    unheard_gain: np.ndarray  # [bs, user]

    @property
    def size_bytes(self) -> int:
        """Roughly: the channels, and the covariances of their errors."""
        subbands, stations, _, ports, antennas = self.frames[0].truth.shape
        users = max(len(channels.roster.users) for _, channels in self.frames[0].asked)
        return (
            8 * len(self.frames) * stations * users * antennas * (2 * subbands * ports + antennas)
        )


def tracked_episode(span: Span, conditions: Conditions, rng: np.random.Generator) -> TrackedEpisode:
    """A random part of `span`: a full history if there is room, then the slots to play."""
    age = "sounding_delay" if conditions.soundings else "csi_age"  # at most that of a short drop
    if not span.dataset[span.drop].is_static():
        conditions = replace(
            conditions, **{age: min(getattr(conditions, age), len(span.slots) - 1)}
        )
    playback = Playback(span.dataset, span.drop, conditions, int(rng.integers(2**31)), settle=True)
    span = replace(span, slots=range(span.slots.start, span.slots.stop + playback.settling))
    measuring, played = playback.measuring, SLOTS + SETTLING_SLOTS
    history = 0 if measuring.exact else DEPTH * measuring.period - SETTLING_SLOTS
    length = min(len(span.slots), measuring.delay + history + played)
    first = span.slots.start + int(rng.integers(len(span.slots) - length + 1))
    sources = [ChannelSource(Cadence(Clock())) for _ in range(playback.drop.stations)]
    frames = []
    for block in playback.blocks(range(first, first + length)):
        for slot in block:
            if frame := _track(playback, slot, sources, slot.index >= first + length - played):
                frames.append(frame)
    network = network_for(span.dataset, first=span.drop)
    return TrackedEpisode(
        frames, network, conditions, playback.rate_model, playback.weights, playback.unheard_gain
    )


def _track(
    playback: Playback, slot: Slot, sources: list[ChannelSource], wanted: bool
) -> Frame | None:
    serving, asked = playback.serving(slice(slot.index, slot.index + 1))[0], []
    some = slice(None, None, -(-len(slot.truth) // _MOST_SUBBANDS))
    for bs, (sounding, keywords) in enumerate(traffic(playback, slot, playback.weights)):
        if sounding:
            fields = sounding_fields(slot.index - playback.measuring.delay, **sounding)
            sources[bs].tracker.add(parse_sounding(fields))
        settings = Settings(rate_model=playback.rate_model)
        request = parse_request(slot_fields(slot.index, **keywords), settings)
        if wanted:
            here, elsewhere = (np.flatnonzero(x).tolist() for x in (serving == bs, serving != bs))
            audience = Audience(frozenset(here), frozenset(elsewhere))
            channels = sources[bs].channels(request, lambda _, known=audience: known)  # type: ignore[misc]
            asked.append((request, replace(channels, h=channels.h[some].copy())))
        sources[bs].note_request(request)
    return Frame(slot.truth[some].astype(np.complex64), slot.select, asked) if wanted else None


class TrackedRollout:
    """Call `step` once a slot. Without an actor the stations use the fallback."""

    def __init__(
        self,
        episode: TrackedEpisode,
        actor: GraphActor | None,
        device: torch.device,
        settling: int,
        rng: np.random.Generator,
    ) -> None:
        self._episode, self._actor, self._device, self._slot = episode, actor, device, 0
        self._cadence = Cadence(Clock())
        self._exchanges = {bs: Exchange(bs, self._cadence) for bs in episode.network.sites}
        self._backhaul = Backhaul[Message](episode.network, episode.conditions, rng)
        # A short episode is played forwards and backwards.
        count = len(episode.frames)
        order = np.pad(np.arange(count), (max(0, settling + SLOTS - count), 0), "reflect")
        self._order = order[-settling - SLOTS :]
        with torch.no_grad():
            for _ in range(settling):
                self.step()

    def detach(self) -> None:
        """No gradient passes from one slot to the next."""

    def step(self) -> Tensor:
        """The next slot's weighted sum rate, [1], in bit/s/Hz."""
        episode, frame = self._episode, self._episode.frames[self._order[self._slot]]
        subbands, stations, _, ports, antennas = frame.truth.shape
        shape = (subbands, stations, frame.select.shape[1], ports, antennas)
        w, sent = torch.zeros(shape, dtype=torch.complex128, device=self._device), {}
        for index, (bs, (request, channels)) in enumerate(zip(self._exchanges, frame.asked)):
            request = replace(request, slot=self._slot, time=self._slot)
            beams, users, sent[bs] = self._decide(bs, request, channels)
            places = [request.roster.serve.index(user) for user in users]
            if places:
                w[:, index, places, [places[:i].count(p) for i, p in enumerate(places)]] = beams
        self._cadence.note_request(self._slot)
        for receiver, _, message in self._backhaul.carry(sent):
            self._exchanges[receiver].add(message)
        self._slot += 1
        truth, select, unheard, weights = map(
            self._tensor,
            (frame.truth.astype(complex), frame.select, episode.unheard_gain, episode.weights),
        )
        return (throughput(truth, select, w, episode.rate_model, unheard).mean(0) @ weights)[None]

    def _decide(
        self, bs: int, request: Request, channels: Channels
    ) -> tuple[Tensor, list[int], Message]:
        """Beams [subband, layer, antenna], the id of each one's user, and the message."""
        layered, roster = needs_layers(request, channels), channels.roster
        digest = self._exchanges[bs].digest(request.time, 1 if layered else len(channels.h))
        owner = quote = None
        if self._actor is None or not roster.serve:
            action = fallback(request, channels, digest)
            w, owner = (
                self._tensor(action.w.astype(complex)),
                action.layers.owner if action.layers else None,
            )
        elif layered:
            situation = Situation.of(request, channels, digest)
            weight, _, factors = self._ask(
                self._actor, *situation.actor_view(), situation.context[None]
            )
            choice = choose(
                situation,
                plan_for(situation, weight[0, 0], factors[0]),
                wishes_of(request, channels),
            )
            w, owner = sent_layers(request, channels, choice)
            quote = Quote(situation.own, *map(algebra.as_array, choice.prices(situation.own)))
        else:
            w = self._one_layer_each(self._actor, request, channels, digest)
        fresh = report(bs, request, channels, algebra.as_array(w), owner, quote)
        users = roster.serve if owner is None else roster.ids[owner].tolist()
        return w, users, self._exchanges[bs].publish(fresh, request, digest)

    def _one_layer_each(
        self, actor: GraphActor, request: Request, channels: Channels, digest: Digest
    ) -> Tensor:
        roster, h, limit = (
            channels.roster,
            channels.scaled[:, :, 0].astype(complex),
            request.antenna_limit,
        )
        context = add_request(
            digest.context(roster.ids), roster.rows, request.priorities, h.shape[-1], limit
        )
        error = np.zeros(h.shape[1]) if channels.error is None else channels.error
        weight, share, _ = self._ask(actor, h, error, context)
        select = self._tensor(roster.select)
        return algebra.structured_beams(
            self._tensor(h), select, weight[:, 0], share[:, 0, roster.rows], limit
        )

    def _ask(
        self, actor: GraphActor, h: np.ndarray, error: np.ndarray, context: np.ndarray
    ) -> list[Tensor]:
        inputs = actor_inputs(*map(self._tensor, (h, np.tile(error, (len(h), 1)), context)))
        return [output.double() for output in actor(inputs)]

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.tensor(np.ascontiguousarray(array), device=self._device)
