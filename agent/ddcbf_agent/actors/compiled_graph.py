"""Runs a graph actor's network in compiled_graph.c."""

import base64
import ctypes
import io
import zipfile

import numpy as np

from ddcbf_agent.actors.graph_inputs import EARLY_SCALES, LATE_SCALES
from ddcbf_agent.beams.kernel import library
from ddcbf_agent.beams.native import SIZE, VARIANTS, function
from ddcbf_agent.neighbours.context import Context

_TENSORS = (
    *("coupling", "gain", "kept", "explained", "length", "csi_error"),
    *("leakage_weight", "power_share", "factors"),
)
_BLOCKS = 3
_PADDED_OUTPUTS = 16
_MAX_WEIGHT_BYTES = 1 << 20

_scratch_size = function("graph_scratch_size", SIZE, SIZE)
_WEIGHTS_SIZE = function("graph_weights_size", SIZE)()


class _Work(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int64) for name in ("subbands", "users")] + [
        (name, ctypes.c_void_p) for name in ("weights", "scratch", "context", *_TENSORS)
    ]


def stored_parameters(text: str) -> dict[str, np.ndarray]:
    """The arrays in an actor's `weights` metadata, by their names in torch."""
    with zipfile.ZipFile(io.BytesIO(base64.b64decode(text))) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > _MAX_WEIGHT_BYTES:
            raise ValueError("its weights are larger than a graph actor's")
        return {
            name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name))
            for name in archive.namelist()
        }


def flat_weights(parameters: dict[str, np.ndarray]) -> np.ndarray:
    """The `Weights` of compiled_graph.c."""
    blocks = [f"blocks.{i}.{part}" for i in range(_BLOCKS) for part in ("gather", "update")]
    parts = [np.array(EARLY_SCALES + LATE_SCALES).T]
    for layer in ("embed", *blocks, "head"):
        parts.append(np.vstack([parameters[f"{layer}.weight"].T, parameters[f"{layer}.bias"]]))
    if "advice.weight" in parameters:
        advice = np.vstack([parameters["advice.weight"].T, parameters["advice.bias"]])
        parts[-1] = np.hstack([parts[-1], advice])
    parts[-1] = np.pad(parts[-1], [(0, 0), (0, _PADDED_OUTPUTS - parts[-1].shape[1])])
    weights = np.concatenate([part.ravel() for part in parts], dtype=np.float32)
    if len(weights) != _WEIGHTS_SIZE:
        raise ValueError("its weights do not have a graph actor's sizes")
    return weights


class CompiledGraph:
    """For one set of contiguous float32 `tensors`, each [subband, row, user]."""

    def __init__(
        self, weights: np.ndarray, tensors: dict[str, np.ndarray], variant: str = VARIANTS[0]
    ) -> None:
        subbands, _, users = tensors["gain"].shape
        scratch = np.zeros(_scratch_size(users), np.float32)
        self._arrays = {name: tensors[name] for name in _TENSORS}
        context = np.zeros((subbands, users, len(Context)), np.float32)
        self._arrays |= {"weights": weights, "scratch": scratch, "context": context}
        addresses = {name: array.ctypes.data for name, array in self._arrays.items()}
        self._work = _Work(subbands, users, **addresses)
        self._address = ctypes.addressof(self._work)
        self._forward = library(variant)["run_graph"]
        self._forward.argtypes, self._forward.restype = [ctypes.c_void_p], None

    def set_context(self, context: np.ndarray) -> None:
        """[subband, user, Context]"""
        self._arrays["context"][...] = context

    def run(self) -> None:
        """Fills the output tensors from the inputs."""
        self._forward(self._address)
