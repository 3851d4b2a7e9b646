"""The planner tracks the soundings, predicts the channels, and has a precoder plan for them.

A plan depends on the planner's updates and on its problem alone.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ddcbf_agent.actors.corrector import Corrector
from ddcbf_agent.csi.channels import Channels
from ddcbf_agent.csi.directory import Update
from ddcbf_agent.csi.latest import LatestChannels
from ddcbf_agent.csi.tracker import Tracker, UserForecast
from ddcbf_agent.csi.tracking.link import FIT_EVERY
from ddcbf_agent.csi.tracking.predictor import Predictor
from ddcbf_agent.native.threads import ONE_THREAD, Threads
from ddcbf_agent.precoders.interface import Scene
from ddcbf_agent.precoders.own.plug_in import Caller
from ddcbf_agent.precoders.own.precoder import OwnPrecoder
from ddcbf_agent.precoders.pricing import Pricing
from ddcbf_agent.protocol.sounding import Sounding
from ddcbf_agent.scheduling.plan import Plan, Problem
from ddcbf_agent.support.units import limited_scale

PLANNING_ERRORS = ArithmeticError, MemoryError, np.linalg.LinAlgError  # that a plan may end in
_NARROW_ENTRIES = 2048  # antennas times subbands, up to which one core keeps up at the full effort
_MOST_PROTECTED = 64  # users of other cells


class Effort(NamedTuple):
    """Says how much work a planner leaves out.

    `tools/benchmarks/sectors.py efforts` has the cost.
    """

    # A user of another cell is nulled subband by subband if its predicted part, at its price, costs
    # a random beam this many times what all users' errors and the power do. Else it is statistical.
    least_share: float
    statistical_every: int  # of a statistical user's soundings, one in this many is tracked
    well_known: float  # as in `Pricing`
    # Samples between two fits of a link. On one subband with no steady phase, 4 lose 3% against 2.
    fit_every: int

    def at(self, width: tuple[int, ...]) -> "Effort":
        """Returns the effort for so many antennas and subbands. A wide carrier is always lean."""
        return self if math.prod(width) <= _NARROW_ENTRIES else LEAN


FULL, LEAN = EFFORTS = Effort(0.1, 1, 0.0, 2), Effort(2, 32, 0.25, FIT_EVERY)
_EVERYTHING = FULL._replace(least_share=0)  # a user's own precoder gets every user on every subband


class Planner:
    """A user's `own` precoder takes the place of pricing."""

    def __init__(self, threads: Threads = ONE_THREAD, own: Caller | None = None) -> None:
        self._own = own and OwnPrecoder(own, threads)
        self._latest = LatestChannels() if own and "latest" in own.inputs else None
        self.tracker, self._threads = Tracker(None, threads), threads
        self._corrector: Corrector | None = None

    def use(self, predictor: Predictor | None, corrector: Corrector | None) -> None:
        """Takes an actor's networks. What has been tracked stays."""
        self.tracker.predictor, self._corrector = predictor, corrector

    def take(self, updates: Iterable[Update], effort: Effort = FULL) -> None:
        for update in updates:
            width = update.shape[1:] if isinstance(update, Sounding) else ()
            here = effort.at(width)
            links = self.tracker.take([update], here.statistical_every)
            if self._latest:
                self._latest.take(update)
            self.tracker.refit(links, here.fit_every)

    def plan(self, problem: Problem, effort: Effort = FULL) -> Plan | None:
        """Returns None if none of the own users is tracked."""
        width, own = problem.terms.width, problem.own.ids
        # The corrector is a fifth of a wide plan's time, and buys less than fresher plans would.
        corrector = self._corrector if effort == FULL else None
        effort = _EVERYTHING if self._own else effort.at(width)
        tracked = {user for user, each in self.tracker.users.items() if each.shape[1:] == width}
        if tracked.isdisjoint(own):
            return None
        foreign, around = tracked.difference(own), problem.neighbourhood
        # At a run's start no neighbour has spoken yet. A few overheard users are then taken to be
        # theirs. A crowd is more likely idle, and nobody serves it.
        alone = problem.overheard is None and not (any(problem.prices.known) or around.stations)
        if alone and len(foreign) <= 2 * len(own):
            problem = problem._replace(overheard=sorted(foreign))
        channels, scale = self._channels(problem, tracked, effort)
        scene = Scene(problem, channels)
        if self._latest:
            scene.latest = scale * self._latest.of(channels.users, channels.h.shape)
        precoder = self._own or Pricing(corrector, self._threads, effort.well_known)
        return precoder.precode(scene)

    def _channels(
        self, problem: Problem, tracked: set[int], effort: Effort
    ) -> tuple[Channels, float]:
        """Predicts the own users, and the users of other cells that are worth protecting.

        It also returns the factor that has brought them to unit power and noise.
        """
        tracker, own, terms = self.tracker, problem.own.ids, problem.terms
        foreign, when = tracked.difference(own), (problem.time, problem.stride)
        named = problem.neighbourhood.price if problem.overheard is None else problem.overheard
        users = own + [user for user in named if user in foreign]
        statistical = foreign.intersection(problem.statistical * (problem.overheard is None))
        forecasts = tracker.forecasts(
            [it if it in tracked else None for it in users], *when, statistical
        )
        energy = sum(each.known + each.error for each in forecasts) * math.prod(terms.width)
        scale = limited_scale(terms.power_dbm, terms.noise_dbm, energy**0.5)
        rows, instantaneous = list(range(len(users))), len(users)
        if problem.overheard is None:
            rows, instantaneous = _ranked(problem, users, forecasts, scale, effort)
        for row in rows[len(own) : instantaneous]:
            if users[row] in statistical:
                (forecasts[row],) = tracker.forecasts([users[row]], *when)
        listed = [users[row] for row in rows], [forecasts[row] for row in rows]
        return tracker.channels(*listed, instantaneous, terms.width, scale), scale


def _ranked(
    problem: Problem, users: list[int], forecasts: list[UserForecast], scale: float, effort: Effort
) -> tuple[list[int], int]:
    """Returns the rows of the users to plan with, and how many of them need instantaneous CSI."""
    own = len(problem.own.ids)
    weight = np.multiply(problem.own.priority, problem.own.presence)
    price = (problem.prices.matrices[:, 0].trace(0, 1, 2).real * weight).tolist()
    price += [sum(problem.neighbourhood.price[user]) for user in users[own:]]
    usual_cost = sum(each * forecast.error for each, forecast in zip(price, forecasts))
    usual_cost += problem.prices.power * weight.sum() / scale**2 + 1e-300
    cost = {
        row: price[row] * forecasts[row].known if forecasts[row].error else math.inf
        for row in range(own, len(users))
    }
    ranked = sorted(cost, key=lambda row: -cost[row])[:_MOST_PROTECTED]
    dear = sum(cost[row] >= effort.least_share * usual_cost for row in ranked)
    return [*range(own), *ranked], own + dear
