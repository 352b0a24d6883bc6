"""Rewrite a float32 ONNX graph, without changing its results, so that users can convert it to float16.

This package does not convert graphs itself. Each rewrite avoids either an overflow in float16 or a fault of
the converter in onnxconverter-common. `capturing.py` applies them to every graph that it captures.
"""

import numpy as np
from onnx import GraphProto, NodeProto, TensorProto, helper, numpy_helper

from .graphs import attributes_of


def prepare_for_float16(graph: GraphProto) -> None:
    """Change the graph in place."""
    _scale_before_squaring(graph)
    _cast_like_the_constants(graph)
    _copy_outputs_that_are_read(graph)


def _scale_before_squaring(graph: GraphProto) -> None:
    """Turn x**2 * c into (x * c) * x, for a constant c.

    For an unusual picture, the square of the features' length could exceed float16's largest number, 65504,
    before c scales it down.
    """
    constants = {tensor.name: tensor for tensor in graph.initializer}
    base_of_square = {  # the name of x, by the name of x**2
        node.output[0]: node.input[0]
        for node in graph.node
        if node.op_type == "Pow"
        and node.input[1] in constants
        and numpy_helper.to_array(constants[node.input[1]]).tolist() == 2
    }
    nodes: list[NodeProto] = []
    for node in graph.node:
        if node.op_type == "Mul" and node.input[0] in base_of_square and node.input[1] in constants:
            square, factor = node.input
            base = base_of_square[square]
            scaled = f"{node.output[0]}/scaled"
            nodes.append(helper.make_node("Mul", [base, factor], [scaled], name=f"{scaled}/node"))
            node.input[:] = [scaled, base]
        nodes.append(node)

    used = {name for node in nodes for name in node.input} | {output.name for output in graph.output}
    unused_squares = base_of_square.keys() - used
    # A second graph holds copies of the nodes while the list that they come from is cleared.
    rewritten = GraphProto(node=[node for node in nodes if node.output[0] not in unused_squares])
    del graph.node[:]
    graph.node.extend(rewritten.node)


def _cast_like_the_constants(graph: GraphProto) -> None:
    """Replace each Cast to float32 with a CastLike, which takes its type from a float constant.

    The converter turns constants into float16, but leaves the type that a Cast names.
    """
    casts = [
        node
        for node in graph.node
        if node.op_type == "Cast" and attributes_of(node)["to"] == TensorProto.FLOAT
    ]
    if casts:
        graph.initializer.append(numpy_helper.from_array(np.zeros((), np.float32), "float_type"))
    for node in casts:
        node.op_type = "CastLike"
        node.input.append("float_type")
        del node.attribute[:]


def _copy_outputs_that_are_read(graph: GraphProto) -> None:
    """Where a node reads one of the graph's outputs, rename that tensor, and make the output a copy of it.

    The converter gives a wrong type to an output that a node reads too.
    """
    read = {name for node in graph.node for name in node.input}
    inner_names = {output.name: f"{output.name}/inner" for output in graph.output if output.name in read}
    for node in graph.node:
        node.input[:] = [inner_names.get(name, name) for name in node.input]
        node.output[:] = [inner_names.get(name, name) for name in node.output]
    for output in graph.output:
        if output.name in inner_names:
            source = inner_names[output.name]
            graph.value_info.add(name=source, type=output.type)
            graph.node.append(helper.make_node("Identity", [source], [output.name], name=f"{source}/copy"))
