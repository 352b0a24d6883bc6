"""Export a picture model as it is, or with int8 backbones and a head that is fitted again on them."""

import copy
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import onnx

from ..._common.messages import say, without_warnings
from ..._common.writing import PathLike
from ..._onnx.metadata import metadata_of
from ..._pictures.samples import Sample
from ..._pictures.streaming import Reading
from ..._tasks.task import Task
from ..building import FitOptions, Template
from ..features import ImageFeatures
from ..parts import Parts
from . import capturing, comparison, files, refitting
from .convolutions import with_int8_convolutions
from .linear_layers import with_int8_linear_layers


class Refit(NamedTuple):
    """How to fit a model again."""

    samples: Sequence[Sample]
    fit: Callable[[Sequence[Sample], FitOptions], Parts]
    unlabeled: object
    stored: Path | None  # a model's file, beside which the float features of the samples may be stored
    progress: bool


def export(path: PathLike, model: Parts) -> list[Path]:
    """Return the files that were written."""
    embedding = capturing.features_graph(_on_cpu(model.features))
    resizing = capturing.resizing_graph(model.reading.size, model.reading.center_crop)
    head = capturing.head_graph(model.outputs, embedding)
    return _write(path, capturing.joined(resizing, embedding, head), model.task, model.reading)


def export_int8(path: PathLike, model: Parts, refit: Refit) -> list[Path]:
    """Return the files that were written. With progress, the comparison with float is printed."""
    announce = say if refit.progress else lambda text: None
    samples = refitting.with_own_classes(model.task, refit.samples)
    features = _on_cpu(model.features)

    # The model's own evaluation may be of other pictures, so the float head is fitted again too.
    # This fit gives any warnings about the pictures, so the later steps are silent.
    announce("Fitting the head in float, for comparison")
    in_float = refit.fit(samples, _options_for(model, features, refit)._replace(reuse=refit.stored))
    refitting.check_samples(model.outputs.head.report(), in_float.outputs.head.report())

    announce("Quantizing the backbone")
    with without_warnings():
        pixels = refitting.calibration_pixels(samples, model.reading, features.views)
    embedding = capturing.features_graph(features)
    quantized = with_int8_linear_layers(with_int8_convolutions(embedding, pixels), pixels)

    announce("Fitting the head in int8")
    with files.opened(quantized) as session, without_warnings():
        options = _options_for(model, refitting.GraphFeatures(features, session), refit)
        in_int8 = refit.fit(samples, options)
    resizing = capturing.resizing_graph(model.reading.size, model.reading.center_crop)
    head = capturing.head_graph(in_int8.outputs, embedding)
    graph = capturing.joined(resizing, quantized, head)

    float_graph = capturing.joined(resizing, embedding, head)  # Either head takes about as long.
    before = comparison.measured(float_graph, in_float, pixels)
    after = comparison.measured(graph, in_int8, pixels)
    written = _write(path, graph, in_int8.task, model.reading)
    if refit.progress:
        print(comparison.table_of(before, after), flush=True)
    comparison.warn_if_not_worth_it(before, after)
    return written


def _on_cpu(features: ImageFeatures) -> ImageFeatures:
    """A copy in float32, which leaves the model as it is."""
    copied = copy.deepcopy(features).cpu().float()
    copied.batch_size = None
    return copied


def _options_for(model: Parts, features: ImageFeatures, refit: Refit) -> FitOptions:
    takes_priors = "priors" in model.task.flags
    return FitOptions(
        backbone=None,
        image_size=None,
        bands=model.reading.bands,
        unlabeled=refit.unlabeled,
        priors=refitting.priors_in(model.outputs.head.report()) if takes_priors else None,
        device="cpu",
        progress=refit.progress,
        template=Template(features, model.reading.ranges, model.task),
    )


def _write(path: PathLike, graph: onnx.ModelProto, task: Task, reading: Reading) -> list[Path]:
    onnx.helper.set_model_props(graph, metadata_of(task, reading))
    return files.write(path, graph)
