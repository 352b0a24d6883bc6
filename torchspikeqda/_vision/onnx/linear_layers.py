"""Quantize the linear layers of a graph, which do most of a transformer's work. All else stays in float.

Each input has a fixed range. One that was taken from each batch would make a picture's result depend on the
other pictures in it.
"""

import numpy as np
import torch
from onnx import ModelProto, NodeProto, TensorProto

from .calibration import ChannelStatistics, channel_scales_for, values_in
from .graphs import Editor
from .rounding import Moments, rounded

_TOKENS_PER_PICTURE = 128
MODE = "static"


def with_int8_linear_layers(model: ModelProto, pixels: np.ndarray) -> ModelProto:
    """A copy of a features' graph, calibrated on `uint8` pixels [N, 3, H, W]."""
    editor = Editor(model)
    layers = {node.output[0]: node for node in editor.nodes if _is_linear_layer(editor, node)}
    if not layers:
        return model
    widths = {node.input[0]: editor.constants[node.input[1]].dims[0] for node in layers.values()}
    statistics, moments = _measured(model, widths, pixels)
    quantized = set()
    for node in editor.nodes:
        if node.output[0] not in layers:
            editor.keep(node)
            continue
        source = node.input[0]
        channel_scales = channel_scales_for(statistics[source].magnitudes())
        levels = statistics[source].range_after(channel_scales)
        if source not in quantized:
            quantized.add(source)
            factors = editor.add_constant(f"{source}/factors", 1 / channel_scales)
            scaled = editor.add_node("Mul", [source, factors], f"{source}/scaled")
            if MODE == "static":
                editor.add_node(
                    "QuantizeLinear", [scaled, *levels.add_to(editor, source)], f"{source}/quantized"
                )
            elif MODE == "token":
                a = editor.add_node("Abs", [scaled], f"{source}/abs")
                a = editor.add_node(
                    "ReduceMax", [a, editor.add_constant("last", np.array([-1]))], f"{source}/max"
                )
                b = editor.add_node("Div", [scaled, a], f"{source}/unit")
                editor.add_node(
                    "QuantizeLinear",
                    [b, *levels._replace(scale=1 / 127, zero_point=128).add_to(editor, source)],
                    f"{source}/quantized",
                )
            else:
                from onnx import helper

                editor.keep(
                    helper.make_node(
                        "DynamicQuantizeLinear",
                        [scaled],
                        [f"{source}/quantized", f"{source}/scale", f"{source}/zero_point"],
                    )
                )
        name = node.output[0]
        weights = torch.tensor(editor.array(node.input[1]).T, device="cpu")
        found = rounded(weights, moments[source], channel_scales, weights.new_zeros(()))
        integers = editor.add_constant(f"{name}/weights", found.integers.T.contiguous())
        sums = editor.add_node(
            "MatMulInteger", [f"{source}/quantized", integers, f"{source}/zero_point"], f"{name}/sums"
        )
        floats = editor.add_node("Cast", [sums], f"{name}/float", to=TensorProto.FLOAT)
        scales = editor.add_node(
            "Mul",
            [f"{source}/scale", editor.add_constant(f"{name}/weight_scales", found.scales)],
            f"{name}/scales",
        )
        product = editor.add_node("Mul", [floats, scales], f"{name}/product")
        if MODE == "token":
            product = editor.add_node("Mul", [product, f"{source}/max"], f"{name}/product2")
        editor.add_node("Add", [product, editor.add_constant(f"{name}/correction", found.correction)], name)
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
