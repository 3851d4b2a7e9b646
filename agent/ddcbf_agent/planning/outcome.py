"""What a decision delivers, and the prices that it leaves. `outcome.cc` computes the same.

A user's fair price is what its layers bid in the allocation, each along its sensitivity:

    Pi_k = the mean over the band of the sum over k's layers of bid_l Omega_l,

for the Omega of `coupling.py`. Its price moves part of the way there. The axes are those of
`precoder.py`.
"""

from typing import NamedTuple

import numpy as np

from ddcbf_agent.beams.algebra import power
from ddcbf_agent.native.library import Structure, kernels
from ddcbf_agent.neighbours.context import HOLD_REQUESTS, Entry
from ddcbf_agent.neighbours.message import MAX_POWER
from ddcbf_agent.planning.allocation import LEAST_POWER_PRICE, Allocation
from ddcbf_agent.planning.coupling import FADING_LOSS, sensitivities
from ddcbf_agent.planning.plan import Plan, Prices
from ddcbf_agent.planning.prices import next_antenna_weight

# Of a price, from one decision to the next; without it stations overreact in turn. It was tuned on
# the throughput of `tools/benchmarks/sectors.py`.
MEMORY = 0.35


class Outcome(NamedTuple):
    prices: Prices
    # As in a `Message`:
    users: np.ndarray
    entries: np.ndarray
    matrices: np.ndarray


def settlement(
    plan: Plan,
    allocation: Allocation,
    sent: np.ndarray,
    standing: list[tuple[float, int]],
    memory: float = MEMORY,
) -> Structure:
    """The work for `settle`. `sent` [L, B] are the powers on the air.

    `standing` has each own user's priority, and the requests since it was offered.
    """
    users, own, ports, old = len(plan.users), len(plan.own.ids), plan.layers_each, plan.prices
    place_of = {user: place for place, user in enumerate(sorted(plan.users))}
    return Structure(
        "Settlement",
        users=users,
        resolved=len(plan.arrival) // ports,
        own=own,
        ports=ports,
        subbands=sent.shape[1],
        step=plan.step,
        hold_requests=HOLD_REQUESTS,
        fading_loss=FADING_LOSS,
        memory=memory,
        # Where a subband is idle, its power would become free and its beams endlessly long.
        least_power_price=LEAST_POWER_PRICE * max(1e-12, *plan.own.priority),
        highest_power=MAX_POWER / 2,
        places=np.array([place_of[user] for user in plan.users], np.int64),
        standing=np.array(standing, float),
        arrival=plan.arrival,
        diffuse=plan.diffuse,
        receiver=plan.inverse_interference,
        sent=sent,
        bid=allocation.bid,
        asked_power_price=allocation.power_price,
        old_price=old.price,
        old_power_price=old.power_price,
        price=np.empty((own, ports, ports), complex),
        interference=np.empty((own, ports, ports), complex),
        power_price=np.empty(sent.shape[1]),
        entries=np.empty((1, users, len(Entry)), np.float32),
        matrices=np.empty((users, 2, ports, ports), np.complex64),
    )


def outcome_of(
    plan: Plan,
    allocation: Allocation,
    sent: np.ndarray,
    standing: list[tuple[float, int]],
    memory: float = MEMORY,
) -> Outcome:
    """The arguments are those of `settlement`. Raises `FloatingPointError`."""
    work = settlement(plan, allocation, sent, standing, memory)
    if not kernels.settle(work.pointer):
        raise FloatingPointError("the prices are not finite")
    weight = next_antenna_weight(plan, allocation.power)
    prices = Prices(plan.prices.users, work.price, work.interference, work.power_price, weight)
    users = np.array(sorted(plan.users), np.int64)
    return Outcome(prices, users, work.entries, work.matrices)


def _delivered(work: Structure) -> tuple[np.ndarray, np.ndarray]:
    """The signal [N] at all ports together, and the interference's covariance [N, P, P]."""
    own, ports, mine = work.own, work.ports, np.arange(work.own)
    powers = work.sent[:, :: work.step]
    arrival = work.arrival * np.sqrt(powers / powers.shape[1])
    arrival = arrival.reshape(work.resolved, ports, own, -1)
    diffuse = (work.diffuse * work.sent.mean(1)).reshape(-1, own, ports).sum(2)
    signal = np.zeros(work.users)
    signal[:own] = power(arrival[mine, :, mine]).sum((1, 2)) + ports * diffuse[mine, mine]
    arrival[mine, :, mine] = diffuse[mine, mine] = 0
    arrival = arrival.reshape(work.resolved, ports, -1)
    covariance = np.zeros((work.users, ports, ports), complex)
    covariance[: work.resolved] = arrival @ arrival.conj().mT
    # The loading keeps a sum in single precision positive.
    loading = diffuse.sum(1) + 1e-6 * covariance.trace(0, 1, 2).real
    return signal, covariance + loading[:, None, None] * np.eye(ports)


def plain_settle(work: Structure) -> None:
    """Fills the new prices, and the message with each user at its `places`."""
    own, ports, (priority, absent) = work.own, work.ports, work.standing.T
    signal, covariance = _delivered(work)
    omega = sensitivities(work.arrival, work.diffuse, work.receiver)
    fair = (work.bid[:, :: work.step, None, None] * omega).mean(1)
    fair = fair.reshape(own, ports, ports, ports).sum(1)
    pull = (1 - work.memory) * (absent == 0)
    work.price[:] = work.old_price + pull[:, None, None] * (fair - work.old_price)
    work.interference[:] = covariance[:own]
    asked = work.asked_power_price.clip(work.least_power_price)
    work.power_price[:] = np.sqrt(work.old_power_price * asked)

    held = absent <= work.hold_requests
    diagonals = np.zeros((work.users, 2, ports))
    diagonals[:, 0] = covariance.diagonal(0, 1, 2).real
    diagonals[:own, 1] = work.price.diagonal(0, 1, 2).real * held[:, None]
    entries = np.zeros((work.users, len(Entry)))
    entries[:, Entry.SIGNAL] = signal
    entries[:, Entry.INTERFERENCE] = diagonals[:, 0].mean(1)
    entries[:own, Entry.WEIGHT :] = np.array([priority, held, absent]).T * held[:, None]
    work.entries[0, work.places] = entries.clip(0, work.highest_power)
    work.matrices[work.places] = diagonals.clip(0, work.highest_power)[..., None] * np.eye(ports)
