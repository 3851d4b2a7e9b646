"""Serves the default actor: one inverse, one run of the graph, one solve."""

import functools

import numpy as np
import onnxruntime

from ddcbf_agent.actors.compiled_graph import CompiledGraph
from ddcbf_agent.actors.graph_inputs import early_inputs
from ddcbf_agent.actors.policy import Action
from ddcbf_agent.beams import algebra
from ddcbf_agent.beams.kernel import Kernel
from ddcbf_agent.neighbours.context import Context, antenna_budget
from ddcbf_agent.neighbours.digest import Digest
from ddcbf_agent.protocol.request import Request
from ddcbf_agent.tracking.channels import Channels

_OUTPUTS = ("leakage_weight", "power_share")
_KEPT_SIZES = 16
_KEPT_BYTES = 1 << 19  # a larger workspace is not kept beside others


class _OnnxGraph:
    """Runs the actor's own graph in onnxruntime, in the manner of `CompiledGraph`."""

    def __init__(
        self, session: onnxruntime.InferenceSession, tensors: dict[str, np.ndarray]
    ) -> None:
        subbands, _, users = tensors["gain"].shape
        early = early_inputs(np.ones((subbands, users, len(Context))))
        self._early = {name: np.zeros(values.shape, np.float32) for name, values in early.items()}
        self._session, self._binding = session, session.io_binding()
        for name, array in (tensors | self._early).items():
            bind = self._binding.bind_output if name in _OUTPUTS else self._binding.bind_input
            bind(name, "cpu", 0, np.float32, array.shape, array.ctypes.data)

    def set_context(self, context: np.ndarray) -> None:
        for name, values in early_inputs(context).items():
            self._early[name][:] = values

    def run(self) -> None:
        self._session.run_with_iobinding(self._binding)


class _Workspace:
    """The graph's inputs and outputs for one size of request, allocated and bound once."""

    def __init__(
        self,
        session: onnxruntime.InferenceSession,
        weights: np.ndarray | None,
        shape: tuple[int, ...],
    ) -> None:
        self.kernel = Kernel(shape[0], shape[1], shape[2])
        self.csi_error = np.zeros_like(self.kernel.tensors["gain"])
        tensors = self.kernel.tensors | {"csi_error": self.csi_error}
        self.leakage_weight, self.power_share = (tensors[name][:, 0] for name in _OUTPUTS)
        self.graph = (
            _OnnxGraph(session, tensors) if weights is None else CompiledGraph(weights, tensors)
        )


class GraphPolicy:
    """With `weights`, from `flat_weights`, the compiled network stands in for the session."""

    def __init__(self, session: onnxruntime.InferenceSession, weights: np.ndarray | None) -> None:
        # Under a scheduler the number of users keeps returning to the same few values.
        self._space_for = functools.lru_cache(_KEPT_SIZES)(
            functools.partial(_Workspace, session, weights)
        )
        self._space = self._space_for((1, 1, 1))
        self._digest: Digest | None = None
        self._filled_for: tuple[object, ...] = ()

    def check(self, request: Request) -> None:
        """Every size fits."""

    def example(self) -> tuple[int, int, list[int]]:
        return 28, 64, [0, 1, 2, 3]

    def extra(self, request: Request, channels: Channels, w: np.ndarray) -> np.ndarray:
        return np.zeros(0, np.float32)

    def prepare(self, request: Request, digest: Digest) -> None:
        roster = request.roster
        key = (roster, request.csi.shape, request.weights, request.antenna_limit)
        if digest is self._digest and key == self._filled_for:
            return
        if (
            self._space.kernel.shape != request.csi.shape
            and self._space.kernel.size_bytes > _KEPT_BYTES
        ):
            self._space_for.cache_clear()
        self._space, antennas = self._space_for(request.csi.shape), request.csi.shape[2]
        self._space.kernel.serve(roster.rows)
        context = digest.context(roster.ids)
        context[:, roster.rows, Context.SERVE] = 1
        context[:, roster.rows, Context.WEIGHT] = request.weights or 1
        budget = antenna_budget(request.antenna_limit, antennas)
        context[..., Context.BEAMS :] = len(roster.serve), antennas, budget
        self._space.graph.set_context(context)
        self._digest, self._filled_for = digest, key

    def act(self, request: Request, channels: Channels, digest: Digest) -> Action:
        self.prepare(request, digest)
        space, roster = self._space, request.roster
        space.kernel.describe(channels.h, channels.scale)
        space.csi_error[...] = 0 if channels.error is None else channels.error
        space.graph.run()
        weight = space.leakage_weight.astype(float)
        if (limit := request.antenna_limit) is None:
            return Action(space.kernel.steer(), weight)
        h, share = channels.h * channels.scale, space.power_share[:, roster.rows].astype(float)
        return Action(algebra.structured_beams(h, roster.select, weight, share, limit), weight)
