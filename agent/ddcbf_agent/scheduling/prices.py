"""Keeps the prices from one decision to the next: of each own user, of power, and of each antenna.

They are kept for a priority of one, so that they follow a scheduler's priorities at once.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ddcbf_agent.scheduling import allocation
from ddcbf_agent.scheduling.allocation import Allocation, antenna_load
from ddcbf_agent.scheduling.plan import Plan, Prices
from ddcbf_agent.scheduling.price_update import update_prices


@dataclass(frozen=True)
class PriceTuning:
    """The first three were tuned on the throughput of `tools/benchmarks/sectors.py`."""

    memory: float = 0.35  # of a user's price in each update; without it stations overreact in turn
    antenna_step: float = 0.6  # an antenna's load falls with up to the square of its price
    highest_antenna_weight: float = 100.0
    # A user without layers has no price, so no beam avoids it, and it would never get layers again.
    # It has a trial once its gain times its share of the priorities has grown by `trial_growth`.
    trial_growth: float = 10.0  # at 2, ordinary fading starts trials that cost 3% at four antennas
    trial_price: float = 300.0  # over its interference; the least that brought faded users back


TUNING = PriceTuning()


class PriceBook:
    def __init__(self) -> None:
        self._rows: dict[int, int] = {}  # of `_table`, by user
        self._table = np.zeros((1, 2, 1, 1), complex)  # as in `Prices`; the first row stays zero
        self._free: list[int] = []
        self._claims: dict[int, float] = {}  # of users without layers, as of their last trial
        self._power: float | None = None
        self._antenna_weight: np.ndarray | None = None

    @property
    def ports(self) -> int:
        return self._table.shape[2]

    def knows(self, user: int) -> bool:
        return user in self._rows

    def forget(self, users: Iterable[int]) -> None:
        for user in users:
            self._claims.pop(user, None)
            if user in self._rows:
                self._free.append(self._rows.pop(user))

    def _row(self, user: int) -> int:
        """Returns a user's row, which is new if it has none."""
        if user not in self._rows:
            if not self._free:
                self._free += range(len(self._table), 2 * len(self._table))
                self._table = np.concatenate([self._table, 0 * self._table])
            self._rows[user] = self._free.pop()
        return self._rows[user]

    def of(self, users: list[int]) -> Prices:
        rows = [self._rows.get(user, 0) for user in users]
        known = [row > 0 for row in rows]
        return Prices(known, self._table.take(rows, 0), self._power or 1.0, self._antenna_weight)

    def diagonals(self, users: list[int]) -> dict[int, list[float]]:
        """Returns the price at each port, for those of these users that have one."""
        prices = self._table.real[:, 0].diagonal(0, 1, 2).tolist()
        return {user: prices[self._rows[user]] for user in users if user in self._rows}

    def update(
        self, plan: Plan, allocated: Allocation, priority: list[float], band: range | None = None
    ) -> np.ndarray:
        """Moves the prices towards those that are fair for a decision, and returns what it
        delivers.

        `priority` [K] is zero for users that were not offered, whose prices stay as they are. The
        result is `delivered` of `update_prices`. With a `band`, the plan is for that alone.
        """
        found = update_prices(plan, allocated)
        if (ports := plan.layers_each) != self.ports:
            self._rows, self._free, self._table = {}, [], np.zeros((1, 2, ports, ports), complex)
        rows, shares = [], list[float]()  # of the new and the old matrices; row 0 gets neither
        for user, weight in zip(plan.own.ids, priority):
            memory = TUNING.memory * (user in self._rows)
            shares += ((1 - memory) / weight, 1, memory, 0) if weight > 0 else (0, 0, 0, 0)
            rows.append(self._row(user) if weight > 0 else 0)
        mix = np.array(shares, complex).reshape(-1, 2, 2, 1, 1)
        self._table[rows] = mix[:, 0] * found.matrices + mix[:, 1] * self._table.take(rows, 0)
        if total := sum(priority):
            self._start_trials(plan, allocated, [each / total for each in priority])
            # Where a subband is idle, its power would become free and its beams endlessly long.
            least = allocation.TUNING.least_power_price * max(priority)
            asked = [max(price, least) for price in allocated.power_price.tolist()]
            mean = sum(asked) / len(asked) / total
            self._power = math.sqrt((self._power or mean) * mean)
        self._update_antennas(plan, allocated, band or range(len(plan.directions)))
        return np.asarray(found.delivered)

    def _start_trials(self, plan: Plan, allocated: Allocation, shares: list[float]) -> None:
        """Gives a price to those users without layers whose claim to some has grown."""
        served = allocated.nats[:: plan.layers_each].tolist()
        for index, (user, share) in enumerate(zip(plan.own.ids, shares)):
            claim = share * plan.level[index]
            if served[index]:
                self._claims.pop(user, None)
            elif claim and claim > TUNING.trial_growth * self._claims.setdefault(user, claim):
                self._claims[user] = claim
                price = TUNING.trial_price * plan.inverse_interference[index]
                self._table[self._rows[user], 0] += price

    def _update_antennas(self, plan: Plan, allocated: Allocation, band: range) -> None:
        """An antenna's power gets dearer while the layers overload it."""
        if not (limit := plan.terms.antenna_limit):
            return
        old = self._antenna_weight
        weight = np.ones(plan.terms.width) if old is None or old.shape != plan.terms.width else +old
        part = weight[:, band.start : band.stop]
        load = antenna_load(plan.directions, allocated.power) / limit
        part *= load.clip(0.3) ** TUNING.antenna_step
        part[:] = (part / part.min(0).clip(1)).clip(1, TUNING.highest_antenna_weight)
        self._antenna_weight = weight
