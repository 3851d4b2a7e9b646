"""The planner: track, predict, precode. A plan depends on the news and its problem alone."""

import math
import statistics
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ddcbf_agent.native.threads import ONE_THREAD, Threads
from ddcbf_agent.planning import allocation, coupling, precoder
from ddcbf_agent.planning.neighbourhood import RETURNING
from ddcbf_agent.planning.outcome import MEMORY, outcome_of
from ddcbf_agent.planning.plan import Plan, Prices, Problem
from ddcbf_agent.planning.prices import first_price, power_prices, starting_prices
from ddcbf_agent.protocol.sounding import Sounding
from ddcbf_agent.support.units import limited_scale
from ddcbf_agent.tracking.directory import News
from ddcbf_agent.tracking.predictor import Predictor
from ddcbf_agent.tracking.tracker import Channels, Tracker

_MOST_PROTECTED = 64  # users of other cells
_NARROW_ENTRIES = 2048  # antennas times subbands
# The next two were tuned on the throughput of `tools/benchmarks/sectors.py`.
_ODD_USER = 2.5  # by this factor one user may exceed `well_known`
_SETTLING_ROUNDS = 3  # at the start of a run
_SETTLING_SUBBANDS = 8  # for those, where the price of power is flat
# The price of an odd user's error over that of power, below which it does without error rows. On
# simulated carriers that loses nothing, whether for the sum rate or for fairness.
_IDLE_PRICE = 1e-3


class Effort(NamedTuple):
    """How much a planner that is short of time leaves out."""

    refit_every: int  # samples
    # A user of another cell is nulled subband by subband if its predicted part, at its price, costs
    # a random beam more than this share of all users' errors and the power. Else it is wideband.
    least_share: float
    wideband_every: int = 1  # of its samples, for a user that is wideband
    # Users get no error rows if, on the cell's average, less than this share of them is unknown.
    well_known: float = 0.0
    flat_power_price: bool = False  # whether it is one for all subbands, which speeds the solve
    learned: bool = False  # whether the predictor's network runs
    longest_cycle: float = math.inf  # periods a plan, beyond which the next lower effort pays

    def at(self, width: tuple[int, int]) -> "Effort":
        """On a wide carrier time is always short, and the cheapest savings always hold."""
        if math.prod(width) <= _NARROW_ENTRIES:
            return self
        return self._replace(
            least_share=max(self.least_share, 1),
            wideband_every=max(self.wideband_every, 16),
            well_known=max(self.well_known, 0.15),
            flat_power_price=True,
        )


# The full one first. `tools/benchmarks/sectors.py efforts` has what each costs, and what the age of
# a plan's soundings costs.
EFFORTS = (
    Effort(2, 0.1, learned=True, longest_cycle=0.8),
    Effort(4, 0.3, 2, learned=True, longest_cycle=0.95),
    Effort(4, 1, 4, longest_cycle=1.6),
    Effort(4, 2, 32, 0.25),
)


class Planner:
    def __init__(self, predictor: Predictor | None = None, threads: Threads = ONE_THREAD) -> None:
        self.tracker, self._threads = Tracker(predictor, threads), threads

    def take(self, news: Iterable[News], effort: Effort = EFFORTS[0]) -> None:
        for item in news:
            every = effort.at(item.shape[1:]).wideband_every if isinstance(item, Sounding) else 1
            self.tracker.refit(self.tracker.take([item], every), effort.refit_every, effort.learned)

    def plan(
        self, problem: Problem, effort: Effort = EFFORTS[0], room: np.ndarray | None = None
    ) -> Plan | None:
        """None if none of the own users is tracked. `room` is that of `precoding`."""
        tracker, width = self.tracker, problem.terms.width
        effort = effort.at(width)
        tracked = {user for user, each in tracker.users.items() if each.shape[1:] == width}
        own = problem.own.ids
        if tracked.isdisjoint(own):
            return None
        around = problem.around
        foreign = tracked.difference(own)
        others = [(user, price) for user, price in around.served().items() if user in foreign]
        # At a run's start no neighbour has spoken yet. A few overheard users are then taken to be
        # theirs. A crowd is more likely idle, and nobody serves it.
        guessing = not (problem.prices or around.stations) and len(foreign) <= 2 * len(own)
        if guessing:
            others = [(user, 1.0) for user in sorted(foreign)]
        users = own + [user for user, _ in others]
        rough = foreign.intersection(problem.wideband)
        forecasts = tracker.forecasts(users, problem.time, problem.stride, rough)
        energy = sum(each.known + each.error for each in forecasts) * math.prod(width)
        scale = limited_scale(problem.terms.power_dbm, problem.terms.noise_dbm, energy**0.5)

        floor = sum(price * each.error for (_, price), each in zip(others, forecasts[len(own) :]))
        if last := problem.prices:
            prices = dict(zip(last.users, map(sum, last.price.real.diagonal(0, 1, 2).tolist())))
            floor += sum(prices.get(user, 0) * each.error for user, each in zip(own, forecasts))
            floor += statistics.fmean(last.power_price.tolist()) / scale**2
        worth = {
            row: price * forecasts[row].known if forecasts[row].error else math.inf
            for row, (_, price) in enumerate(others, len(own))
        }
        ranked = sorted(worth, key=lambda row: -worth[row])[:_MOST_PROTECTED]
        resolved = len(own) + sum(
            worth[row] >= effort.least_share * (floor + 1e-300) for row in ranked
        )
        rows = [*range(len(own)), *ranked]
        for row in rows[len(own) : resolved]:
            if users[row] in rough:
                (forecasts[row],) = tracker.forecasts([users[row]], problem.time, problem.stride)
        channels = tracker.channels([forecasts[row] for row in rows], resolved, width, scale)
        return solve(
            problem, [users[row] for row in rows], channels, self._threads, guessing, effort, room
        )


def solve(
    problem: Problem,
    users: list[int],
    channels: Channels,
    threads: Threads = ONE_THREAD,
    protect_all: bool = False,
    effort: Effort = EFFORTS[0],
    room: np.ndarray | None = None,
) -> Plan:
    """The plan for the `users` of `channels`, the own ones first.

    With `protect_all`, users that no message names are known to be served elsewhere.
    """
    own, ports = len(problem.own.ids), channels.h.shape[1]
    interference, foreign, servers = problem.around.at(users, ports)
    foreign[:own] = 0
    shaping = foreign
    if protect_all:
        # A guess shapes the beams, but is no reason to hold power back.
        shaping = foreign + (first_price(problem, channels) * (servers == 0))[:, None]
    unknown = [
        part / (whole + 1e-300) for part, whole in zip(channels.unknown[:own], channels.level)
    ]
    uncertainty = sum(unknown) / own
    prices, settled = starting_prices(problem, channels)
    around = precoder.Surroundings(
        channels.h,
        channels.covariance,
        # The reciprocity error is the same in every sounding, so no tracker sees it.
        white=np.array([problem.calibration_error * level for level in channels.level]),
        uncertain=_uncertain(unknown, channels, prices, effort.well_known),
        presence=np.array([RETURNING**absent for absent in problem.own.absent]),
        other_price=shaping,
        outside=interference[:own] + np.array(problem.own.noise)[:, None],
    )

    def plan_at(prices: Prices, step: int = 1) -> Plan:
        """On one subband in `step`."""
        some = around._replace(h=around.h[..., ::step].copy()) if step > 1 else around
        power_price = power_prices(prices, effort.flat_power_price)
        work = precoder.precoding(some, prices.price, prices.interference, power_price, room)
        coupled = coupling.coupling(work, foreign)
        precoder.prepare(work)
        precoder.precode(work, threads)
        tables = coupling.couple(work, coupled)
        if channels.sounded is not None:
            tables.gain[:] *= np.repeat(channels.sounded[:own, ::step], ports, 0)
        return Plan(
            time=problem.time,
            terms=problem.terms,
            users=users,
            own=problem.own,
            ports=channels.ports[:own],
            neighbours=problem.around.stations,
            directions=work.directions,
            tables=tables,
            step=coupled.step,
            arrival=coupled.sampled_arrival,
            inverse_interference=work.receiver,
            diffuse=coupled.diffuse,
            prices=prices,
            level=channels.level[:own],
            uncertainty=uncertainty,
        )

    if not settled:
        subbands = channels.h.shape[3]
        step = -(-subbands // _SETTLING_SUBBANDS) if effort.flat_power_price else 1
        prices = prices.on(np.arange(0, subbands, step))
        for _ in range(_SETTLING_ROUNDS):
            prices = _prices_after(plan_at(prices, step), problem)
        prices = prices.on(np.arange(subbands) // step)
    return plan_at(prices)


def _uncertain(
    shares: list[float], channels: Channels, prices: Prices, well_known: float
) -> list[int]:
    """The own users that get error rows, from the `shares` of their channels that are unknown."""
    if statistics.fmean(shares) > well_known:
        return list(range(len(shares)))
    odd = [row for row, share in enumerate(shares) if share > _ODD_USER * well_known]
    # A user's price dies away while it gets no layer, and is back with its first.
    least = _IDLE_PRICE * statistics.fmean(prices.power_price.tolist())
    return [row for row in odd if prices.price[row].trace().real * channels.unknown[row] > least]


def _prices_after(plan: Plan, problem: Problem) -> Prices:
    """As if it had served the users that were offered last."""
    own = problem.own
    priority = [weight * (not absent) for weight, absent in zip(own.priority, own.absent)]
    work = allocation.allocation(
        plan.tables, plan.layers_each, problem.max_layers, problem.model, plan.uncertainty
    )
    for row, weight in enumerate(priority):
        allocation.offer(work, row, plan.ports[row], problem.model.efficiency * weight)
    allocated = allocation.allocate(work)
    standing = [(weight, int(not weight)) for weight in priority]
    return outcome_of(plan, allocated, allocated.power, standing, MEMORY / 2).prices
