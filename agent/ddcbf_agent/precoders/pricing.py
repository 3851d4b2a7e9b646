"""The coordinated precoder: each beam pays its own cell and its neighbours for its interference.

`solve.py` has the equations. This module turns the last decisions' prices, and the neighbours'
messages, into the costs of that solve. An actor's corrector then scales them, user by user.
"""

import statistics

import numpy as np

from ddcbf_agent.actors.corrector import Corrector
from ddcbf_agent.csi.channels import Channels
from ddcbf_agent.native.threads import ONE_THREAD, Threads
from ddcbf_agent.neighbours.neighbourhood import padded
from ddcbf_agent.precoders import solve
from ddcbf_agent.precoders.correction import corrected
from ddcbf_agent.precoders.interface import Scene, plan_of, white_error
from ddcbf_agent.scheduling.allocation import allocate
from ddcbf_agent.scheduling.plan import Plan, Problem
from ddcbf_agent.scheduling.prices import PriceBook

# Both were tuned on the throughput of `tools/benchmarks/sectors.py`.
_ODD_USER = 2.5  # by this factor one user may exceed `well_known`
_SETTLING_SUBBANDS = 8  # on which first prices settle


class Pricing:
    """Users get no error vectors if, on the cell's average, less than `well_known` is unknown."""

    name = "pricing"

    def __init__(
        self, corrector: Corrector | None, threads: Threads = ONE_THREAD, well_known: float = 0.0
    ) -> None:
        self._corrector, self._threads, self.well_known = corrector, threads, well_known
        self.name = "actor" if corrector else self.name

    def precode(self, scene: Scene) -> Plan:
        problem, channels = scene.problem, scene.channels
        if problem.settling_rounds:
            problem = self._settled(problem, channels)
        return self._plan(problem, channels, self._corrector)

    def _settled(self, problem: Problem, channels: Channels) -> Problem:
        """Returns the problem with the prices that some decisions for its users would leave."""
        some, book = channels.every(-(-channels.h.shape[3] // _SETTLING_SUBBANDS)), PriceBook()
        own, terms = problem.own, problem.terms
        priority = (np.array(own.priority) * np.greater(own.presence, 0.5)).tolist()
        problem = problem._replace(terms=terms._replace(width=some.h.shape[2:]))
        for _ in range(problem.settling_rounds):
            plan = self._plan(problem, some, None)
            free: list[int | None] = [None] * len(priority)
            book.update(
                plan, allocate(plan, problem.model, problem.max_layers, priority, free), priority
            )
            problem = problem._replace(prices=book.of(own.ids))
        return problem._replace(terms=terms)

    def _plan(self, problem: Problem, channels: Channels, corrector: Corrector | None) -> Plan:
        uncertain = self._uncertain(channels, len(problem.own.ids))
        costs, other_price = priced_costs(problem, channels, uncertain)
        emphasis = None
        if corrector:
            costs, other_price, emphasis = corrected(
                corrector, problem, channels, costs, other_price
            )
        solve.precode(work := solve.precoding(channels, costs), self._threads)
        return plan_of(problem, channels, work, other_price, self.name)._replace(emphasis=emphasis)

    def _uncertain(self, channels: Channels, own: int) -> list[int]:
        """Returns the own users that get error vectors."""
        if channels.covariance is None:
            return []
        shares = channels.unknown_share[:own].tolist()
        if sum(shares) > own * self.well_known:
            return list(range(own))
        return [row for row, share in enumerate(shares) if share > _ODD_USER * self.well_known]


def priced_costs(
    problem: Problem, channels: Channels, uncertain: list[int]
) -> tuple[solve.Costs, np.ndarray]:
    """Returns the costs that shape the beams, and the prices [N, P] that their power pays."""
    own, ports, around = len(problem.own.ids), channels.h.shape[1], problem.neighbourhood
    weight = np.multiply(problem.own.priority, problem.own.presence)
    white, prices = white_error(problem, channels), problem.prices
    matrices, known = prices.matrices, prices.known
    if matrices.shape[2] != ports:
        matrices, known = np.zeros((own, 2, ports, ports), complex), [False] * own
    own_price = matrices[:, 0] * weight[:, None, None]
    others = [padded(around.price.get(user), ports) for user in channels.users[own:]]
    shaping = other_price = np.array([[0.0] * ports] * own + others)
    unnamed = [user not in around.price for user in channels.users[own:]]
    guesses = problem.overheard is not None and any(unnamed)
    if guesses or not all(known):
        # Max-SLNR's price serves for users that have none yet.
        error = problem.calibration_error * channels.level + channels.unknown
        first = 1 / np.maximum(channels.ports, 1) / (1 + error)
        own_price += (weight * first[:own] * np.logical_not(known))[:, None, None] * np.eye(ports)
        if guesses:  # a guess shapes the beams, but is no reason to hold power back
            first *= sum(problem.own.priority) / own * np.array([False] * own + unnamed)
            if told := [sum(each) / ports for each in others if any(each)]:
                # Where interference dwarfs the noise, max-SLNR's price is far too high.
                first = first.clip(0, statistics.median_low(told))
            shaping = other_price + first[:, None]
    costs = solve.Costs(
        own_price=own_price,
        other_price=shaping,
        power_price=_power_price(problem, sum(weight.tolist()) or 1.0),
        interference=matrices[:, 1],
        outside=problem.outside[:, :ports],
        white=white,
        uncertain=uncertain,
    )
    return costs, other_price


def _power_price(problem: Problem, total_priority: float) -> np.ndarray:
    """Returns lambda as [1, 1], or under an antenna limit as [M, B]."""
    price, weight = problem.prices.power * total_priority, problem.prices.antenna_weight
    if not problem.terms.antenna_limit or weight is None or weight.shape != problem.terms.width:
        return np.array([[price]])
    return np.asarray(price * weight / weight.mean(0))
