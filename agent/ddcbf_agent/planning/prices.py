"""The prices that a plan starts from, and those of the antennas' power."""

import statistics

import numpy as np

from ddcbf_agent.beams.algebra import power
from ddcbf_agent.planning.plan import Plan, Prices, Problem
from ddcbf_agent.tracking.tracker import Channels

# These were tuned on the throughput of `tools/benchmarks/sectors.py`.
_ANTENNA_STEP = 0.6  # an antenna's load falls with up to the square of its price
_HIGHEST_ANTENNA_WEIGHT = 100


def first_price(problem: Problem, channels: Channels) -> np.ndarray:
    """[user]: max-SLNR's price, for users that have none yet."""
    priority = sum(problem.own.priority) / len(problem.own.ids)
    error = problem.calibration_error * np.array(channels.level) + channels.unknown
    return np.asarray(priority / np.maximum(channels.ports, 1) / (1 + error))


def starting_prices(problem: Problem, channels: Channels) -> tuple[Prices, bool]:
    """Those of the last decision for the problem's users, and whether any user had one."""
    users, (_, ports, antennas, subbands) = problem.own.ids, channels.h.shape
    last = problem.prices
    if last and last.users == users and last.price.shape[1] == ports:
        price, interference, known = last.price, last.interference, True
    else:
        price = first_price(problem, channels)[: len(users), None, None] * np.eye(ports) + 0j
        interference, known = 0 * price, False
        for row, user in enumerate(users):
            if last and user in last.users and last.price.shape[1] == ports:
                old, known = last.users.index(user), True
                price[row], interference[row] = last.price[old], last.interference[old]
    if last and known and len(last.power_price) == subbands:
        power_price = last.power_price
    else:
        power_price = np.full(subbands, sum(problem.own.priority) or 1.0)
    weight = last.antenna_weight if last else None
    if problem.terms.antenna_limit is None:
        weight = None
    elif weight is None or weight.shape != (antennas, subbands):
        weight = np.ones((antennas, subbands))
    return Prices(users, price, interference, power_price, weight), known


def power_prices(prices: Prices, flat: bool) -> np.ndarray:
    """[1 or M, B]; or if it may be `flat` and no antenna has a limit, their mean as [1, 1]."""
    price = prices.power_price
    if (weight := prices.antenna_weight) is not None:
        return np.ascontiguousarray(price * weight / weight.mean(0))
    return np.array([[statistics.fmean(price.tolist())]]) if flat else price[None]


def antenna_load(plan: Plan, shares: np.ndarray) -> np.ndarray:
    """[M, B]: each antenna's power, for the layers' powers [L, B]."""
    return (shares.T[:, None] @ power(plan.directions))[:, 0].T


def next_antenna_weight(plan: Plan, shares: np.ndarray) -> np.ndarray | None:
    """[M, B]: an antenna's power gets dearer while the layers' powers [L, B] overload it."""
    weight = plan.prices.antenna_weight
    if weight is None or not plan.terms.antenna_limit:
        return weight
    load = antenna_load(plan, shares) / plan.terms.antenna_limit
    weight = weight * load.clip(0.3) ** _ANTENNA_STEP
    return np.asarray((weight / weight.min(0).clip(1)).clip(1, _HIGHEST_ANTENNA_WEIGHT))
