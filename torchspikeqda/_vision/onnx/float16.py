"""Rewrite a float32 graph, without changing its results, so that users can convert it to float16."""

import numpy as np
from onnx import GraphProto, NodeProto, TensorProto, helper, numpy_helper

from .graphs import attributes_of


def prepare_for_float16(graph: GraphProto) -> None:
    _scale_before_squaring(graph)
    _cast_like_the_constants(graph)
    _copy_outputs_that_are_read(graph)


def _scale_before_squaring(graph: GraphProto) -> None:
    """Turn x**2 * c into x * c * x. An unusual picture's squared length overflows before it is scaled."""
    constants = {tensor.name: tensor for tensor in graph.initializer}
    roots = {
        node.output[0]: node.input[0]
        for node in graph.node
        if node.op_type == "Pow"
        and node.input[1] in constants
        and numpy_helper.to_array(constants[node.input[1]]).tolist() == 2
    }
    nodes: list[NodeProto] = []
    for node in graph.node:
        if node.op_type == "Mul" and node.input[0] in roots and node.input[1] in constants:
            root = roots[node.input[0]]
            scaled = f"{node.output[0]}/scaled"
            nodes.append(helper.make_node("Mul", [root, node.input[1]], [scaled], name=f"{scaled}/node"))
            node.input[:] = [scaled, root]
        nodes.append(node)
    read = {name for node in nodes for name in node.input} | {output.name for output in graph.output}
    unused = roots.keys() - read
    rewritten = GraphProto(node=[node for node in nodes if node.output[0] not in unused])
    del graph.node[:]
    graph.node.extend(rewritten.node)


def _cast_like_the_constants(graph: GraphProto) -> None:
    """onnxconverter-common converts constants to float16, but leaves the type that a Cast names."""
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
    """onnxconverter-common gives a wrong type to an output that a node reads too."""
    read = {name for node in graph.node for name in node.input}
    inner = {output.name: f"{output.name}/inner" for output in graph.output if output.name in read}
    for node in graph.node:
        node.input[:] = [inner.get(name, name) for name in node.input]
        node.output[:] = [inner.get(name, name) for name in node.output]
    for output in graph.output:
        if output.name in inner:
            source = inner[output.name]
            graph.value_info.add(name=source, type=output.type)
            graph.node.append(helper.make_node("Identity", [source], [output.name], name=f"{source}/copy"))
