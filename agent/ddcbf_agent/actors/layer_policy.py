"""Serves the decision with layers, and keeps its plan from between slots."""

from collections.abc import Callable

import numpy as np

from ddcbf_agent.actors.layered import (
    Choice,
    Plan,
    Situation,
    Wishes,
    choose,
    chosen,
    plan_for,
)
from ddcbf_agent.actors.policy import Action, Layers
from ddcbf_agent.beams.algebra import Tensor
from ddcbf_agent.beams.native import Threads
from ddcbf_agent.neighbours.digest import Digest
from ddcbf_agent.neighbours.report import Quote, offered_rows
from ddcbf_agent.protocol.rate_models import SHANNON
from ddcbf_agent.protocol.request import Request
from ddcbf_agent.tracking.channels import Channels

# From `Situation.actor_view` and the context to the leakage weights and factors of `plan_for`.
Advice = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


_FEW_ANTENNAS = 4


def needs_layers(request: Request, channels: Channels) -> bool:
    """If not, the actor's outputs on each subband are the beams' parameters."""
    if request.csi is None or request.rate_model is not SHANNON:
        return request.fits_layers
    # Otherwise layers pay where errors matter, and there are antennas to steer around them with.
    if (error := channels.error) is None or channels.h.shape[-1] <= _FEW_ANTENNAS:
        return False
    return bool(error[channels.roster.rows].max(initial=0) > 1) and request.fits_layers


class LayerPolicy:
    def __init__(self, advice: Advice, threads: Threads) -> None:
        self._advice, self._threads = advice, threads
        self._kept: tuple[Channels, Digest, object, Situation, Plan] | None = None

    def plan(self, request: Request, channels: Channels, digest: Digest) -> tuple[Situation, Plan]:
        # The priorities of new users enter the plan; those of the others come from the digest.
        known = digest.audience.here
        new = {u: w for u, w in zip(request.roster.serve, request.priorities) if u not in known}
        key = (request.antenna_limit, new)
        kept = self._kept
        if kept is None or kept[0] is not channels or kept[1] is not digest or kept[2] != key:
            situation = Situation.of(request, channels, digest, self._threads)
            advice = self._advice(*situation.actor_view(), situation.context)
            kept = self._kept = channels, digest, key, situation, plan_for(situation, *advice)
        return kept[3], kept[4]

    def act(self, request: Request, channels: Channels, digest: Digest) -> Action:
        situation, plan = self.plan(request, channels, digest)
        return _action(
            request, channels, situation, choose(situation, plan, wishes_of(request, channels))
        )

    def last_plan(self, request: Request) -> tuple[Channels, Action] | None:
        if self._kept is None:
            return None
        channels, _, _, situation, plan = self._kept
        choice = chosen(situation, plan, wishes_of(request, channels))
        action = _action(request, channels, situation, choice)
        return (channels, action) if np.isfinite(choice.spending.amount).all() else None


def _action(request: Request, channels: Channels, situation: Situation, choice: Choice) -> Action:
    w, owner = sent_layers(request, channels, choice)
    rate = np.zeros(len(situation.ports))
    rate[situation.own] = choice.rates(request.rate_model)
    return Action(
        w, layers=Layers(owner, rate, lambda: Quote(situation.own, *choice.prices(situation.own)))
    )


def wishes_of(request: Request, channels: Channels) -> Wishes:
    own, offered = channels.roster.serve, request.roster.serve
    priority = dict(zip(offered, request.priorities))
    given = request.layers and dict(zip(offered, request.layers))
    antennas = channels.h.shape[-1]
    return Wishes(
        np.array([priority.get(user, 0.0) for user in own]),
        np.array([given.get(user, 0) for user in own]) if given else None,
        antennas if request.max_layers is None else request.max_layers,
        request.rate_model,
    )


def sent_layers(request: Request, channels: Channels, choice: Choice) -> tuple[Tensor, np.ndarray]:
    """Beams [subband, layer, antenna] in the order of `serve`, and the row of each one's user."""
    own, (rows, _) = channels.roster.rows.tolist(), offered_rows(request, channels.roster.users)
    rows = [row for row in rows if row in own]  # an earlier plan may have one as a neighbour's
    # A request with CSI gets a beam for every user, even if it is zero.
    counts = choice.used.sum(1) if request.csi is None else np.ones(len(own), int)
    ports = choice.used.shape[1]
    places = [place for place in map(own.index, rows) for _ in range(counts[place])]
    picked = [
        place * ports + layer for place in dict.fromkeys(places) for layer in range(counts[place])
    ]
    w = choice.beams(np.array(picked, np.intp), request.antenna_limit)
    return w, channels.roster.rows[places]
