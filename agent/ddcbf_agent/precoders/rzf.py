"""Regularised zero-forcing among a cell's own users: the floor under every other precoder.

With L layers at equal power, and each user's channel over its noise and CSI error N_k, the beams
are the columns of

    (sum over k of H_k^H H_k / N_k + loading I)^-1 H^H,    loading = L + sum over k of P error_k /
    N_k

(Peel, Hochwald and Swindlehurst, IEEE Trans. Communications 53(1), 2005). A user's own ports are
not nulled against each other, since its receiver can part them. That is the solve of `solve.py` at
the prices I / N_k. `rzf.cc` does it among the users' rows, which is quick enough for a reply.
"""

import numpy as np

from ddcbf_agent.native.library import kernels
from ddcbf_agent.native.threads import ONE_THREAD, Threads
from ddcbf_agent.precoders import solve
from ddcbf_agent.precoders.interface import Scene, plan_of, white_error
from ddcbf_agent.scheduling.plan import Plan

_HIGHEST_SNR = 1e3  # of an entry; it keeps the solve within single precision
_LOAD = 0.75  # ports for each antenna, beyond which nulls cost a beam most of its gain


class Rzf:
    name = "rzf"

    def __init__(self, threads: Threads = ONE_THREAD) -> None:
        self._threads = threads

    @staticmethod
    def most_users(antennas: int, ports: int, max_layers: int | None) -> int:
        """Returns how many users are worth nulling."""
        return max(1, min(int(_LOAD * antennas) // ports, max_layers or antennas))

    def precode(self, scene: Scene) -> Plan:
        """The scene has the own users alone, and their error is white."""
        problem, channels = scene.problem, scene.channels
        own, ports = channels.h.shape[:2]
        white, outside = white_error(problem, channels), problem.outside[:, :ports]
        noise = outside[:, 0] + white + channels.level / _HIGHEST_SNR
        unpriced = np.zeros((own, ports))
        costs = solve.Costs(
            own_price=np.eye(ports, dtype=complex) / noise[:, None, None],
            other_price=unpriced,
            power_price=np.array([[float(sum(channels.ports))]]),
            interference=np.zeros((own, ports, ports), complex),
            outside=outside + white[:, None],
            white=white,
            uncertain=[],
        )
        work = solve.precoding(channels, costs)
        work.set(precise=False, outside=np.ascontiguousarray(outside))
        self._threads.share(work.h.size, kernels.precode_in_row_space, work.pointer)
        return plan_of(problem, channels, work, unpriced, self.name)._replace(neighbours=0)
