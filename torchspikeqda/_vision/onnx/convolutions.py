"""Quantize the convolutions of a graph, and the sums and the max pooling between them.

Their values pass through QuantizeLinear and DequantizeLinear with fixed ranges, which onnxruntime fuses with
them into integer operators. Such a range holds for a whole tensor. So each channel is first divided by a
scale of its own, which is folded into the weights of the convolutions that write and read it.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from onnx import ModelProto, NodeProto
from torch import Tensor

from .calibration import ChannelStatistics, Range, channel_scales_for, values_in
from .graphs import Editor, attributes_of
from .quantized_nodes import add_integers, add_rounding
from .rounding import Moments, Rounded, rounded, rounded_to_nearest

_TO_TOKENS = ("Transpose", "Reshape", "Shape")
_PATCHES_PER_PICTURE = 64
_LARGEST_BIAS = 2**30  # in int32, which leaves room for the products


class _Plan(NamedTuple):
    nodes: dict[str, NodeProto]  # that run in int8, by their outputs
    results: list[str]  # their outputs, after any ReLU
    inputs: list[str]  # the float values that convolutions read


class _Value(NamedTuple):
    """How one tensor is quantized."""

    channel_scales: Tensor  # [C]
    range: Range
    means: Tensor  # [C], before scaling


def with_int8_convolutions(model: ModelProto, pixels: np.ndarray) -> ModelProto:
    """A copy of a features' graph, calibrated on `uint8` pixels [N, 3, H, W]."""
    editor = Editor(model)
    plan = _plan_of(editor)
    if not plan.nodes:
        return model
    statistics, moments = _measured(model, editor, plan, pixels)
    values = _values_of(editor, plan, statistics)
    for node in editor.nodes:
        output = node.output[0]
        if output not in plan.nodes:
            editor.keep(node, [f"{name}/float" if name in plan.results else name for name in node.input])
        elif node.op_type == "Conv":
            source = values[node.input[0]]
            result = values[_result_of(editor, node)]
            _add_convolution(editor, node, source, result, moments.get(output))
        else:
            editor.keep(node, [f"{name}/dequantized" for name in node.input])
        for name in node.output:
            if name in values:
                _add_quantization(editor, plan, name, values[name])
    return editor.result()


def _plan_of(editor: Editor) -> _Plan:
    plan = _Plan(nodes={}, results=[], inputs=[])
    for node in editor.nodes:
        if _is_quantizable_convolution(editor, node):
            if node.input[0] not in (*plan.results, *plan.inputs):
                plan.inputs.append(node.input[0])
        elif node.op_type not in ("Add", "MaxPool") or not set(node.input) <= set(plan.results):
            continue
        plan.nodes[node.output[0]] = node
        plan.results.append(_result_of(editor, node))
    return plan


def _is_quantizable_convolution(editor: Editor, node: NodeProto) -> bool:
    """One whose output only becomes tokens stays in float, like the layers that follow it."""
    if node.op_type != "Conv" or not all(name in editor.constants for name in node.input[1:]):
        return False
    makes_tokens = all(reader.op_type in _TO_TOKENS for reader in editor.readers[node.output[0]])
    return len(editor.constants[node.input[1]].dims) == 4 and not makes_tokens


def _result_of(editor: Editor, node: NodeProto) -> str:
    """A ReLU costs nothing, because a range that starts at zero does its work."""
    readers = editor.readers[node.output[0]]
    has_relu = node.op_type != "MaxPool" and [reader.op_type for reader in readers] == ["Relu"]
    return readers[0].output[0] if has_relu else node.output[0]


def _measured(
    model: ModelProto, editor: Editor, plan: _Plan, pixels: np.ndarray
) -> tuple[dict[str, ChannelStatistics], dict[str, Moments]]:
    """The statistics of the values, and the moments of each ungrouped convolution's patches by its output."""
    statistics = {name: ChannelStatistics() for name in (*plan.inputs, *plan.results)}
    shapes = {
        output: editor.constants[node.input[1]].dims
        for output, node in plan.nodes.items()
        if node.op_type == "Conv" and attributes_of(node).get("group", 1) == 1
    }
    moments = {output: Moments(width=math.prod(shape[1:])) for output, shape in shapes.items()}
    generator = torch.Generator().manual_seed(0)
    for values in values_in(model, list(statistics), pixels):
        for name, own in statistics.items():
            own.update(values[name].flatten(2))
        for output, shape in shapes.items():
            node = plan.nodes[output]
            moments[output].update(_some_patches(values[node.input[0]], node, shape[2:], generator))
    return statistics, moments


def _some_patches(x: Tensor, node: NodeProto, kernel: list[int], generator: torch.Generator) -> Tensor:
    """What a convolution reads of x [N, C, H, W] at some of its positions, [n, C * kernel's area]."""
    attributes = attributes_of(node)
    top, left, bottom, right = attributes.get("pads", (0, 0, 0, 0))
    strides = attributes.get("strides", (1, 1))
    dilations = attributes.get("dilations", (1, 1))
    windows = F.pad(x, (left, right, top, bottom))
    for axis, side, stride, dilation in zip((2, 3), kernel, strides, dilations, strict=True):
        windows = windows.unfold(axis, size=dilation * (side - 1) + 1, step=stride)[..., ::dilation]
    _, _, height, width, _, _ = windows.shape
    places = torch.randperm(height * width, generator=generator, device="cpu")[:_PATCHES_PER_PICTURE]
    return windows.permute(0, 2, 3, 1, 4, 5)[:, places // width, places % width].flatten(2).flatten(0, 1)


def _values_of(editor: Editor, plan: _Plan, statistics: dict[str, ChannelStatistics]) -> dict[str, _Value]:
    """The inputs and the result of a sum or a pooling share their channel scales."""
    groups = {name: {name} for name in statistics}
    for node in plan.nodes.values():
        if node.op_type != "Conv":
            group = groups[_result_of(editor, node)].union(*(groups[name] for name in node.input))
            groups |= dict.fromkeys(group, group)
    values = {}
    for name, own in statistics.items():
        magnitudes = torch.stack([statistics[other].magnitudes() for other in groups[name]])
        channel_scales = channel_scales_for(magnitudes.amax(0))
        values[name] = _Value(channel_scales, own.range_after(channel_scales), own.means())
    for output, node in plan.nodes.items():
        if node.op_type == "MaxPool":  # It only picks among the levels of its input.
            values[output] = values[output]._replace(range=values[node.input[0]].range)
    return values


def _add_convolution(
    editor: Editor, node: NodeProto, source: _Value, result: _Value, moments: Moments | None
) -> None:
    name = node.output[0]
    weights = torch.tensor(editor.array(node.input[1]), device="cpu")
    bias = torch.zeros(len(weights), device="cpu")
    if len(node.input) > 2:
        bias += torch.tensor(editor.array(node.input[2]), device="cpu")
    smallest_scales = bias.abs() / (source.range.scale * _LARGEST_BIAS)
    found = _rounded_kernel(weights, source, moments, smallest_scales)

    bias_levels = ((bias + found.correction) / (found.scales * source.range.scale)).round()
    scales = found.scales / result.channel_scales
    inputs = [
        f"{node.input[0]}/dequantized",
        add_integers(editor, f"{name}/weights", found.integers.view(weights.shape), scales),
        add_integers(editor, f"{name}/bias", bias_levels.int(), scales * source.range.scale),
    ]
    editor.keep(node, inputs)


def _rounded_kernel(
    weights: Tensor, source: _Value, moments: Moments | None, smallest_scales: Tensor
) -> Rounded:
    outputs, channels, height, width = weights.shape

    def per_weight(per_channel: Tensor) -> Tensor:
        per_group = per_channel.view(-1, channels).repeat_interleave(height * width, dim=1)
        return per_group.repeat_interleave(outputs // len(per_group), dim=0)

    input_scales = per_weight(source.channel_scales)
    if moments is None:
        means = per_weight(source.means) / input_scales
        return rounded_to_nearest(weights.flatten(1) * input_scales, means, smallest_scales)
    return rounded(weights.flatten(1), moments, input_scales[0], smallest_scales)


def _add_quantization(editor: Editor, plan: _Plan, name: str, value: _Value) -> None:
    """Add NAME/dequantized for the nodes in int8, and NAME/float if other nodes read a result."""
    channel_scales = editor.add_constant(f"{name}/channel_scales", value.channel_scales[:, None, None])
    scaled = name
    if name in plan.inputs:
        scaled = editor.add_node("Div", [name, channel_scales], f"{name}/scaled")
    dequantized = add_rounding(editor, name, scaled, value.range)
    if name in plan.results and any(reader.output[0] not in plan.nodes for reader in editor.readers[name]):
        editor.add_node("Mul", [dequantized, channel_scales], f"{name}/float")
