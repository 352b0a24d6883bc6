"""Look up and change the nodes and the constants of an ONNX graph."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from onnx import GraphProto, ModelProto, NodeProto, helper, numpy_helper

# The input and the output of the part between the resizing and the head.
PIXELS = "pixels"
FEATURES = "features"


class Editor:
    """Reads one graph, and collects the nodes and the constants of a changed copy."""

    def __init__(self, model: ModelProto) -> None:
        self.nodes = list(model.graph.node)
        self.readers: dict[str, list[NodeProto]] = defaultdict(list)  # by the value that they read
        for node in self.nodes:
            for name in node.input:
                self.readers[name].append(node)
        self.constants = {tensor.name: tensor for tensor in model.graph.initializer}
        self._model = model
        self._new_nodes: list[NodeProto] = []

    def array(self, name: str) -> np.ndarray:
        return numpy_helper.to_array(self.constants[name])

    def add_constant(self, name: str, values: Any) -> str:
        self.constants[name] = numpy_helper.from_array(np.asarray(values), name)
        return name

    def add_node(self, kind: str, inputs: Sequence[str], output: str, **attributes: Any) -> str:
        self._new_nodes.append(helper.make_node(kind, inputs, [output], name=f"{output}/node", **attributes))
        return output

    def keep(self, node: NodeProto, inputs: Sequence[str] | None = None) -> None:
        """Add a copy of a node, which may read other inputs."""
        copy = NodeProto()
        copy.CopyFrom(node)
        if inputs is not None:
            copy.input[:] = inputs
        self._new_nodes.append(copy)

    def result(self) -> ModelProto:
        """The added nodes, with the constants that they read."""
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
    """Rename the nodes, and all the values but the `kept`, so that the graph can be joined with another."""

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
            if attribute.HasField("g"):
                add_prefix(attribute.g, prefix, kept)
