"""What a station hands to its actor, and what it gets back."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ddcbf_agent.csi.request_csi import Csi
from ddcbf_agent.neighbours.digest import Digest
from ddcbf_agent.protocol.request import Request


@dataclass(slots=True)
class Action:
    w: np.ndarray  # [subband, served user, antenna], for unit power
    leakage_weight: np.ndarray  # [subband, user]
    state: np.ndarray | None = None  # a DDPG actor's input
    output: np.ndarray | None = None  # and its output


class Policy(Protocol):
    """An actor's network at work in one station, on requests with CSI."""

    def check(self, request: Request) -> None:
        """Raises `RequestError` if the actor does not fit the request."""

    def prepare(self, request: Request, digest: Digest) -> None:
        """Does ahead what it can for a request like this one. Its CSI is yet to change."""

    def act(self, request: Request, csi: Csi, digest: Digest) -> Action: ...

    def extra(self, request: Request, csi: Csi, w: np.ndarray) -> np.ndarray:
        """Values that this kind of actor adds to the station's message."""

    def example(self) -> tuple[int, int, list[int]]:
        """Users, antennas and served users of a request that fits, for warming up."""
