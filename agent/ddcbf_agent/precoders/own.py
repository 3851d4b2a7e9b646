"""Makes a plan of what a user's own precoder returns. Its layers and powers stand."""

import numpy as np

from ddcbf_agent.beams.algebra import power
from ddcbf_agent.csi.channels import Channels, hermitian
from ddcbf_agent.native.threads import ONE_THREAD, Threads
from ddcbf_agent.precoders import solve
from ddcbf_agent.precoders.interface import Scene, plan_of
from ddcbf_agent.precoders.plug_in import Arrays, Caller, Shapes
from ddcbf_agent.precoders.pricing import priced_costs
from ddcbf_agent.scheduling.plan import Plan, Problem


def _errors(channels: Channels, costs: solve.Costs, rows: list[int]) -> np.ndarray:
    """Returns [user, antenna, antenna], with the reciprocity error."""
    antennas = channels.h.shape[2]
    found = np.zeros((len(rows), antennas, antennas), complex)
    if channels.covariance is not None:
        found[:] = hermitian(channels.covariance[rows])
    found.reshape(len(rows), -1)[:, :: antennas + 1] += costs.white[rows, None]
    return found


def _standing(problem: Problem, channels: Channels, shares: np.ndarray) -> np.ndarray:
    """Returns the powers [L, B] within the limits on power and layers, and on sounded parts.

    Of too many layers, those with the most power are kept.
    """
    own, ports = len(problem.own.ids), channels.h.shape[1]
    by_user = shares.reshape(own, ports, -1)
    if channels.sounded is not None:
        by_user *= channels.sounded[:own, None]
    by_user *= (by_user.any(2).cumsum(1) <= np.array(channels.ports[:own])[:, None])[..., None]
    shares[np.argsort(-shares.sum(1), kind="stable")[problem.max_layers :]] = 0
    return shares / shares.sum(0).clip(1)


class OwnPrecoder:
    def __init__(self, caller: Caller, threads: Threads = ONE_THREAD) -> None:
        self.name, self.caller, self._threads = caller.name, caller, threads

    def _called(
        self, scene: Scene, costs: solve.Costs, rows: list[int], noise: np.ndarray
    ) -> Arrays:
        """Its users are those `rows` of the scene, each over its `noise`."""
        problem, channels, (_, ports, antennas, subbands) = (
            scene.problem,
            scene.channels,
            scene.channels.h.shape,
        )
        own, price = len(problem.own.ids), costs.other_price.mean(1)
        price[:own] = costs.own_price.trace(0, 1, 2).real / ports

        def arranged(h: np.ndarray) -> np.ndarray:
            by_subband = (h if len(h) == len(rows) else h[rows]).transpose(3, 0, 1, 2)
            return np.multiply(by_subband, noise[:, None, None] ** -0.5, dtype=complex, order="C")

        makers = {
            "channel": lambda: arranged(channels.h),
            "latest": lambda: arranged(scene.latest),
            "error": lambda: _errors(channels, costs, rows) / noise[:, None, None],
            "priority": lambda: np.array(problem.own.priority, float),
            "price": lambda: price[rows] * noise,
            "max_layers": lambda: problem.max_layers,
        }
        shapes = Shapes((subbands, own, ports, antennas), (len(rows),), (own, ports))
        return self.caller({name: makers[name]() for name in self.caller.inputs}, shapes)

    def precode(self, scene: Scene) -> Plan:
        problem, channels = scene.problem, scene.channels
        own, (users, ports, antennas, subbands) = len(problem.own.ids), channels.h.shape
        costs, paid = priced_costs(problem, channels, [])
        served = problem.neighbourhood.price
        rows = [
            row for row, user in enumerate(channels.users[:users]) if row < own or user in served
        ]
        noise = np.array(problem.own.noise + [1.0] * (len(rows) - own))
        found = self._called(scene, costs, rows, noise)
        if "w" in found:
            w = found["w"].reshape(subbands, own * ports, antennas)
            w = w / max(1.0, 1e-100 * abs(w).max())  # its square must not overflow
            shares, work = power(w).sum(2).T, solve.precoding(channels, costs)
            work.directions[:] = w * (shares.T[..., None] + 1e-300) ** -0.5
        else:
            leakage = np.zeros(len(paid))
            leakage[rows] = found["leakage"].clip(0, 1e12) / noise
            costs = costs._replace(
                own_price=leakage[:own, None, None] * np.eye(ports, dtype=complex),
                other_price=leakage[:, None].repeat(ports, 1),
                power_price=np.ones((1, 1)),
            )
            solve.precode(work := solve.precoding(channels, costs), self._threads)
            shares = found["power"].reshape(-1, 1).repeat(subbands, 1)
        shares = _standing(problem, channels, np.ascontiguousarray(shares))
        # A user's layers are its first ones, so those in use move to the front.
        unused = ~shares.any(1).reshape(own, ports)
        order = (unused.argsort(1, kind="stable") + ports * np.arange(own)[:, None]).ravel()
        work.directions[:] = work.directions[:, order]
        by_subband = np.ascontiguousarray(
            channels.h.reshape(-1, antennas, subbands).transpose(2, 0, 1)
        )
        work.effective[:] = (by_subband @ work.directions.mT).transpose(1, 2, 0)
        plan = plan_of(problem, channels, work, paid, self.name)
        return plan._replace(power=shares[order].astype(np.float32))
