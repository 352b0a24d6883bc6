"""Look up and change the nodes and the constants of an ONNX graph.

An ONNX graph is a list of nodes in the order in which they run. A node refers to the tensors that it reads
and writes by their names. The graph's constants, such as weights, are its `initializer`.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from onnx import GraphProto, ModelProto, NodeProto, helper, numpy_helper

# The names of the input and the output of the backbones' graph, which lies between the resizing and the head.
PIXELS = "pixels"
FEATURES = "features"


class Editor:
    """Builds a changed copy of a graph, and leaves the original as it is.

    The caller goes through `nodes` in order, calls `keep` or `add_node` for each node that the copy should
    have, and then calls `result`. The methods that add a tensor return its name.

    Attributes:
        nodes: The original's nodes.
        readers: For each tensor's name, the original's nodes that read it.
        constants: The original's constants and the added ones, by name.
    """

    def __init__(self, model: ModelProto) -> None:
        self.nodes = list(model.graph.node)
        self.readers: dict[str, list[NodeProto]] = defaultdict(list)
        for node in self.nodes:
            for name in node.input:
                self.readers[name].append(node)
        self.constants = {tensor.name: tensor for tensor in model.graph.initializer}
        self._model = model
        self._new_nodes: list[NodeProto] = []

    def array(self, name: str) -> np.ndarray:
        """Return the values of a constant."""
        return numpy_helper.to_array(self.constants[name])

    def add_constant(self, name: str, values: Any) -> str:
        self.constants[name] = numpy_helper.from_array(np.asarray(values), name)
        return name

    def add_node(self, op_type: str, inputs: Sequence[str], output: str, **attributes: Any) -> str:
        self._new_nodes.append(
            helper.make_node(op_type, inputs, [output], name=f"{output}/node", **attributes)
        )
        return output

    def keep(self, node: NodeProto, inputs: Sequence[str] | None = None) -> None:
        """Add a copy of one of the original's nodes. If `inputs` are given, the copy reads those instead."""
        copy = NodeProto()
        copy.CopyFrom(node)
        if inputs is not None:
            copy.input[:] = inputs
        self._new_nodes.append(copy)

    def result(self) -> ModelProto:
        """Return a graph of the kept and the added nodes, with only the constants that they read."""
        old = self._model
        model = ModelProto(ir_version=old.ir_version, opset_import=old.opset_import)
        model.graph.name = old.graph.name
        model.graph.input.extend(old.graph.input)
        model.graph.output.extend(old.graph.output)
        model.graph.node.extend(self._new_nodes)
        read = {name for node in self._new_nodes for name in node.input}
        model.graph.initializer.extend(tensor for name, tensor in self.constants.items() if name in read)
        return model


def attributes_of(node: NodeProto) -> dict[str, Any]:
    return {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}


def add_prefix(graph: GraphProto, prefix: str, kept: Collection[str]) -> None:
    """Prefix the names of all nodes and tensors but those `kept`, so that graphs can be joined."""

    def renamed(name: str) -> str:
        return prefix + name if name and name not in kept else name

    for values in (graph.input, graph.output, graph.initializer, graph.value_info):
        for value in values:
            value.name = renamed(value.name)
    for node in graph.node:
        node.name = prefix + node.name
        node.input[:] = [renamed(name) for name in node.input]
        node.output[:] = [renamed(name) for name in node.output]
        for attribute in node.attribute:
            if attribute.HasField("g"):  # a subgraph, such as a branch of an If
                add_prefix(attribute.g, prefix, kept)
