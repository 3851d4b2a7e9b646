"""What passes between the responder and a precoder: a problem, and its plan.

Axes: N users, of which the first U have instantaneous CSI and the first K are this station's own;
P ports; M antennas; B subbands. The L = K P candidate layers are listed user by user, the best
first. Powers are over the noise. Prices are in the units of the priorities, for rates in nats.
"""

from typing import NamedTuple

import numpy as np

from ddcbf_agent.neighbours.neighbourhood import Neighbourhood
from ddcbf_agent.protocol.rate_models import RateModel


class Terms(NamedTuple):
    """A plan can serve a request only if both have the same terms."""

    power_dbm: float
    noise_dbm: float
    antenna_limit: float | None  # as a share of the power
    width: tuple[int, int]  # antennas and subbands


class OwnUsers(NamedTuple):
    """Holds what the responder knows of each user that it may serve."""

    ids: list[int]
    priority: list[float]
    presence: list[float]  # the chance that it will be offered
    noise: list[float]  # as learnt from feedback and CQI


class Prices(NamedTuple):
    """Holds what earlier decisions have left for a problem's own users."""

    known: list[bool]  # [K]
    # [K, 2, P, P]: each user's price for a priority of one, and the covariance of the interference
    # that it got from its own cell.
    matrices: np.ndarray
    power: float  # the price of power, for priorities that add up to one
    antenna_weight: np.ndarray | None  # [M, B]: on that price, under an antenna limit


class Problem(NamedTuple):
    time: int
    stride: int  # to the times that will be asked next
    terms: Terms
    model: RateModel
    max_layers: int
    own: OwnUsers
    outside: np.ndarray  # [K, MAX_PORTS]: the noise and the other cells' interference
    prices: Prices
    settling_rounds: int  # for which a precoder may iterate its prices alone, before it plans
    neighbourhood: Neighbourhood
    # Users that other cells serve, whether or not a message says so. With None, only messages
    # count.
    overheard: list[int] | None
    statistical: tuple[int, ...]  # the users that the last plan knew by their covariance alone
    calibration_error: float  # its power over the channel's


class Tables(NamedTuple):
    """Gives each candidate layer's SINR at any powers. `coupling.py` has the equation."""

    gain: np.ndarray  # [L, B]
    floor: np.ndarray  # [L, B]
    coupling: np.ndarray  # [L, L, B]; zero between the layers of one user
    cost: np.ndarray  # [L, B]: the priced interference in other cells, for unit power


class Emphasis(NamedTuple):
    """Holds an actor's factors on each of a plan's L layers."""

    priority: list[float]  # as the power is shared out
    power: np.ndarray | None  # [L, 1], on the power that results; None stands for ones


class Plan(NamedTuple):
    """Holds candidate layers, and what each would deliver. Nothing changes it once it is made."""

    time: int
    terms: Terms
    decided_by: str
    users: list[int]  # [N]
    own: OwnUsers
    ports: list[int]  # [K]: the most layers of each; 0 if its channel was not known
    neighbours: int
    directions: np.ndarray  # [B, L, M], of unit length
    tables: Tables
    step: int  # `effective` has one subband in this many
    effective: np.ndarray  # [U P, L, subband]: the channels times the directions
    inverse_interference: np.ndarray  # [K, P, P]: R^-1 of `coupling.py`
    error_leakage: np.ndarray  # [N, L]: the power that a layer delivers through the CSI's error
    level: list[float]  # [K]: the power of an entry of the channel
    uncertainty: float  # the mean share of that which is not known
    emphasis: Emphasis | None = None
    power: np.ndarray | None = None  # [L, B], if the precoder has set it and no request may

    @property
    def statistical(self) -> tuple[int, ...]:
        """The users of other cells that it knew by their covariance alone."""
        return tuple(self.users[len(self.effective) // self.layers_each :])

    @property
    def layers_each(self) -> int:
        """P."""
        return len(self.tables.gain) // len(self.own.ids)

    def on(self, band: range) -> "Plan":
        """Returns the part for these subbands. Its `effective` is from the nearest that it has."""
        some = slice(band.start, band.stop)
        near = self.effective[..., band.start // self.step :][..., : -(-len(band) // self.step)]
        tables = Tables(*(np.ascontiguousarray(each[..., some]) for each in self.tables))
        return self._replace(
            power=None if self.power is None else np.ascontiguousarray(self.power[:, some]),
            directions=self.directions[some],
            tables=tables,
            effective=np.ascontiguousarray(near),
        )
