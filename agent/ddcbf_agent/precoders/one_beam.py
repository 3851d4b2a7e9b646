"""The precoders that give each user one beam and set its power, from the CSI in a request.

They are an actor file's graph or DDPG network, and max-SLNR, which needs no network.
"""

import functools
from collections.abc import Callable

import numpy as np

from ddcbf_agent.actors.actor import Actor
from ddcbf_agent.actors.fallback import checked_action, max_slnr
from ddcbf_agent.actors.policy import Policy
from ddcbf_agent.csi.channels import Channels
from ddcbf_agent.csi.request_csi import Csi, RequestChannels
from ddcbf_agent.neighbours.exchange import Exchange
from ddcbf_agent.precoders.interface import Scene
from ddcbf_agent.protocol.request import Request
from ddcbf_agent.scheduling.decision import Steered
from ddcbf_agent.scheduling.plan import Problem


class RequestScene(Scene):
    """The scene of a request with CSI. A precoder pays only for the parts that it uses."""

    def __init__(
        self, request: Request, source: RequestChannels, problem: Callable[[], Problem]
    ) -> None:
        self.request, self.csi = request, Csi.as_sent(request)
        self._source, self._problem = source, problem

    @functools.cached_property
    def problem(self) -> Problem:  # type: ignore[override]
        return self._problem()

    @functools.cached_property
    def channels(self) -> Channels:  # type: ignore[override]
        return self._source.channels(self.request)

    @property
    def latest(self) -> np.ndarray:  # type: ignore[override]
        rows = list(map(self.request.roster.users.index, self.channels.users))
        return self.csi.scaled.transpose(1, 2, 0)[rows, None]


class ActorPrecoder:
    def __init__(self, actor: Actor, policy: Policy, exchange: Exchange) -> None:
        self.name = "actor" if actor.can_steer else MaxSlnr.name
        self.policy, self._exchange = policy, exchange

    def precode(self, scene: Scene) -> Steered:
        assert isinstance(scene, RequestScene)
        request, csi = scene.request, scene.csi
        digest = self._exchange.digest(request.time, len(csi.h))
        action = checked_action(self.policy, request, csi, digest)
        return Steered(csi, action, self.name if request.serve else MaxSlnr.name, digest.neighbours)


class MaxSlnr:
    """It takes any size and any range of powers, and is the floor for a request with CSI."""

    name = "max-slnr"

    def precode(self, scene: Scene) -> Steered:
        assert isinstance(scene, RequestScene)
        return Steered(scene.csi, max_slnr(scene.request, scene.csi), self.name)
