"""Turns torch modules into ONNX, and writes ONNX models as sealed actor files."""

import json
import logging
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch

from ddcbf_agent.actors import actor
from ddcbf_agent.actors.seal import sealed
from ddcbf_agent.support.errors import UserError, first_line, require
from ddcbf_agent.support.files import write_whole
from ddcbf_agent.support.limits import MAX_ACTOR_BYTES
from ddcbf_agent.support.onnx_runtime import open_session

Tensors = dict[str, torch.Tensor]


def exported(
    network: torch.nn.Module, example: Tensors, output: str, varying: Sequence[dict[int, Any]]
) -> onnx.ModelProto:
    """Returns the model. `varying` has, for each input, the axes that may have any length."""
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            program: Any = torch.onnx.export(
                network,
                tuple(example.values()),
                input_names=list(example),
                output_names=[output],
                dynamic_shapes=tuple(varying),
                opset_version=18,
                dynamo=True,
                external_data=False,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        raise UserError(
            f"torch cannot export the network as ONNX ({first_line(error.__cause__ or error)}); "
            "use real tensors, and no branch on their values or sizes"
        ) from None
    finally:
        logging.disable(logging.NOTSET)
    # The exporter notes stack traces, which hold the paths of the machine that it ran on.
    graph = (model := program.model_proto).graph
    for item in [graph, *graph.node, *graph.input, *graph.output, *graph.initializer]:
        item.ClearField("metadata_props")
        item.ClearField("doc_string")
    graph.ClearField("value_info")
    return model


def require_same(
    model: onnx.ModelProto, inputs: Tensors, wanted: torch.Tensor, tolerance: float = 1e-6
) -> None:
    """Raises `UserError` unless onnxruntime gives what torch did."""
    try:
        session = open_session(model.SerializeToString())
        (output,) = session.run(None, {name: tensor.numpy() for name, tensor in inputs.items()})
    except Exception as error:  # onnxruntime's errors share no narrower base class
        raise UserError(
            f"the exported network does not run ({first_line(error)}); it must take any sizes"
        ) from None
    require(
        np.allclose(output, wanted.detach().numpy(), rtol=2e-3, atol=tolerance),
        "the exported network is not finite, or differs from torch's; it must draw no random "
        "numbers, and a fit may need a lower --learning-rate",
    )


def write_actor(
    out: Path, model: onnx.ModelProto, provenance: dict[str, Any], metadata: dict[str, str]
) -> None:
    """docs/formats.md has the `metadata` of each of the provenance's methods."""
    usual = {"format": actor.FORMAT, "version": str(actor.VERSION), "sealed": "yes"}
    usual |= {"method": provenance["method"], "provenance": json.dumps(provenance)}
    onnx.helper.set_model_props(model, metadata | usual)
    content = sealed(model.SerializeToString())
    require(
        len(content) <= MAX_ACTOR_BYTES,
        f"the actor would exceed the limit of {MAX_ACTOR_BYTES:,} bytes; use a smaller network, "
        "or for DDPG --strategy shared",
    )
    write_whole(out, content)
