"""Capture the three parts of a picture model as ONNX graphs, and join them.

images  ->  resizing  ->  pixels  ->  backbones and pooling  ->  features  ->  head  ->  outputs
"""

import copy
import io
import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stdout
from functools import lru_cache

import numpy as np
import torch
from onnx import GraphProto, ModelProto, TensorProto, helper, numpy_helper
from torch import Tensor, nn

from ..._onnx.metadata import INPUT
from ..._pictures.resizing import Size
from ..features import ImageFeatures
from ..outputs import HeadOutputs
from ..resizing import resized
from .float16 import prepare_for_float16
from .graphs import FEATURES, PIXELS, add_prefix

_CHATTY_LOGGERS = ("torch.onnx", "onnxscript", "onnx_ir")
_BATCH = {0: "batch"}
_ANY_SIZE = {0: "batch", 2: "height", 3: "width"}
# The exporter would fix a size of 1, and tie together two sizes that are equal.
_EXAMPLE_SHAPE = (2, 3, 37, 41)


class _Resizing(nn.Module):
    def __init__(self, size: Size, center_crop: bool) -> None:
        super().__init__()
        self.size = size
        self.center_crop = center_crop

    def forward(self, images: Tensor) -> Tensor:
        return resized(images.float(), self.size, self.center_crop).to(torch.uint8)


class _Embedding(nn.Module):
    def __init__(self, features: ImageFeatures) -> None:
        super().__init__()
        self.features = features

    def forward(self, pixels: Tensor) -> Tensor:
        return self.features.embed(pixels.float())


class _Head(nn.Module):
    def __init__(self, outputs: HeadOutputs) -> None:
        super().__init__()
        self.outputs = outputs

    def forward(self, x: Tensor, images: Tensor) -> tuple[Tensor, ...]:
        return tuple(self.outputs.for_export(x, images.shape[2:]).values())


def features_graph(features: ImageFeatures) -> ModelProto:
    """From `uint8` pixels at the working size to the head's input. `features` is in float32 on the CPU."""
    pixels = torch.zeros(2, 3, *features.working_size, dtype=torch.uint8, device="cpu")
    return _captured(_Embedding(features), {PIXELS: pixels}, [_BATCH], [FEATURES], prefix="features/")


def head_graph(outputs: HeadOutputs, embedding: ModelProto) -> ModelProto:
    """From the output of a `features_graph`, and the size of the images, to the task's outputs."""
    outputs = copy.deepcopy(outputs).cpu().float()
    _, *axes = embedding.graph.output[0].type.tensor_type.shape.dim
    x = torch.zeros(2, *(axis.dim_value for axis in axes), device="cpu")
    images = torch.zeros(_EXAMPLE_SHAPE, dtype=torch.uint8, device="cpu")
    names = list(outputs.for_export(x, images.shape[2:]))
    return _captured(_Head(outputs), {FEATURES: x, INPUT: images}, [_BATCH, _ANY_SIZE], names, prefix="head/")


@lru_cache(maxsize=8)
def resizing_graph(size: Size, center_crop: bool) -> GraphProto:
    """From images of any size to pixels at the working size. Images that have it pass straight through.

    The branch must hold no Min or Max of floats. onnxruntime's converter to float16 keeps those in float32,
    and puts their casts outside of the branch.
    """
    images = torch.zeros(_EXAMPLE_SHAPE, dtype=torch.uint8, device="cpu")
    model = _captured(_Resizing(size, center_crop), {INPUT: images}, [_ANY_SIZE], ["resized"], "resizing/")
    inputs = list(model.graph.input)
    del model.graph.input[:]  # A branch reads the values of the graph around it.
    unchanged = helper.make_graph(
        [helper.make_node("Identity", [INPUT], ["unchanged"], name="unchanged")],
        name="unchanged",
        inputs=[],
        outputs=[helper.make_tensor_value_info("unchanged", TensorProto.UINT8, ["batch", 3, None, None])],
    )
    nodes = [
        helper.make_node("Shape", [INPUT], ["height"], name="height", start=2, end=3),
        helper.make_node("Shape", [INPUT], ["width"], name="width", start=3, end=4),
        helper.make_node("Equal", ["height", "working_height"], ["has_height"], name="has_height"),
        helper.make_node("Equal", ["width", "working_width"], ["has_width"], name="has_width"),
        helper.make_node("And", ["has_height", "has_width"], ["has_size"], name="has_size"),
        helper.make_node(
            "If", ["has_size"], [PIXELS], name="resizing", then_branch=unchanged, else_branch=model.graph
        ),
    ]
    sides = {"working_height": size[0], "working_width": size[1]}
    constants = [numpy_helper.from_array(np.array([side], np.int64), name) for name, side in sides.items()]
    return helper.make_graph(nodes, name="resizing", inputs=inputs, outputs=[], initializer=constants)


def joined(resizing: GraphProto, embedding: ModelProto, head: ModelProto) -> ModelProto:
    model = ModelProto(ir_version=embedding.ir_version, producer_name="torchspikeqda")
    model.graph.name = "picture_model"
    model.graph.input.extend(resizing.input)
    model.graph.output.extend(head.graph.output)
    model.graph.value_info.extend([*embedding.graph.input, *embedding.graph.output])
    for part in (resizing, embedding.graph, head.graph):
        model.graph.node.extend(part.node)
        model.graph.initializer.extend(part.initializer)
        model.graph.value_info.extend(part.value_info)
    opsets = {opset.domain: opset for opset in (*head.opset_import, *embedding.opset_import)}
    model.opset_import.extend(opsets.values())
    return model


def _captured(
    module: nn.Module,
    examples: Mapping[str, Tensor],
    dynamic_axes: list[dict[int, str]],
    outputs: list[str],
    prefix: str,
) -> ModelProto:
    with _quietly():
        program = torch.onnx.export(
            module.eval(),
            tuple(examples.values()),
            input_names=list(examples),
            output_names=outputs,
            dynamic_shapes=dynamic_axes,
        )
    assert program is not None
    model: ModelProto = program.model_proto
    for node in model.graph.node:  # The exporter notes each node's stack trace, with this machine's paths.
        del node.metadata_props[:]
    prepare_for_float16(model.graph)
    add_prefix(model.graph, prefix, kept={*examples, *outputs})
    return model


@contextmanager
def _quietly() -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(redirect_stdout(io.StringIO()))
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore")
        for logger in map(logging.getLogger, _CHATTY_LOGGERS):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        yield
