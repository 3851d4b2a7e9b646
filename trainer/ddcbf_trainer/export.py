"""Writes a checkpoint's actor as one ONNX file, checked against torch."""

import base64
import contextlib
import json
import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch

from ddcbf_agent.actors import actor as actor_file
from ddcbf_agent.actors.compiled_graph import stored_parameters
from ddcbf_agent.actors.paper_design import Design
from ddcbf_agent.actors.seal import sealed
from ddcbf_agent.csi.tracking.model import BINS, GROUPS
from ddcbf_agent.csi.tracking.predictor import FACTS, SPECTRA
from ddcbf_agent.neighbours.context import Context
from ddcbf_agent.support.errors import require
from ddcbf_agent.support.files import write_whole
from ddcbf_agent.support.limits import MAX_ACTOR_BYTES
from ddcbf_agent.support.onnx_runtime import open_session
from ddcbf_datasets.hdf5 import reading
from ddcbf_trainer.ddpg.export import ddpg_model
from ddcbf_trainer.ddpg.learners import actors_for
from ddcbf_trainer.ddpg.settings import settings_for
from ddcbf_trainer.graph.network import OUTPUTS, GraphActor, actor_inputs
from ddcbf_trainer.prediction.network import PredictorNetwork
from ddcbf_trainer.runs.checkpoint import Checkpoint, Tensors, pack

# (subbands, users, antennas)
_CHECKED_SIZES = [(1, 1, 8), (1, 28, 64), (3, 56, 16), (2, 5, 4)]


def export_actor(checkpoint: Checkpoint, out: Path) -> None:
    method = checkpoint.provenance["method"]
    model, metadata = (_ddpg_model if method == "ddpg" else _graph_model)(checkpoint)
    provenance = checkpoint.provenance | {"result": checkpoint.progress}
    metadata |= {"format": actor_file.FORMAT, "version": str(actor_file.VERSION)}
    metadata |= {"method": method, "provenance": json.dumps(provenance)}
    onnx.helper.set_model_props(model, metadata | {"sealed": "yes"})
    content = sealed(model.SerializeToString())
    require(
        len(content) <= MAX_ACTOR_BYTES,
        f"the actor would exceed the limit of {MAX_ACTOR_BYTES:,} bytes; use --strategy shared",
    )
    write_whole(out, content)


def graph_weights(actor: actor_file.Actor) -> Tensors:
    """The torch parameters of an exported graph actor, for fine-tuning."""
    require(actor.method == "graph", f"{actor.path} is a {actor.method} actor; give a graph actor")
    require(
        "edited" not in actor.metadata,
        f"{actor.path} was edited, so the parameters that it stores are no longer its network's; "
        "start from the file that fit wrote",
    )
    return _stored(actor, "weights", GraphActor().load)


def predictor_weights(actor: actor_file.Actor) -> Tensors:
    """The same for its predictor; empty if it has none."""
    return _stored(actor, "predictor_weights", PredictorNetwork().load_state_dict)


def _stored(actor: actor_file.Actor, key: str, check: Callable[[Tensors], object]) -> Tensors:
    if key not in actor.metadata:
        return {}
    with reading(actor.path):
        arrays = stored_parameters(actor.metadata[key])
        check(weights := {name: torch.from_numpy(array) for name, array in arrays.items()})
    return weights


def _exported(
    network: torch.nn.Module, example: Tensors, outputs: Sequence[str], **how: Any
) -> onnx.ModelProto:
    with _quiet():
        program: Any = torch.onnx.export(
            network,
            (),
            input_names=list(example),
            output_names=outputs,
            opset_version=18,
            dynamo=True,
            external_data=False,
            verbose=False,
            **how,
        )
    _strip_traces((model := program.model_proto).graph)
    return model


def _predictor_metadata(weights: Tensors) -> dict[str, str]:
    network, random = PredictorNetwork().eval(), torch.Generator().manual_seed(0)
    network.load_state_dict(weights)

    def inputs(links: int) -> Tensors:
        spectra = torch.randn(links, GROUPS, SPECTRA, BINS, generator=random)
        return {"spectra": spectra, "facts": torch.rand(links, GROUPS, FACTS, generator=random)}

    example, link = inputs(3), torch.export.Dim("link")
    shapes = {name: {0: link} for name in example}
    model = _exported(network, example, ["correction"], kwargs=example, dynamic_shapes=shapes)
    for given in (inputs(1), inputs(5)):
        with torch.no_grad():
            _check_against_torch(model, given, [network(**given)], tolerance=1e-3)
    parts = {"predictor": model.SerializeToString(), "predictor_weights": pack(weights)}
    return {key: base64.b64encode(data).decode() for key, data in parts.items()}


def _graph_model(checkpoint: Checkpoint) -> tuple[onnx.ModelProto, dict[str, str]]:
    network = GraphActor().eval()
    network.load(checkpoint.group("best"))
    station, user = torch.export.Dim("station"), torch.export.Dim("user")
    example = _example_inputs(2, 6, 4)  # sizes of one would be taken as fixed
    shapes = {
        name: {0: station} | {axis: user for axis in (1, 2) if tensor.shape[axis] == 6}
        for name, tensor in example.items()
    }
    model = _exported(
        network, example, OUTPUTS, kwargs={"inputs": example}, dynamic_shapes={"inputs": shapes}
    )
    for size in _CHECKED_SIZES:
        inputs = _example_inputs(*size)
        with torch.no_grad():
            _check_against_torch(model, inputs, list(network(inputs)))
    # The exporter renames and folds parameters, so fine-tuning and the agent get their own copy.
    metadata = {"weights": base64.b64encode(pack(network.state_dict())).decode()}
    if (predictor := checkpoint.group("predictor")) and predictor["head.weight"].any():
        metadata |= _predictor_metadata(predictor)
    return model, metadata


def _ddpg_model(checkpoint: Checkpoint) -> tuple[onnx.ModelProto, dict[str, str]]:
    design = Design(**checkpoint.provenance["design"])
    settings = settings_for(checkpoint.provenance.get("recipe", "paper"))
    actors = actors_for(design).requires_grad_(False)
    actors.load_state_dict(
        checkpoint.group("target/actors" if settings.serves_mean else "online/actors", ".")
    )
    model, shape = ddpg_model(actors), (design.copies, 3, design.joined * design.state_size)
    states = torch.rand(shape, generator=torch.Generator().manual_seed(0)) / 30
    for copy, (state, action) in enumerate(zip(states, actors(states))):
        _check_against_torch(model, {"state": state, "station": torch.tensor([copy])}, [action])
    return model, {"design": json.dumps(checkpoint.provenance["design"])}


def _check_against_torch(
    model: onnx.ModelProto, inputs: Tensors, wanted: list[torch.Tensor], tolerance: float = 1e-6
) -> None:
    session = open_session(model.SerializeToString())
    outputs = session.run(None, {name: tensor.numpy() for name, tensor in inputs.items()})
    for output, expected in zip(outputs, wanted, strict=True):
        require(
            np.allclose(output, expected.numpy(), rtol=2e-3, atol=tolerance),
            "the exported actor is not finite or differs from the trained one; "
            "fit again with a lower --learning-rate, or upgrade torch and onnxruntime",
        )


def _example_inputs(subbands: int, users: int, antennas: int) -> Tensors:
    random = torch.Generator().manual_seed(users)
    h = torch.randn(subbands, users, antennas, dtype=torch.complex128, generator=random)
    h *= 10 ** (2 * torch.rand(users, 1, generator=random))
    served = min(users, 4)
    context = torch.rand(subbands, users, len(Context), generator=random)
    context[..., Context.SERVE] = (torch.arange(users) < served).float()
    context[..., Context.BEAMS], context[..., Context.ANTENNAS] = served, antennas
    inputs = actor_inputs(h, torch.rand(subbands, users, generator=random), context)
    return {name: tensor.contiguous() for name, tensor in inputs.items()}


def _strip_traces(graph: onnx.GraphProto) -> None:
    """The exporter notes stack traces, which hold the paths of the machine that it ran on."""
    for item in [graph, *graph.node, *graph.input, *graph.output, *graph.initializer]:
        item.ClearField("metadata_props")
        item.ClearField("doc_string")
    graph.ClearField("value_info")


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(logging.NOTSET)
