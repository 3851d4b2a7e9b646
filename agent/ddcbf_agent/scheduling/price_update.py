"""Works out what a decision delivers, and each user's fair price. `price_update.cc` does the same.

A user's fair price is the marginal utility of its layers, each along its sensitivity:

    Pi_k = the mean over the band of the sum over k's layers of marginal_l Omega_l,

for the Omega of `coupling.py`. The axes are those of `plan.py`.
"""

import numpy as np

from ddcbf_agent.beams.algebra import power
from ddcbf_agent.native.library import Structure, kernels
from ddcbf_agent.scheduling.allocation import Allocation
from ddcbf_agent.scheduling.coupling import FADING_LOSS, sensitivities
from ddcbf_agent.scheduling.plan import Plan


def update_prices(plan: Plan, allocation: Allocation) -> Structure:
    """Returns work that holds these results, or raises `FloatingPointError`:

    matrices [K, 2, P, P]   each own user's fair price, and the covariance of its interference
    delivered [N, 1 + P]    each user's signal, and then its interference at each port
    """
    users, own, ports = len(plan.users), len(plan.own.ids), plan.layers_each
    work = Structure(
        "PriceUpdate",
        users=users,
        instantaneous=len(plan.effective) // ports,
        own=own,
        ports=ports,
        subbands=allocation.sent.shape[1],
        step=plan.step,
        fading_loss=FADING_LOSS,
        effective=plan.effective,
        error_leakage=plan.error_leakage,
        receiver=plan.inverse_interference,
        sent=allocation.sent,
        marginal=allocation.marginal,
        matrices=np.empty((own, 2, ports, ports), complex),
        delivered=np.empty((users, 1 + ports)),
    )
    if not kernels.update_prices(work.pointer):
        raise FloatingPointError("the prices are not finite")
    return work


def plain_update_prices(work: Structure) -> None:
    own, ports, mine = work.own, work.ports, np.arange(work.own)
    powers = work.sent[:, :: work.step]
    received = work.effective * np.sqrt(powers / powers.shape[1])
    received = received.reshape(work.instantaneous, ports, own, -1)
    leaked = (work.error_leakage * work.sent.mean(1)).reshape(-1, own, ports).sum(2)
    work.delivered[:, 0] = 0
    work.delivered[:own, 0] = (
        power(received[mine, :, mine]).sum((1, 2)) + ports * leaked[mine, mine]
    )
    received[mine, :, mine] = leaked[mine, mine] = 0
    received = received.reshape(work.instantaneous, ports, -1)
    covariance = np.zeros((work.users, ports, ports), complex)
    covariance[: work.instantaneous] = received @ received.conj().mT
    # The loading keeps a sum in single precision positive.
    loading = leaked.sum(1) + 1e-6 * covariance.trace(0, 1, 2).real
    covariance += loading[:, None, None] * np.eye(ports)
    work.delivered[:, 1:] = covariance.diagonal(0, 1, 2).real

    omega = sensitivities(work.effective, work.error_leakage, work.receiver)
    fair = (work.marginal[:, :: work.step, None, None] * omega).mean(1)
    work.matrices[:, 0] = fair.reshape(own, ports, ports, ports).sum(1)
    work.matrices[:, 1] = covariance[:own]
