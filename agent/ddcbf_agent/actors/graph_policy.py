"""Serves the default actor.

On good CSI of one-port users its outputs are the beams' parameters: one inverse, one run of the
graph and one solve for each subband. Otherwise one run for the whole band advises `layered.py`.
"""

import functools

import numpy as np
import onnxruntime

from ddcbf_agent.actors.compiled_graph import CompiledGraph
from ddcbf_agent.actors.graph_inputs import FACTORS, early_inputs
from ddcbf_agent.actors.layer_policy import LayerPolicy, needs_layers
from ddcbf_agent.actors.policy import Action
from ddcbf_agent.beams import algebra
from ddcbf_agent.beams.kernel import Kernel
from ddcbf_agent.beams.native import Threads
from ddcbf_agent.neighbours.context import Context, add_request
from ddcbf_agent.neighbours.digest import Digest
from ddcbf_agent.protocol.request import Request
from ddcbf_agent.tracking.channels import Channels

_OUTPUTS = ("leakage_weight", "power_share", "factors")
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
        known = {each.name for each in (*session.get_inputs(), *session.get_outputs())}
        for name, array in (tensors | self._early).items():
            if name == "factors" and name not in known:
                continue  # an actor of version 1 corrects nothing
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
        self.factors = np.ones((shape[0], FACTORS, shape[1]), np.float32)
        tensors = self.kernel.tensors | {"csi_error": self.csi_error, "factors": self.factors}
        self.leakage_weight, self.power_share = (tensors[name][:, 0] for name in _OUTPUTS[:2])
        self.graph = (
            _OnnxGraph(session, tensors) if weights is None else CompiledGraph(weights, tensors)
        )


class GraphPolicy:
    """With `weights`, from `flat_weights`, the compiled network stands in for the session."""

    def __init__(
        self, session: onnxruntime.InferenceSession, weights: np.ndarray | None, threads: Threads
    ) -> None:
        # Under a scheduler the number of users keeps returning to the same few values.
        self._space_for = functools.lru_cache(_KEPT_SIZES)(
            functools.partial(_Workspace, session, weights)
        )
        self._space = self._space_for((1, 1, 1))
        self._digest: Digest | None = None
        self._filled_for: tuple[object, ...] = ()
        self._layered, self._was_layered = LayerPolicy(self._advice, threads), False

    def check(self, request: Request) -> None:
        """Every size fits."""

    def example(self) -> tuple[int, int, list[int]]:
        return 28, 64, [0, 1, 2, 3]

    def extra(self, channels: Channels, w: np.ndarray) -> np.ndarray:
        return np.zeros(0, np.float32)

    def is_layered(self, request: Request, channels: Channels) -> bool:
        return needs_layers(request, channels)

    def prepare(self, request: Request, channels: Channels, digest: Digest) -> None:
        if request.csi is None:
            self._layered.plan(request, channels, digest)
        elif self._was_layered:
            digest.matrices(request.roster.ids, 1)
        else:
            self._fill(request, channels, digest)

    def act(self, request: Request, channels: Channels, digest: Digest) -> Action:
        self._was_layered = self.is_layered(request, channels)
        if self._was_layered:
            return self._layered.act(request, channels, digest)
        self._fill(request, channels, digest)
        space, roster, h = self._space, request.roster, channels.h[:, :, 0]
        self._run(h, channels.scale, channels.error)
        weight = space.leakage_weight.astype(float)
        if (limit := request.antenna_limit) is None:
            return Action(space.kernel.steer(), weight)
        h, share = (
            h.astype(complex) * channels.scale,
            space.power_share[:, roster.rows].astype(float),
        )
        return Action(algebra.structured_beams(h, roster.select, weight, share, limit), weight)

    def last_plan(self, request: Request) -> tuple[Channels, Action] | None:
        return self._layered.last_plan(request)

    def _fill(self, request: Request, channels: Channels, digest: Digest) -> None:
        roster, (subbands, users, _, antennas) = request.roster, channels.h.shape
        key = (roster, channels.h.shape, request.weights, request.antenna_limit)
        if digest is self._digest and key == self._filled_for:
            return
        context = digest.context(roster.ids)
        add_request(context, roster.rows, request.priorities, antennas, request.antenna_limit)
        self._set_up((subbands, users, antennas), roster.rows, context)
        self._digest, self._filled_for = digest, key

    def _set_up(self, shape: tuple[int, ...], rows: np.ndarray, context: np.ndarray) -> None:
        if self._space.kernel.shape != shape and self._space.kernel.size_bytes > _KEPT_BYTES:
            self._space_for.cache_clear()
        self._space, self._digest = self._space_for(shape), None
        self._space.kernel.serve(rows)
        self._space.graph.set_context(context)

    def _run(self, h: np.ndarray, scale: float, error: np.ndarray | None) -> None:
        self._space.kernel.describe(h, scale)
        self._space.csi_error[...] = 0 if error is None else error
        self._space.graph.run()

    def _advice(
        self, h: np.ndarray, error: np.ndarray, context: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        self._set_up(h.shape, np.flatnonzero(context[:, Context.SERVE]), context[None])
        self._run(h, 1.0, error)
        return self._space.leakage_weight[0].astype(float), self._space.factors[0].astype(float)
