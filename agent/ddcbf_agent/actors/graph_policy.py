"""Serves the graph actor: one inverse, one run of the network and one solve for each subband."""

import functools
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import onnxruntime

from ddcbf_agent.actors.compiled_graph import CompiledGraph
from ddcbf_agent.actors.graph_inputs import early_inputs
from ddcbf_agent.actors.policy import Action
from ddcbf_agent.beams import algebra
from ddcbf_agent.beams.steering import Steering
from ddcbf_agent.csi.request_csi import Csi
from ddcbf_agent.neighbours.context import Context, add_request
from ddcbf_agent.neighbours.digest import Digest
from ddcbf_agent.protocol.request import Request, Roster

Network: TypeAlias = np.ndarray | onnxruntime.InferenceSession  # the first is from `flat_weights`

_OUTPUTS = ("leakage_weight", "power_share")
# The network's work grows with the cube of its users. This many are two rings of cells around a
# station; the weaker ones of 61 cells add nothing to the sum rate.
_MOST_OVERHEARD = 72
# Of the strongest user's gain. At 16 antennas the paper's cells have fewer such users than that.
_STRONG = 0.01
_KEPT_SIZES = 16
_KEPT_BYTES = 1 << 19  # a larger workspace is not kept beside others


def suits_steering(csi: np.ndarray, served: int) -> bool:
    """Says whether the steering network is trained for `csi` [subband, user, antenna].

    It is trained on the paper's cells, and sets powers in one pass. A corrected plan does better
    where antennas are few, where the own users crowd them or are all that the station hears, and
    where more users are strong than the antennas can null.
    """
    _, heard, antennas = csi.shape
    if heard <= served or antennas < 8 or served > max(4, antennas // 4):
        return False
    if heard <= antennas:
        return True
    gain = algebra.power(csi).sum((0, 2))
    return np.count_nonzero(gain > _STRONG * gain.max()) <= antennas


class _OnnxGraph:
    """Runs the actor's own graph in onnxruntime, in the manner of `CompiledGraph`."""

    def __init__(
        self, session: onnxruntime.InferenceSession, tensors: dict[str, np.ndarray]
    ) -> None:
        subbands, _, users = tensors["gain"].shape
        early = early_inputs(np.ones((subbands, users, len(Context))))
        self._early = {name: np.zeros(values.shape, np.float32) for name, values in early.items()}
        self._session, self._binding = session, session.io_binding()
        self._bound = tensors | self._early  # onnxruntime holds only their addresses
        for name, array in self._bound.items():
            bind = self._binding.bind_output if name in _OUTPUTS else self._binding.bind_input
            bind(name, "cpu", 0, np.float32, array.shape, array.ctypes.data)

    def set_context(self, context: np.ndarray) -> None:
        for name, values in early_inputs(context).items():
            self._early[name][:] = values

    def run(self) -> None:
        self._session.run_with_iobinding(self._binding)


class _Workspace:
    """The graph's inputs and outputs for one size of request, allocated and bound once."""

    def __init__(self, network: Network, shape: tuple[int, ...]) -> None:
        self.steering = Steering(shape[0], shape[1], shape[2])
        # The network gets exact CSI only, but actor files have an input for its error.
        tensors = self.steering.tensors | {"csi_error": 0 * self.steering.tensors["gain"]}
        self.leakage_weight, self.power_share = (tensors[name][:, 0] for name in _OUTPUTS)
        compiled = isinstance(network, np.ndarray)
        self.graph = (CompiledGraph if compiled else _OnnxGraph)(network, tensors)


def _tokens(request: Request) -> int:
    """Returns how many users the network sees."""
    return min(len(request.roster.users), len(request.serve) + _MOST_OVERHEARD)


class GraphPolicy:
    def __init__(self, network: Network) -> None:
        # Under a scheduler the number of users keeps returning to the same few values.
        self._space_for = functools.lru_cache(_KEPT_SIZES)(functools.partial(_Workspace, network))
        self._space = self._space_for((1, 1, 1))
        self._digest: Digest | None = None
        self._filled_for: tuple[object, ...] = ()

    def check(self, request: Request) -> None:
        """Every size fits."""

    def example(self) -> tuple[int, int, list[int]]:
        return 28, 64, [0, 1, 2, 3]

    def extra(self, request: Request, csi: Csi, w: np.ndarray) -> np.ndarray:
        return np.zeros(0, np.float32)

    def prepare(self, request: Request, digest: Digest) -> None:
        assert request.csi is not None
        if _tokens(request) < len(request.roster.users):
            return  # who is among them depends on the CSI
        roster, shape = request.roster, request.csi.shape
        key = (roster, shape, request.weights, request.antenna_limit)
        if digest is self._digest and key == self._filled_for:
            return
        context = digest.context(roster.ids)
        add_request(context, roster.rows, request.priorities, shape[2], request.antenna_limit)
        if self._space.steering.shape != shape and self._space.steering.size_bytes > _KEPT_BYTES:
            self._space_for.cache_clear()
        self._space = self._space_for(shape)
        self._space.steering.serve(roster.rows)
        self._space.graph.set_context(context)
        self._digest, self._filled_for = digest, key

    def act(self, request: Request, csi: Csi, digest: Digest) -> Action:
        if _tokens(request) < len(request.roster.users):
            return self._act_on_strongest(request, csi, digest)
        self.prepare(request, digest)
        space, roster = self._space, request.roster
        space.steering.describe(csi.h, csi.scale)
        space.graph.run()
        weight = space.leakage_weight.astype(float)
        if (limit := request.antenna_limit) is None:
            return Action(space.steering.steer(), weight)
        share = space.power_share[:, roster.rows].astype(float)
        w = algebra.structured_beams(csi.scaled, roster.select, weight, share, limit)
        return Action(w, weight)

    def _act_on_strongest(self, request: Request, csi: Csi, digest: Digest) -> Action:
        """The network sees its own users and the strongest others. The rest get a plain weight."""
        roster, gain = request.roster, algebra.power(csi.h).sum((0, 2))
        gain[roster.rows] = np.inf
        rows = np.sort(np.argsort(-gain, kind="stable")[: _tokens(request)])
        some = Roster(roster.ids[rows].tolist(), roster.serve)
        h = np.ascontiguousarray(csi.h[:, rows])
        seen = self.act(replace(request, roster=some, csi=h), Csi(h, csi.scale), digest)
        weight = np.full(csi.h.shape[:2], 1 / len(roster.serve))
        weight[:, rows] = seen.leakage_weight
        share = self._space.power_share[:, some.rows].astype(float)
        w = algebra.structured_beams(
            csi.scaled, roster.select, weight, share, request.antenna_limit
        )
        return Action(w, weight)
