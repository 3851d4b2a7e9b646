"""Makes a plan of what a user's own precoder returns. Its layers and powers stand."""

import numpy as np

from ddcbf_agent.csi.channels import Channels
from ddcbf_agent.native.threads import ONE_THREAD, Threads
from ddcbf_agent.precoders import solve
from ddcbf_agent.precoders.interface import Scene, plan_of
from ddcbf_agent.precoders.own.plug_in import Arrays, Caller, Shapes
from ddcbf_agent.precoders.pricing import priced_costs
from ddcbf_agent.scheduling.plan import Plan, Problem


def _by_subband(h: np.ndarray) -> np.ndarray:
    """Returns [subband, user, port, antenna]. User by user, it stays in the processor's cache."""
    found = np.empty((h.shape[3], *h.shape[:3]), np.complex64)
    for user, channel in enumerate(h):
        found[:, user] = channel.transpose(2, 0, 1)
    return found


def _errors(
    channels: Channels, white: np.ndarray, rows: list[int], noise: np.ndarray
) -> np.ndarray:
    """Returns [user, antenna, antenna] over the `noise`, with the reciprocity error."""
    antennas = channels.h.shape[2]
    found = np.zeros((len(rows), antennas, antennas), complex)
    if channels.covariance is not None:
        packed = channels.covariance[rows] * (0.5 / noise).astype(np.float32)[:, None, None]
        found.real, found.imag = packed + packed.mT, packed - packed.mT
    found.reshape(len(rows), -1)[:, :: antennas + 1] += (white[rows] / noise)[:, None]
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
        self, scene: Scene, h: np.ndarray, costs: solve.Costs, rows: list[int], noise: np.ndarray
    ) -> Arrays:
        """Its users are those `rows` of the channels `h`, each over its `noise`."""
        problem, (subbands, users, ports, antennas) = scene.problem, h.shape
        own, price = len(problem.own.ids), costs.other_price.mean(1)
        price[:own] = costs.own_price.trace(0, 1, 2).real / ports

        def scaled(h: np.ndarray) -> np.ndarray:
            found = (h if users == len(rows) else h[:, rows]).astype(complex, order="C")
            if (noise != 1).any():
                found.view(float)[:, :own] *= noise[:own, None, None] ** -0.5
            return found

        makers = {
            "channel": lambda: scaled(h),
            "latest": lambda: scaled(_by_subband(scene.latest)),
            "error": lambda: _errors(scene.channels, costs.white, rows, noise),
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
        found = self._called(scene, h := _by_subband(channels.h), costs, rows, noise)
        if "w" in found:
            parts = found["w"].view(float).reshape(subbands, own * ports, -1)
            shares, work = np.einsum("blm,blm->lb", parts, parts), solve.precoding(channels, costs)
            np.multiply(
                parts, (shares.T[..., None] + 1e-300) ** -0.5, out=work.directions.view(np.float32)
            )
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
        if (np.diff(order) < 0).any():
            work.directions[:] = work.directions[:, order]
        effective = h.reshape(subbands, -1, antennas) @ work.directions.mT
        work.effective[:] = effective.transpose(1, 2, 0)
        plan = plan_of(problem, channels, work, paid, self.name)
        return plan._replace(power=shares[order].astype(np.float32))
