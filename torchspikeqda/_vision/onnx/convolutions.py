"""Quantize the convolutions of a backbone's ONNX graph, and the Add and MaxPool nodes between them.

1. `_find_region` finds the nodes that will run in int8, which this file calls the region.
2. `_calibrate` measures the activations that those nodes read and write, on some pictures.
3. `_choose_quantizations` chooses how each of those activations becomes `uint8`.
4. `_rewrite` copies the graph, with int8 weights and with QuantizeLinear and DequantizeLinear around the
   nodes of the region. onnxruntime fuses these into integer operators.

All the channels of an activation share one `Range`: 256 levels, of which each stands for
`scale * (level - zero_point)`. A weak channel would get few of them, so each channel is first divided by a
channel scale of its own. Inside the region that costs nothing, since those scales are folded into the weights
of the convolutions that write and read the channel. At the region's borders, a Div and a Mul apply and undo
them.

An `Editor` lists the graph's `nodes`, its `constants` and each tensor's `readers`, and builds the copy from
the nodes that are kept or added. Its `keep` copies a node, with other inputs if they are given. A Conv node's
inputs are the activation, the weights and any bias.

Axes: N pictures, C channels, H by W positions. A convolution has m output channels, and each reads p numbers.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from onnx import ModelProto, NodeProto
from torch import Tensor

from .calibration import ChannelStatistics, Range, activations_in, channel_scales_for
from .graphs import Editor, attributes_of
from .quantized_nodes import add_quantized_activation, add_quantized_constant
from .rounding import InputMoments, QuantizedWeights, round_to_nearest, round_with_feedback

_OPERATORS_THAT_MAKE_TOKENS = ("Transpose", "Reshape", "Shape")
# A patch is the p numbers that a convolution reads at one position. This many are drawn from each picture to
# estimate their covariance.
_PATCHES_PER_PICTURE = 64
_MAX_BIAS_LEVEL = 2**30  # A bias is added to the products in int32, and this leaves room for them.


class _Region(NamedTuple):
    """The part of the graph that runs in int8."""

    nodes: dict[str, NodeProto]  # by the name of each one's output
    results: list[str]  # the activations that these nodes write, after any ReLU
    inputs: list[str]  # the activations that its convolutions read from float nodes


class _Quantization(NamedTuple):
    """How one activation becomes `uint8`."""

    channel_scales: Tensor  # [C]
    range: Range  # after the division by the channel scales
    means: Tensor  # before that division, [C]


def with_int8_convolutions(model: ModelProto, pixels: np.ndarray) -> ModelProto:
    """Return the graph with its convolutions quantized, calibrated on `uint8` pixels [N, 3, H, W]."""
    editor = Editor(model)
    region = _find_region(editor)
    if not region.nodes:
        return model
    statistics, moments = _calibrate(model, editor, region, pixels)
    quantizations = _choose_quantizations(editor, region, statistics)
    return _rewrite(editor, region, quantizations, moments)


def _find_region(editor: Editor) -> _Region:
    """Take the convolutions, and each Add or MaxPool that reads nothing but results of the region."""
    region = _Region(nodes={}, results=[], inputs=[])
    for node in editor.nodes:
        is_convolution = _is_quantizable_convolution(editor, node)
        continues_region = node.op_type in ("Add", "MaxPool") and set(node.input) <= set(region.results)
        if not (is_convolution or continues_region):
            continue
        source = node.input[0]
        if source not in region.results and source not in region.inputs:
            region.inputs.append(source)
        region.nodes[node.output[0]] = node
        region.results.append(_result_of(editor, node))
    return region


def _is_quantizable_convolution(editor: Editor, node: NodeProto) -> bool:
    """Whether the node is a 2D convolution with constant weights, and does not just feed a transformer.

    A convolution whose output is only reshaped into tokens, such as a vision transformer's first layer, stays
    in float like the layers that follow it.
    """
    if node.op_type != "Conv" or not all(name in editor.constants for name in node.input[1:]):
        return False
    is_2d = len(editor.constants[node.input[1]].dims) == 4
    readers = editor.readers[node.output[0]]
    makes_tokens = all(reader.op_type in _OPERATORS_THAT_MAKE_TOKENS for reader in readers)
    return is_2d and not makes_tokens


def _result_of(editor: Editor, node: NodeProto) -> str:
    """Name the activation to quantize after a node: its output, or that of a ReLU that alone reads it.

    The range of a ReLU's output starts at zero, so quantizing to it clips negative values anyway, and the
    ReLU costs nothing. A MaxPool's output must keep the range of its input, so there a ReLU cannot be merged.
    """
    readers = editor.readers[node.output[0]]
    has_relu = node.op_type != "MaxPool" and [reader.op_type for reader in readers] == ["Relu"]
    return readers[0].output[0] if has_relu else node.output[0]


def _calibrate(
    model: ModelProto, editor: Editor, region: _Region, pixels: np.ndarray
) -> tuple[dict[str, ChannelStatistics], dict[str, InputMoments]]:
    """Return the statistics of the region's activations, and the moments of its convolutions' input patches.

    The statistics are each channel's extremes and mean. The moments are the patches' mean and covariance,
    keyed by the name of a convolution's output. They serve to round its weights with less error. A grouped
    convolution gets none, since its outputs read different patches, and is rounded to the nearest levels.
    """
    statistics = {name: ChannelStatistics() for name in (*region.inputs, *region.results)}
    weight_shapes = {  # each [m, C, kernel height, kernel width]
        output: editor.constants[node.input[1]].dims
        for output, node in region.nodes.items()
        if node.op_type == "Conv" and attributes_of(node).get("group", 1) == 1
    }
    moments = {output: InputMoments(width=math.prod(shape[1:])) for output, shape in weight_shapes.items()}
    generator = torch.Generator().manual_seed(0)
    for activations in activations_in(model, list(statistics), pixels):
        for name in statistics:
            statistics[name].update(activations[name].flatten(2))
        for output, shape in weight_shapes.items():
            node = region.nodes[output]
            moments[output].update(_draw_patches(activations[node.input[0]], node, shape[2:], generator))
    return statistics, moments


def _draw_patches(x: Tensor, node: NodeProto, kernel_size: list[int], generator: torch.Generator) -> Tensor:
    """Return the patches [n, p] that a convolution reads of x [N, C, H, W] at some random positions."""
    attributes = attributes_of(node)
    top, left, bottom, right = attributes.get("pads", (0, 0, 0, 0))
    strides = attributes.get("strides", (1, 1))
    dilations = attributes.get("dilations", (1, 1))
    windows = F.pad(x, (left, right, top, bottom))
    for axis, side, stride, dilation in zip((2, 3), kernel_size, strides, dilations, strict=True):
        windows = windows.unfold(axis, size=dilation * (side - 1) + 1, step=stride)[..., ::dilation]
    windows = windows.permute(0, 2, 3, 1, 4, 5)  # [N, output height, output width, C, *kernel_size]
    height, width = windows.shape[1:3]
    drawn = torch.randperm(height * width, generator=generator, device="cpu")[:_PATCHES_PER_PICTURE]
    patches = windows[:, drawn // width, drawn % width]
    return patches.flatten(2).flatten(0, 1)


def _choose_quantizations(
    editor: Editor, region: _Region, statistics: dict[str, ChannelStatistics]
) -> dict[str, _Quantization]:
    """Choose the channel scales and the range of each activation, by its name."""
    # An Add or a MaxPool has no weights to fold scales into, so its inputs and its result must share theirs.
    shares_scales_with = {name: {name} for name in statistics}
    for node in region.nodes.values():
        if node.op_type != "Conv":
            tied: set[str] = set()
            for name in (_result_of(editor, node), *node.input):
                tied |= shares_scales_with[name]
            shares_scales_with |= dict.fromkeys(tied, tied)

    quantizations = {}
    for name, measured in statistics.items():
        magnitudes = torch.stack([statistics[other].magnitudes() for other in shares_scales_with[name]])
        channel_scales = channel_scales_for(magnitudes.amax(0))
        quantizations[name] = _Quantization(
            channel_scales, measured.range_after(channel_scales), measured.means()
        )
    for output, node in region.nodes.items():
        if node.op_type == "MaxPool":  # It only picks among the levels of its input.
            quantizations[output] = quantizations[output]._replace(range=quantizations[node.input[0]].range)
    return quantizations


def _rewrite(
    editor: Editor, region: _Region, quantizations: dict[str, _Quantization], moments: dict[str, InputMoments]
) -> ModelProto:
    """Copy the nodes in order, and quantize each activation right after the node that writes it.

    The region's nodes read an activation as NAME/dequantized, which is divided by its channel scales. Other
    nodes read a result of the region as NAME/float, in which that division is undone.
    """
    for node in editor.nodes:
        output = node.output[0]
        if output not in region.nodes:
            editor.keep(node, [f"{name}/float" if name in region.results else name for name in node.input])
        elif node.op_type == "Conv":
            source = quantizations[node.input[0]]
            result = quantizations[_result_of(editor, node)]
            _add_convolution(editor, node, source, result, moments.get(output))
        else:
            editor.keep(node, [f"{name}/dequantized" for name in node.input])
        for name in node.output:
            if name in quantizations:
                _add_quantization(editor, region, name, quantizations[name])
    return editor.result()


def _add_convolution(
    editor: Editor,
    node: NodeProto,
    source: _Quantization,
    result: _Quantization,
    moments: InputMoments | None,
) -> None:
    """Add a convolution with int8 weights and an int32 bias, which reads `source` and writes `result`."""
    weights = torch.tensor(editor.array(node.input[1]), device="cpu")
    bias = torch.zeros(len(weights), device="cpu")
    if len(node.input) > 2:
        bias += torch.tensor(editor.array(node.input[2]), device="cpu")

    # The bias is stored as an integer, in units of the weights' scale times the input's. A tiny scale of the
    # weights would make that integer overflow int32, so each output's scale gets a lower bound.
    input_scale = source.range.scale
    min_scales = bias.abs() / (input_scale * _MAX_BIAS_LEVEL)
    quantized = _round_weights(weights, source, moments, min_scales)
    bias_levels = ((bias + quantized.bias_correction) / (quantized.scales * input_scale)).round()

    # With these scales, the convolution writes its result already divided by the result's channel scales.
    weight_scales = quantized.scales / result.channel_scales
    name = node.output[0]
    inputs = [
        f"{node.input[0]}/dequantized",
        add_quantized_constant(
            editor, f"{name}/weights", quantized.integers.view(weights.shape), weight_scales
        ),
        add_quantized_constant(editor, f"{name}/bias", bias_levels.int(), weight_scales * input_scale),
    ]
    editor.keep(node, inputs)


def _round_weights(
    weights: Tensor, source: _Quantization, moments: InputMoments | None, min_scales: Tensor
) -> QuantizedWeights:
    """Round a convolution's weights as a matrix [m, p], with the input's channel scales folded in.

    The result has the integers, a scale for each output, and a correction of the bias that cancels the mean
    error. Given `moments`, the later weights make up for the errors of the earlier ones, as in GPTQ.
    """
    outputs, channels_per_group, height, width = weights.shape

    def per_weight(per_channel: Tensor) -> Tensor:
        """Expand values [C] to [m, p], so that each weight gets the value of the channel that it reads."""
        per_group = per_channel.view(-1, channels_per_group).repeat_interleave(height * width, dim=1)
        return per_group.repeat_interleave(outputs // len(per_group), dim=0)

    input_scales = per_weight(source.channel_scales)
    if moments is None:  # a grouped convolution
        input_means = per_weight(source.means) / input_scales
        return round_to_nearest(weights.flatten(1) * input_scales, input_means, min_scales)
    # Without groups, all the outputs read the same inputs, so the rows of `input_scales` are equal.
    return round_with_feedback(weights.flatten(1), moments, input_scales[0], min_scales)


def _add_quantization(editor: Editor, region: _Region, name: str, quantization: _Quantization) -> None:
    """Add NAME/dequantized, and also NAME/float if this is a result that leaves the region."""
    channel_scales = editor.add_constant(f"{name}/channel_scales", quantization.channel_scales[:, None, None])
    scaled = name  # A result of the region is already divided by its channel scales.
    if name in region.inputs:
        scaled = editor.add_node("Div", [name, channel_scales], f"{name}/scaled")
    dequantized = add_quantized_activation(editor, name, scaled, quantization.range)
    has_float_reader = any(reader.output[0] not in region.nodes for reader in editor.readers[name])
    if name in region.results and has_float_reader:
        editor.add_node("Mul", [dequantized, channel_scales], f"{name}/float")
