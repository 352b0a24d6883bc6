"""Quantize the linear layers of a graph, which do most of a transformer's work. All else stays in float.

Each input has a fixed range. One that was taken from each batch would make a picture's result depend on the
other pictures in it.
"""

import numpy as np
import torch
from onnx import ModelProto, NodeProto
from torch import Tensor

from .calibration import ChannelStatistics, channel_scales_for, values_in
from .graphs import Editor
from .quantized_nodes import add_integers, add_rounding
from .rounding import Moments, rounded

_TOKENS_PER_PICTURE = 128


def with_int8_linear_layers(model: ModelProto, pixels: np.ndarray) -> ModelProto:
    """A copy of a features' graph, calibrated on `uint8` pixels [N, 3, H, W]."""
    editor = Editor(model)
    layers = {node.output[0]: node for node in editor.nodes if _is_linear_layer(editor, node)}
    if not layers:
        return model
    widths = {node.input[0]: editor.constants[node.input[1]].dims[0] for node in layers.values()}
    statistics, moments = _measured(model, widths, pixels)
    channel_scales = {name: channel_scales_for(own.magnitudes()) for name, own in statistics.items()}
    corrections: dict[str, Tensor] = {}  # by the outputs of the products whose bias is still to come
    for node in editor.nodes:
        if node.output[0] in layers:
            source = node.input[0]
            weights = torch.tensor(editor.array(node.input[1]).T, device="cpu")
            found = rounded(weights, moments[source], channel_scales[source], weights.new_zeros(()))
            integers = add_integers(
                editor, f"{node.output[0]}/weights", found.integers.T, found.scales, axis=1
            )
            editor.keep(node, [f"{source}/dequantized", integers])
            corrections[node.output[0]] = found.correction
        elif node.op_type == "Add" and node.input[0] in corrections and node.input[1] in editor.constants:
            bias = editor.array(node.input[1]) + corrections[node.input[0]].numpy()
            editor.keep(node, [node.input[0], editor.add_constant(f"{node.output[0]}/bias", bias)])
        else:
            editor.keep(node)
        for name in node.output:
            if name in widths:
                factors = editor.add_constant(f"{name}/factors", 1 / channel_scales[name])
                scaled = editor.add_node("Mul", [name, factors], f"{name}/scaled")
                add_rounding(editor, name, scaled, statistics[name].range_after(channel_scales[name]))
    return editor.result()


def _is_linear_layer(editor: Editor, node: NodeProto) -> bool:
    """The resizing of a view is a product with a constant too. It is known by the rounding that follows."""
    if node.op_type != "MatMul" or node.input[0] in editor.constants or node.input[1] not in editor.constants:
        return False
    later = [second for first in editor.readers[node.output[0]] for second in editor.readers[first.output[0]]]
    is_resizing = any(one.op_type == "Floor" for one in later)
    return len(editor.constants[node.input[1]].dims) == 2 and not is_resizing


def _measured(
    model: ModelProto, widths: dict[str, int], pixels: np.ndarray
) -> tuple[dict[str, ChannelStatistics], dict[str, Moments]]:
    statistics = {name: ChannelStatistics() for name in widths}
    moments = {name: Moments(width) for name, width in widths.items()}
    generator = torch.Generator().manual_seed(0)
    for values in values_in(model, list(widths), pixels):
        for name, width in widths.items():
            tokens = values[name].reshape(len(values[name]), -1, width)
            statistics[name].update(tokens.transpose(1, 2))
            places = torch.randperm(tokens.shape[1], generator=generator, device="cpu")[:_TOKENS_PER_PICTURE]
            moments[name].update(tokens[:, places].flatten(0, 1))
    return statistics, moments
