"""What a station hands to its actor, and what it gets back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ddcbf_agent.neighbours.digest import Digest
from ddcbf_agent.neighbours.report import Quote
from ddcbf_agent.protocol.request import Request
from ddcbf_agent.tracking.channels import Channels


@dataclass(slots=True)
class Layers:
    """Whose the beams of an action are."""

    owner: np.ndarray  # [layer]: the user's row in the channels, in the order of `serve`
    rate: np.ndarray  # [user]: the rate to expect, by row
    quote: Callable[[], Quote] | None = None  # for the message, after the reply


@dataclass(slots=True)
class Action:
    w: np.ndarray  # [subband, layer, antenna], for unit power
    leakage_weight: np.ndarray | None = None  # [subband, user]
    layers: Layers | None = None  # None: one for each served user
    state: np.ndarray | None = None  # a DDPG actor's input
    output: np.ndarray | None = None  # and its output


class Policy(Protocol):
    """An actor at work in one station."""

    def check(self, request: Request) -> None:
        """Raises `RequestError` if the actor does not fit the request."""

    def is_layered(self, request: Request, channels: Channels) -> bool:
        """Whether the action will have `layers`, and so needs a digest over the whole band."""

    def prepare(self, request: Request, channels: Channels, digest: Digest) -> None:
        """Does ahead what it can for a request like this one. Any CSI in it is yet to change."""

    def act(self, request: Request, channels: Channels, digest: Digest) -> Action: ...

    def last_plan(self, request: Request) -> tuple[Channels, Action] | None:
        """What the last plan makes of a request without CSI, if it has the request's users."""

    def extra(self, channels: Channels, w: np.ndarray) -> np.ndarray:
        """Values that this kind of actor adds to the station's message."""

    def example(self) -> tuple[int, int, list[int]]:
        """Users, antennas and served users of a request that fits, for warming up."""
