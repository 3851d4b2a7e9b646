"""Runs a graph actor's network in compiled_graph.cc."""

import base64
import io
import zipfile

import numpy as np

from ddcbf_agent.actors.graph_inputs import EARLY_SCALES, LATE_SCALES
from ddcbf_agent.native.library import Structure, kernels
from ddcbf_agent.neighbours.context import Context
from ddcbf_agent.support.limits import MAX_ACTOR_BYTES

_BLOCKS = 3
_PADDED_OUTPUTS = 16
_WEIGHTS_SIZE = kernels.graph_weights_size()


def stored_parameters(text: str) -> dict[str, np.ndarray]:
    """Returns the arrays in an actor's `weights` metadata, by their names in torch."""
    with zipfile.ZipFile(io.BytesIO(base64.b64decode(text))) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_ACTOR_BYTES:
            raise ValueError("its weights are larger than an actor may be")
        return {
            name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name))
            for name in archive.namelist()
        }


def flat_weights(parameters: dict[str, np.ndarray]) -> np.ndarray:
    """Returns the `Weights` of compiled_graph.cc."""
    blocks = [f"blocks.{i}.{part}" for i in range(_BLOCKS) for part in ("gather", "update")]
    parts = [np.array(EARLY_SCALES + LATE_SCALES).T]
    for layer in ("embed", *blocks, "head"):
        parts.append(np.vstack([parameters[f"{layer}.weight"].T, parameters[f"{layer}.bias"]]))
    parts[-1] = np.pad(parts[-1], [(0, 0), (0, _PADDED_OUTPUTS - parts[-1].shape[1])])
    weights = np.concatenate([part.ravel() for part in parts], dtype=np.float32)
    if len(weights) != _WEIGHTS_SIZE:
        raise ValueError("its weights do not have a graph actor's sizes")
    return weights


def neutral_weights() -> np.ndarray:
    """Returns those of a network whose outputs are all zero, which is max-SLNR."""
    scales = np.array(EARLY_SCALES + LATE_SCALES, np.float32).T.ravel()
    return np.pad(scales, (0, _WEIGHTS_SIZE - len(scales)))


class CompiledGraph:
    """For one set of contiguous float32 `tensors`, each [subband, row, user]."""

    def __init__(self, weights: np.ndarray, tensors: dict[str, np.ndarray]) -> None:
        subbands, _, users = tensors["gain"].shape
        context = np.zeros((subbands, users, len(Context)), np.float32)
        self._work = Structure("GraphRun", subbands=subbands, users=users)
        self._work.set(weights=weights, context=context, **tensors)

    def set_context(self, context: np.ndarray) -> None:
        """Takes the context [subband, user, Context]."""
        self._work.context[...] = context

    def run(self) -> None:
        """Fills the output tensors from the inputs."""
        kernels.run_graph(self._work.pointer)
