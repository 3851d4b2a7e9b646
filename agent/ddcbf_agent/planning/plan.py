"""What passes between the responder and the planner: a problem, and its plan.

The axes are those of `precoder.py`. Powers are over the noise, and prices are in the units of the
priorities, for rates in nats.
"""

from typing import NamedTuple

import numpy as np

from ddcbf_agent.planning.coupling import Tables
from ddcbf_agent.planning.neighbourhood import Neighbourhood
from ddcbf_agent.protocol.rate_models import RateModel


class Terms(NamedTuple):
    """What a plan must share with a request to serve it."""

    power_dbm: float
    noise_dbm: float
    antenna_limit: float | None  # as a share of the power
    width: tuple[int, int]  # antennas and subbands


class OwnUsers(NamedTuple):
    """What the responder knows of each user that it may serve."""

    ids: list[int]
    priority: list[float]
    absent: list[int]  # requests since it was last offered
    noise: list[float]  # as learnt from feedback


class Prices(NamedTuple):
    """What one decision leaves for the next plan."""

    users: list[int]
    price: np.ndarray  # [K, P, P]
    interference: np.ndarray  # [K, P, P]: from the own cell
    power_price: np.ndarray  # [B]
    antenna_weight: np.ndarray | None  # [M, B]: on that price, under an antenna limit

    def on(self, subbands: np.ndarray) -> "Prices":
        weight = self.antenna_weight
        return self._replace(
            power_price=self.power_price[subbands],
            antenna_weight=None if weight is None else weight.take(subbands, 1),
        )


class Problem(NamedTuple):
    time: int
    stride: int  # to the times that will be asked next
    terms: Terms
    model: RateModel
    max_layers: int
    own: OwnUsers
    prices: Prices | None
    around: Neighbourhood
    wideband: tuple[int, ...]  # as in the last plan that was used
    calibration_error: float  # its power over the channel's

    def is_same(self, other: "Problem") -> bool:
        """Whether both give one plan. Prices and `around` never change, so identity will do."""

        def key(problem: Problem) -> tuple[object, ...]:
            given = problem.time, problem.terms, problem.max_layers, problem.calibration_error
            return given, problem.own, problem.wideband, id(problem.prices), id(problem.around)

        return self is other or key(self) == key(other)


class Plan(NamedTuple):
    """Nothing changes it once it is made."""

    time: int
    terms: Terms
    users: list[int]  # the own users first
    own: OwnUsers
    ports: list[int]  # [K]: the most layers of each
    neighbours: int
    directions: np.ndarray  # [B, L, M]
    tables: Tables
    # For the next prices and the message, on one subband in `step`:
    step: int
    arrival: np.ndarray  # [U P, L, subband]
    inverse_interference: np.ndarray  # [K, P, P]
    diffuse: np.ndarray  # [user, L]
    prices: Prices  # that it was made with
    level: list[float]  # [K]: the power of an entry of the channel
    uncertainty: float  # the mean share of that which is not known

    @property
    def wideband(self) -> tuple[int, ...]:
        """The users of other cells that it knew by their covariance alone."""
        return tuple(self.users[len(self.arrival) // self.layers_each :])

    @property
    def layers_each(self) -> int:
        """P."""
        return len(self.tables.gain) // len(self.own.ids)
