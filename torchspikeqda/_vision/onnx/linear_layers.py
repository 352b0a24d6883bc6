"""Quantize the linear layers of a backbone's ONNX graph, which do most of a transformer's work.

In the graph, a linear layer is a MatMul of an activation [..., p] with constant weights [p, m], and then
perhaps an Add of the bias. It is rewritten as

    activation  ->  divide each channel by its scale  ->  uint8  ->  MatMul with int8 weights  ->  Add

All the channels share one range of 256 levels, and the division keeps a weak channel from getting too few of
them. The weights are multiplied by the same channel scales, so the product keeps its meaning. All other nodes
stay in float. Each activation gets a fixed range from the calibration pictures. A range that was taken from
each batch would make a picture's result depend on the other pictures in the batch.

An `Editor` lists the graph's `nodes`, its `constants` and each tensor's `readers`, and builds a copy from the
nodes that are kept or added.
"""

from typing import NamedTuple

import numpy as np
import torch
from onnx import ModelProto, NodeProto
from torch import Tensor

from .calibration import ChannelStatistics, Range, activations_in, channel_scales_for
from .graphs import Editor
from .quantized_nodes import add_quantized_activation, add_quantized_constant
from .rounding import InputMoments, round_with_feedback

_TOKENS_PER_PICTURE = 128  # This many are drawn to estimate the covariance of a layer's inputs.


class _LayerInput(NamedTuple):
    """The calibration of an activation with p channels that one or more linear layers read."""

    channel_scales: Tensor  # [p]
    range: Range  # after the division by the channel scales
    moments: InputMoments  # the channels' mean and covariance, before that division


def with_int8_linear_layers(model: ModelProto, pixels: np.ndarray) -> ModelProto:
    """Return the graph with its linear layers quantized, calibrated on `uint8` pixels [N, 3, H, W]."""
    editor = Editor(model)
    layers = {node.output[0]: node for node in editor.nodes if _is_linear_layer(editor, node)}
    if not layers:
        return model
    input_widths = {node.input[0]: editor.constants[node.input[1]].dims[0] for node in layers.values()}
    layer_inputs = _calibrate(model, input_widths, pixels)

    bias_corrections: dict[str, Tensor] = {}  # by the name of each MatMul's output
    for node in editor.nodes:
        output = node.output[0]
        if output in layers:
            bias_corrections[output] = _add_matmul(editor, node, layer_inputs[node.input[0]])
        elif (
            node.op_type == "Add" and node.input[0] in bias_corrections and node.input[1] in editor.constants
        ):
            _add_bias(editor, node, bias_corrections[node.input[0]])
        else:
            editor.keep(node)
        for name in node.output:
            if name in layer_inputs:
                _add_input_quantization(editor, name, layer_inputs[name])
    return editor.result()


def _is_linear_layer(editor: Editor, node: NodeProto) -> bool:
    if node.op_type != "MatMul":
        return False
    activation, weights = node.input
    if activation in editor.constants or weights not in editor.constants:
        return False
    # Resizing a picture is also a product with a constant. It is followed by rounding, as Add and then Floor.
    two_nodes_later = [
        second for first in editor.readers[node.output[0]] for second in editor.readers[first.output[0]]
    ]
    is_resizing = any(later.op_type == "Floor" for later in two_nodes_later)
    return len(editor.constants[weights].dims) == 2 and not is_resizing


def _calibrate(model: ModelProto, widths: dict[str, int], pixels: np.ndarray) -> dict[str, _LayerInput]:
    """Measure the layers' inputs on the pixels. `widths` gives each one's number of channels, by its name."""
    statistics = {name: ChannelStatistics() for name in widths}
    moments = {name: InputMoments(width) for name, width in widths.items()}
    generator = torch.Generator().manual_seed(0)
    for activations in activations_in(model, list(widths), pixels):
        for name, width in widths.items():
            tokens = activations[name].reshape(len(activations[name]), -1, width)  # [N, tokens, p]
            statistics[name].update(tokens.transpose(1, 2))
            drawn = torch.randperm(tokens.shape[1], generator=generator, device="cpu")[:_TOKENS_PER_PICTURE]
            moments[name].update(tokens[:, drawn].flatten(0, 1))

    layer_inputs = {}
    for name in widths:
        channel_scales = channel_scales_for(statistics[name].magnitudes())
        layer_inputs[name] = _LayerInput(
            channel_scales, statistics[name].range_after(channel_scales), moments[name]
        )
    return layer_inputs


def _add_matmul(editor: Editor, node: NodeProto, layer_input: _LayerInput) -> Tensor:
    """Add a MatMul with int8 weights. Return the correction [m] of its bias that cancels the mean error.

    The correction is applied only if an Add of a bias follows.
    """
    input_name, weights_name = node.input
    weights = torch.tensor(editor.array(weights_name).T, device="cpu")  # [m, p]
    # This rounds as GPTQ does. The bias stays in float, so it puts no lower bound on the weights' scales.
    quantized = round_with_feedback(
        weights, layer_input.moments, layer_input.channel_scales, min_scales=weights.new_zeros(())
    )
    int8_weights = add_quantized_constant(
        editor, f"{node.output[0]}/weights", quantized.integers.T, quantized.scales, axis=1
    )
    editor.keep(node, inputs=[f"{input_name}/dequantized", int8_weights])
    return quantized.bias_correction


def _add_bias(editor: Editor, node: NodeProto, correction: Tensor) -> None:
    product_name, bias_name = node.input
    corrected = editor.add_constant(f"{node.output[0]}/bias", editor.array(bias_name) + correction.numpy())
    editor.keep(node, inputs=[product_name, corrected])


def _add_input_quantization(editor: Editor, name: str, layer_input: _LayerInput) -> None:
    """Add NAME/dequantized, which the quantized layers read in place of the activation NAME."""
    factors = editor.add_constant(f"{name}/factors", 1 / layer_input.channel_scales)
    scaled = editor.add_node("Mul", [name, factors], f"{name}/scaled")
    add_quantized_activation(editor, name, scaled, layer_input.range)
