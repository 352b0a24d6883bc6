"""Write a picture model as one ONNX file."""

import copy
import io
import logging
import warnings
from contextlib import ExitStack, redirect_stdout

import torch
from torch import Tensor, nn

from .._common.extras import needing_extra
from .._common.writing import PathLike, replacing, require_file_name
from .._onnx.metadata import INPUT
from .features import ImageFeatures
from .outputs import HeadOutputs

_CHATTY_LOGGERS = ("torch.onnx", "onnxscript", "onnx_ir")


class _Served(nn.Module):
    def __init__(self, features: ImageFeatures, outputs: HeadOutputs) -> None:
        super().__init__()
        self.features = features
        self.outputs = outputs

    def forward(self, images: Tensor) -> tuple[Tensor, ...]:
        return tuple(self.named_outputs(images).values())

    def named_outputs(self, images: Tensor) -> dict[str, Tensor]:
        return self.outputs.for_export(self.features(images), images.shape[2:])


def export(path: PathLike, features: ImageFeatures, outputs: HeadOutputs, metadata: dict[str, str]) -> None:
    with needing_extra("onnx", "Exporting to ONNX"):
        import onnx
        import onnxscript  # noqa: F401 (torch's exporter needs it)
    require_file_name(path)
    if torch.__version__ < "2.9":
        raise RuntimeError(
            f"Exporting to ONNX needs torch 2.9 or later, but this is {torch.__version__}. Upgrade it."
        )
    model = copy.deepcopy(_Served(features, outputs)).cpu().float().eval()
    # The exporter would fix a size of 1, and tie together two sizes that are equal.
    example = torch.zeros(2, 3, 37, 41, dtype=torch.uint8)
    sizes = {0: "batch", 2: "height", 3: "width"}
    with ExitStack() as quiet:
        quiet.enter_context(redirect_stdout(io.StringIO()))
        quiet.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore")
        for logger in map(logging.getLogger, _CHATTY_LOGGERS):
            quiet.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        program = torch.onnx.export(
            model,
            (example,),
            input_names=[INPUT],
            output_names=list(model.named_outputs(example)),
            dynamic_shapes=[sizes],
        )
    assert program is not None
    graph = program.model_proto
    for node in graph.graph.node:  # The exporter notes each node's stack trace, with this machine's paths.
        del node.metadata_props[:]
    onnx.helper.set_model_props(graph, metadata)
    with replacing(path) as file:
        file.write(graph.SerializeToString())
