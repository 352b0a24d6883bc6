"""Add ONNX's QuantizeLinear and DequantizeLinear nodes, which a runtime fuses with the nodes between them."""

import numpy as np
from torch import Tensor

from .calibration import Range
from .graphs import Editor


def add_rounding(editor: Editor, name: str, source: str, levels: Range) -> str:
    """Round the value `source` to `uint8`, and return the name of the result, NAME/dequantized."""
    scale = editor.add_constant(f"{name}/scale", np.float32(levels.scale))
    zero_point = editor.add_constant(f"{name}/zero_point", np.uint8(levels.zero_point))
    quantized = editor.add_node("QuantizeLinear", [source, scale, zero_point], f"{name}/quantized")
    return editor.add_node("DequantizeLinear", [quantized, scale, zero_point], f"{name}/dequantized")


def add_integers(editor: Editor, name: str, integers: Tensor, scales: Tensor, axis: int = 0) -> str:
    """Add a constant with a scale for each index along one axis, and return its name."""
    inputs = [
        editor.add_constant(f"{name}/quantized", integers.contiguous()),
        editor.add_constant(f"{name}/scale", scales),
        editor.add_constant(f"{name}/zero_point", integers.new_zeros(len(scales))),
    ]
    return editor.add_node("DequantizeLinear", inputs, name, axis=axis)
