"""Builds the ONNX graph of a network's DDPG actors."""

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from ddcbf_trainer.ddpg.networks import Actors
from ddcbf_trainer.ddpg.user_networks import INPUT_SCALE, POWER_LOGIT, UserActors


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


def _perceptron_graph(actors: Actors) -> onnx.GraphProto:
    copies, state_size, _ = actors.first.weight.shape
    tree = _choice(actors, range(copies))
    return helper.make_graph(
        [*tree.node, helper.make_node("Identity", [tree.output[0].name], ["action"])],
        "ddpg",
        [
            _matrix("state", state_size),
            helper.make_tensor_value_info("station", TensorProto.INT64, [1]),
        ],
        [_matrix("action", actors.last.weight.shape[-1])],
        tree.initializer,
    )


def _user_graph(actors: UserActors) -> onnx.GraphProto:
    """`UserActors.forward`. Tensors are [batch, joined station, user, feature]."""
    design = actors.design

    def layer(name: str, source: str) -> str:
        return f"""
            {name}_w = Gather({name}_weight, copy)
            {name}_b = Gather({name}_bias, copy)
            {name}_product = MatMul({source}, {name}_w)
            {name} = Add({name}_product, {name}_b)"""

    widened = """
        usual = ReduceMean(table, stations)
        shape = Shape(table)
        spread = Expand(usual, shape)
        inputs = Concat<axis=-1>(table, spread)"""
    graph = onnx.parser.parse_graph(f"""
        ddpg (float[batch, {design.joined * design.state_size}] state, int64[1] station)
            => (float[batch, {design.joined * design.action_size}] action) {{
        copy = Min(station, last_copy)
        columns = Reshape(state, table_shape)
        table = Transpose<perm=[0, 1, 3, 2]>(columns)
        own = Gather<axis=3>(table, zero)
        {widened if design.joined > 1 else "inputs = Identity(table)"}
        scaled = Mul(inputs, input_scale)
        {layer("first", "scaled")}
        hidden = Relu(first)
        own_hidden = Mul(hidden, own)
        own_part = ReduceMean(own_hidden, users)
        own_mean = Mul(own_part, station_count)
        all_mean = ReduceMean(hidden, users)
        both = Concat<axis=-1>(own_mean, all_mean)
        {layer("means", "both")}
        {layer("middle", "hidden")}
        mixed = Add(middle, means)
        deep = Relu(mixed)
        {layer("last", "deep")}
        masked = Mul(last, own)
        by_cell = Reshape(masked, cell_shape)
        served = ReduceSum<keepdims=0>(by_cell, users)
        cell = ReduceMean(served, users)
        share = Gather<axis=3>(served, zero)
        total_move = Gather<axis=3>(cell, one)
        total = Add(total_move, power_logit)
        leakage = Gather<axis=3>(last, two)
        noise = Gather<axis=3>(cell, three)
        logits = Concat<axis=2>(share, total{"" if design.power_only else ", leakage, noise"})
        flat = Flatten(logits)
        action = Sigmoid(flat)
    }}""")
    whole = {
        "last_copy": [design.copies - 1],
        "table_shape": [0, design.joined, actors.features, -1],
        "cell_shape": [0, design.joined, design.stations, design.users, -1],
        "stations": [1],
        "users": [2],
    } | {name: [value] for value, name in enumerate(["zero", "one", "two", "three"])}
    real = {
        "input_scale": INPUT_SCALE,
        "power_logit": POWER_LOGIT,
        "station_count": design.stations,
    }
    constants = {name: np.array(value, np.int64) for name, value in whole.items()}
    constants |= {name: np.array(value, np.float32) for name, value in real.items()}
    constants |= {name.replace(".", "_"): x.numpy() for name, x in actors.state_dict().items()}
    used = {name for node in graph.node for name in node.input}  # onnxruntime warns of the others
    graph.initializer.extend(
        numpy_helper.from_array(value, name) for name, value in constants.items() if name in used
    )
    return graph


def ddpg_model(actors: Actors | UserActors) -> onnx.ModelProto:
    """Inputs: `state` [batch, state] and `station` [1]. Output: `action` [batch, action]."""
    graph = _user_graph(actors) if isinstance(actors, UserActors) else _perceptron_graph(actors)
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 18)], ir_version=10)
