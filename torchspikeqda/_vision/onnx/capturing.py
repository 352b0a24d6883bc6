"""Capture the three parts of a picture model as ONNX graphs, and join them.

    images -> `resizing_graph` -> pixels -> `features_graph` -> features -> `head_graph` -> outputs

The images have any size, and the pixels have the working size, which is what the backbones' part expects. The
parts are captured separately, so that an int8 export can quantize the middle one and replace the head. They
connect through the names of those tensors. All other names get a prefix, so that they cannot collide.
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
# The axes of an input whose sizes may vary in the exported graph.
_BATCH = {0: "batch"}
_ANY_SIZE = {0: "batch", 2: "height", 3: "width"}
# In an example input, the exporter would fix a size of 1, and tie together two sizes that are equal.
_EXAMPLE_BATCH_SIZE = 2
_EXAMPLE_SHAPE = (_EXAMPLE_BATCH_SIZE, 3, 37, 41)


@lru_cache(maxsize=8)
def resizing_graph(size: Size, center_crop: bool) -> GraphProto:
    """Return the graph from images of any size to pixels of this size.

    It is an If node, so that images that already have the size pass straight through.
    """
    images = torch.zeros(_EXAMPLE_SHAPE, dtype=torch.uint8, device="cpu")
    # So that users can convert the file to float16, this branch must hold no Min or Max of floats.
    # onnxruntime's converter keeps those in float32, and puts their casts outside of the branch.
    resized_branch = _capture(
        _Resizing(size, center_crop),
        examples={INPUT: images},
        dynamic_axes=[_ANY_SIZE],
        output_names=["resized"],
        prefix="resizing/",
    ).graph
    inputs = list(resized_branch.input)
    del resized_branch.input[:]  # A branch has no inputs. It reads the tensors of the graph around it.
    unchanged_branch = helper.make_graph(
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
            "If",
            ["has_size"],
            [PIXELS],
            name="resizing",
            then_branch=unchanged_branch,
            else_branch=resized_branch,
        ),
    ]
    sides = {"working_height": size[0], "working_width": size[1]}
    constants = [numpy_helper.from_array(np.array([side], np.int64), name) for name, side in sides.items()]
    return helper.make_graph(nodes, name="resizing", inputs=inputs, outputs=[], initializer=constants)


def features_graph(features: ImageFeatures) -> ModelProto:
    """Return the graph from `uint8` pixels to the head's input. `features` must be float32, on the CPU."""
    pixels = torch.zeros(_EXAMPLE_BATCH_SIZE, 3, *features.working_size, dtype=torch.uint8, device="cpu")
    return _capture(
        _Embedding(features),
        examples={PIXELS: pixels},
        dynamic_axes=[_BATCH],
        output_names=[FEATURES],
        prefix="features/",
    )


def head_graph(outputs: HeadOutputs, embedding: ModelProto) -> ModelProto:
    """Return the graph from the features to the task's outputs, such as "probabilities".

    `outputs` is the fitted head, wrapped to give those by name. `embedding` is a `features_graph`, and only
    supplies the features' shape. The graph also takes the images, because some tasks give maps at their size.
    """
    outputs = copy.deepcopy(outputs).cpu().float()
    _, *feature_axes = embedding.graph.output[0].type.tensor_type.shape.dim
    x = torch.zeros(_EXAMPLE_BATCH_SIZE, *(axis.dim_value for axis in feature_axes), device="cpu")
    images = torch.zeros(_EXAMPLE_SHAPE, dtype=torch.uint8, device="cpu")
    output_names = list(outputs.for_export(x, images.shape[2:]))
    return _capture(
        _Head(outputs),
        examples={FEATURES: x, INPUT: images},
        dynamic_axes=[_BATCH, _ANY_SIZE],
        output_names=output_names,
        prefix="head/",
    )


def joined(resizing: GraphProto, embedding: ModelProto, head: ModelProto) -> ModelProto:
    """Return one model that runs the three parts in turn."""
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


# The exporter takes a module, so each part has one.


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


def _capture(
    module: nn.Module,
    examples: Mapping[str, Tensor],
    dynamic_axes: list[dict[int, str]],
    output_names: list[str],
    prefix: str,
) -> ModelProto:
    """Export a module. `examples` and `dynamic_axes` have an entry for each argument of its `forward`."""
    with _quietly():
        program = torch.onnx.export(
            module.eval(),
            tuple(examples.values()),
            input_names=list(examples),
            output_names=output_names,
            dynamic_shapes=dynamic_axes,
        )
    assert program is not None
    model: ModelProto = program.model_proto
    for node in model.graph.node:  # The exporter notes each node's stack trace, with the user's own paths.
        del node.metadata_props[:]
    prepare_for_float16(model.graph)  # rewrites the nodes that a user's conversion to float16 would break
    add_prefix(model.graph, prefix, kept={*examples, *output_names})
    return model


@contextmanager
def _quietly() -> Iterator[None]:
    """Silence what the exporter prints, warns and logs."""
    with ExitStack() as stack:
        stack.enter_context(redirect_stdout(io.StringIO()))
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore")
        for logger in map(logging.getLogger, _CHATTY_LOGGERS):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        yield
