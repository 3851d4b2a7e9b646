"""What a station hands to its actor, and what it gets back."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ddcbf_agent.neighbours.inbox import Digest
from ddcbf_agent.protocol.request import Request


@dataclass(slots=True)
class Channels:
    """The station's best estimate at transmission; times `scale`, it has unit power and noise."""

    h: np.ndarray  # [subband, user, antenna], complex128
    scale: float
    error: np.ndarray | None = None  # [user]: the variance per antenna, already scaled


@dataclass(slots=True)
class Action:
    w: np.ndarray  # [subband, beam, antenna], for unit power
    leakage_weight: np.ndarray  # [subband, user]
    state: np.ndarray | None = None  # a DDPG actor's input
    output: np.ndarray | None = None  # and its output


class Policy(Protocol):
    """An actor at work in one station."""

    def check(self, request: Request) -> None:
        """Raises `RequestError` if the actor does not fit the request."""

    def prepare(self, request: Request, digest: Digest) -> None:
        """Does ahead what it can for a next request that looks like `request`."""

    def act(self, request: Request, channels: Channels, digest: Digest) -> Action: ...

    def extra(self, request: Request, channels: Channels, w: np.ndarray) -> np.ndarray:
        """Values that this kind of actor adds to the station's message."""

    def example(self) -> tuple[int, int, list[int]]:
        """Users, antennas and served users of a request that fits, for warming up."""
