"""Add the QuantizeLinear and DequantizeLinear nodes by which an ONNX graph marks a layer as quantized.

The layer's own node stays a float operator. A runtime sees that its inputs come from DequantizeLinear, and
fuses the nodes into one integer operator.
"""

import numpy as np
from torch import Tensor

from .calibration import Range
from .graphs import Editor


def add_quantized_activation(editor: Editor, name: str, source: str, levels: Range) -> str:
    """Add nodes that round the tensor `source` to `uint8` and back. Return their output, NAME/dequantized."""
    scale = editor.add_constant(f"{name}/scale", np.float32(levels.scale))
    zero_point = editor.add_constant(f"{name}/zero_point", np.uint8(levels.zero_point))
    quantized = editor.add_node("QuantizeLinear", [source, scale, zero_point], f"{name}/quantized")
    return editor.add_node("DequantizeLinear", [quantized, scale, zero_point], f"{name}/dequantized")


def add_quantized_constant(editor: Editor, name: str, integers: Tensor, scales: Tensor, axis: int = 0) -> str:
    """Add the constant `integers * scales`, with one scale for each index along `axis`. Return its name."""
    inputs = [
        editor.add_constant(f"{name}/quantized", integers.contiguous()),
        editor.add_constant(f"{name}/scale", scales),
        editor.add_constant(f"{name}/zero_point", integers.new_zeros(len(scales))),
    ]
    return editor.add_node("DequantizeLinear", inputs, name, axis=axis)
