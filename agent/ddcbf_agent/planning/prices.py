"""The prices that a plan starts from, and those that a decision leaves."""

from typing import NamedTuple

import numpy as np

from ddcbf_agent.beams.algebra import power
from ddcbf_agent.neighbours.context import HOLD_REQUESTS, Entry
from ddcbf_agent.neighbours.message import MAX_POWER, Message
from ddcbf_agent.planning.allocation import LEAST_POWER_PRICE, Allocation
from ddcbf_agent.planning.coupling import sensitivities
from ddcbf_agent.planning.plan import Plan, Prices, Problem

# These were tuned on the throughput of `tools/benchmarks/sectors.py`.
MEMORY = 0.35  # of a price, from one decision to the next; without it stations overreact in turn
_ANTENNA_STEP = 0.6  # an antenna's load falls with up to the square of its price
_HIGHEST_ANTENNA_WEIGHT = 100


def first_price(problem: Problem, error: np.ndarray, ports: np.ndarray) -> np.ndarray:
    """[user]: max-SLNR's price, for users that have none yet and an `error` at each entry."""
    priority = sum(user.priority for user in problem.own) / len(problem.own)
    return np.asarray(priority / np.maximum(ports, 1) / (1 + error))


def starting_prices(problem: Problem, guess: np.ndarray, ports: int) -> tuple[Prices, bool]:
    """Those of the last decision for the problem's users, and whether any user had one."""
    users, (antennas, subbands) = [user.id for user in problem.own], problem.terms.width
    last = problem.prices
    if last and last.users == users and last.price.shape[1] == ports:
        price, interference, known = last.price, last.interference, True
    else:
        price = guess[:, None, None] * np.eye(ports) + 0j
        interference, known = 0 * price, False
        for row, user in enumerate(users):
            if last and user in last.users and last.price.shape[1] == ports:
                old, known = last.users.index(user), True
                price[row], interference[row] = last.price[old], last.interference[old]
    power_price = np.full(subbands, sum(user.priority for user in problem.own) or 1.0)
    if last and known and len(last.power_price) == subbands:
        power_price = last.power_price
    weight = last.antenna_weight if last else None
    if problem.terms.antenna_limit is None:
        weight = None
    elif weight is None or weight.shape != (antennas, subbands):
        weight = np.ones((antennas, subbands))
    return Prices(users, price, interference, power_price, weight), known


def antenna_load(plan: Plan, shares: np.ndarray) -> np.ndarray:
    """[M, B]: each antenna's power, for the layers' powers [L, B]."""
    return (shares.T[:, None] @ power(plan.directions))[:, 0].T


class Outcome(NamedTuple):
    """What a decision delivers to each of the plan's users, as means over the band."""

    signal: np.ndarray  # [user], at all ports together
    interference: np.ndarray  # [user, P]
    prices: Prices


def outcome_of(
    plan: Plan,
    allocation: Allocation,
    sent: np.ndarray,
    offered: np.ndarray,
    memory: float = MEMORY,
) -> Outcome:
    """`sent` [L, B] are the powers on the air, and `offered` [K] says who was."""
    old, own, ports = plan.prices, len(plan.own), plan.layers_each
    shares, mine = sent.mean(1), np.arange(own)
    powers = sent[:, plan.sampled]
    arrival = plan.arrival * np.sqrt(powers / powers.shape[1])
    arrival = arrival.reshape(-1, ports, own, ports * powers.shape[1])
    diffuse = (plan.diffuse * shares).reshape(-1, own, ports).sum(2)
    signal = np.zeros(len(plan.users))
    signal[:own] = power(arrival[mine, :, mine]).sum((1, 2)) + ports * diffuse[mine, mine]
    arrival[mine, :, mine] = diffuse[mine, mine] = 0
    arrival = arrival.reshape(len(arrival), ports, -1)
    covariance = np.zeros((len(plan.users), ports, ports), complex)
    covariance[: len(arrival)] = arrival @ arrival.conj().mT
    # The loading keeps a sum in single precision positive.
    loading = diffuse.sum(1) + 1e-6 * covariance.trace(0, 1, 2).real
    covariance += loading[:, None, None] * np.eye(ports)

    bids = allocation.bid[:, plan.sampled].reshape(own, 1, -1) / powers.shape[1]
    sensitivity = sensitivities(plan.arrival, plan.diffuse, plan.inverse_interference)
    fair = (bids @ sensitivity.reshape(own, -1, ports * ports)).reshape(old.price.shape)
    price = old.price + ((1 - memory) * offered)[:, None, None] * (fair - old.price)
    # Where a subband is idle, its power would become free and its beams endlessly long.
    least = LEAST_POWER_PRICE * max(1e-12, *(user.priority for user in plan.own))
    power_price = np.sqrt(old.power_price * allocation.power_price.clip(least))
    weight = old.antenna_weight
    if weight is not None and plan.terms.antenna_limit:
        load = antenna_load(plan, allocation.power) / plan.terms.antenna_limit
        weight = weight * load.clip(0.3) ** _ANTENNA_STEP
        weight = (weight / weight.min(0).clip(1)).clip(1, _HIGHEST_ANTENNA_WEIGHT)
    prices = Prices(old.users, price, covariance[:own], power_price, weight)
    return Outcome(signal, covariance.diagonal(0, 1, 2).real, prices)


def price_message(
    bs: int, slot: int, plan: Plan, outcome: Outcome, priority: list[float], absent: list[int]
) -> Message:
    """`priority` and `absent` are those of the own users, after this request."""
    (users, ports), own = outcome.interference.shape, len(plan.own)
    held = np.array(absent) <= HOLD_REQUESTS
    entries = np.zeros((users, len(Entry)))
    entries[:, Entry.SIGNAL] = outcome.signal
    entries[:, Entry.INTERFERENCE] = outcome.interference.mean(1)
    entries[:own, Entry.WEIGHT :] = np.array([priority, held, absent]).T * held[:, None]
    diagonals = np.zeros((users, 2, ports))
    diagonals[:, 0] = outcome.interference
    diagonals[:own, 1] = outcome.prices.price.diagonal(0, 1, 2).real * held[:, None]
    ids = np.array(plan.users, np.int64)
    order, highest = ids.argsort(), MAX_POWER / 2
    matrices = (diagonals[order].clip(0, highest)[..., None] * np.eye(ports)).astype(np.complex64)
    entries = entries[None, order].clip(0, highest).astype(np.float32)
    return Message(bs, slot, ids[order], entries, matrices=matrices)
