"""Builds the ONNX graph of a network's DDPG actors."""

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from ddcbf_trainer.ddpg.networks import Actors


def _matrix(name: str, columns: int) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", columns])


def _branch(actors: Actors, copy: int) -> onnx.GraphProto:
    """One station's actor, from `state` to `action_COPY`."""
    layers = [actors.first, *actors.middle, actors.last]
    nodes, constants, flowing = [], [], "state"
    for depth, layer in enumerate(layers):
        names = [f"{kind}_{copy}_{depth}" for kind in ("weight", "bias", "sum", "out")]
        for name, parameter in zip(names, layer.parameters()):
            constants.append(numpy_helper.from_array(parameter[copy].detach().numpy(), name))
        nodes.append(helper.make_node("Gemm", [flowing, *names[:2]], [names[2]]))
        flowing = names[3]
        nodes.append(
            helper.make_node("Sigmoid" if layer is actors.last else "Relu", [names[2]], [flowing])
        )
    output = _matrix(flowing, actors.last.weight.shape[-1])
    return helper.make_graph(nodes, f"station_{copy}", [], [output], constants)


def _choice(actors: Actors, copies: range) -> onnx.GraphProto:
    """A tree of If nodes on `station`, so that only that station's weights are read."""
    if len(copies) == 1:
        return _branch(actors, copies[0])
    half, tag = len(copies) // 2, f"{copies[0]}_{copies[-1]}"
    bound = numpy_helper.from_array(np.array([copies[half]], np.int64), f"bound_{tag}")
    nodes = [
        helper.make_node("Less", ["station", bound.name], [f"low_{tag}"]),
        helper.make_node(
            "If",
            [f"low_{tag}"],
            [f"action_{tag}"],
            then_branch=_choice(actors, copies[:half]),
            else_branch=_choice(actors, copies[half:]),
        ),
    ]
    output = _matrix(f"action_{tag}", actors.last.weight.shape[-1])
    return helper.make_graph(nodes, f"choice_{tag}", [], [output], [bound])


def ddpg_model(actors: Actors) -> onnx.ModelProto:
    """Inputs: `state` [batch, state] and `station` [1]. Output: `action` [batch, action]."""
    copies, state_size, _ = actors.first.weight.shape
    tree = _choice(actors, range(copies))
    graph = helper.make_graph(
        [*tree.node, helper.make_node("Identity", [tree.output[0].name], ["action"])],
        "ddpg",
        [
            _matrix("state", state_size),
            helper.make_tensor_value_info("station", TensorProto.INT64, [1]),
        ],
        [_matrix("action", actors.last.weight.shape[-1])],
        tree.initializer,
    )
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 18)], ir_version=10)
