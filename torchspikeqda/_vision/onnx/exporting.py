"""Export a picture model to ONNX, for `PictureModel.export_onnx`.

The file's graph has three parts: the resizing, the embedding by the backbones, and the head. `export` writes
them in float. `export_int8` quantizes the embedding, and fits the head again on the quantized features.

A model is passed as its `Parts`. `features` runs the backbones, `outputs` wraps the head, `task` holds the
class names and settings such as thresholds, and `reading` says how picture files become pixels.
"""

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
    """What an int8 export needs to fit the model again."""

    samples: Sequence[Sample]
    fit: Callable[[Sequence[Sample], FitOptions], Parts]  # fits a new model of the same type
    unlabeled: object  # any unlabeled pictures, as the user passed them
    # The model's file, if its training pictures' features are saved beside it. The float fit reuses those.
    reuse: Path | None
    progress: bool


def export(path: PathLike, model: Parts) -> list[Path]:
    """Write the model in float, and return the files that were written."""
    embedding = capturing.features_graph(_cpu_copy(model.features))
    resizing = capturing.resizing_graph(model.reading.size, model.reading.center_crop)
    head = capturing.head_graph(model.outputs, embedding)
    return _write(path, capturing.joined(resizing, embedding, head), model.task, model.reading)


def export_int8(path: PathLike, model: Parts, refit: Refit) -> list[Path]:
    """Write the model with int8 backbones, and return the files. With progress, compare it with float."""

    def announce(step: str) -> None:
        if refit.progress:
            say(step)

    samples = refitting.with_own_classes(model.task, refit.samples)  # raises for other labels or tags
    features = _cpu_copy(model.features)

    # A fair comparison needs both heads' metrics on the same pictures, so the float head is fitted again too.
    # This fit gives any warnings about the pictures, so the later steps are silent.
    announce("Fitting the head in float, for comparison")
    float_options = _refit_options(model, features, refit)._replace(reuse=refit.reuse)
    float_model = refit.fit(samples, float_options)
    refitting.check_refit(original=model.outputs.head.report(), refitted=float_model.outputs.head.report())

    announce("Quantizing the backbone")
    with without_warnings():
        pixels = refitting.calibration_pixels(samples, model.reading, features.views)
    float_embedding = capturing.features_graph(features)
    int8_embedding = with_int8_convolutions(float_embedding, pixels)
    int8_embedding = with_int8_linear_layers(int8_embedding, pixels)

    announce("Fitting the head in int8")
    with files.opened(int8_embedding) as session, without_warnings():
        int8_options = _refit_options(model, refitting.GraphFeatures(features, session), refit)
        int8_model = refit.fit(samples, int8_options)
    resizing = capturing.resizing_graph(model.reading.size, model.reading.center_crop)
    # The embedding only gives the shape of the head's input, which is the same in float and in int8.
    head = capturing.head_graph(int8_model.outputs, float_embedding)
    int8_graph = capturing.joined(resizing, int8_embedding, head)

    # Only the float graph's size and speed are measured, so it can borrow the int8 model's head.
    float_graph = capturing.joined(resizing, float_embedding, head)
    in_float = comparison.measure(float_graph, float_model, pixels)
    in_int8 = comparison.measure(int8_graph, int8_model, pixels)
    written = _write(path, int8_graph, int8_model.task, model.reading)
    if refit.progress:
        print(comparison.table_of(in_float, in_int8), flush=True)
    comparison.warn_if_not_worth_it(in_float, in_int8)
    return written


def _cpu_copy(features: ImageFeatures) -> ImageFeatures:
    """Return a copy in float32 on the CPU, so that the export leaves the model as it is."""
    copied = copy.deepcopy(features).cpu().float()
    copied.batch_size = None  # The CPU's default replaces a size that may have been chosen for a GPU.
    return copied


def _refit_options(model: Parts, features: ImageFeatures, refit: Refit) -> FitOptions:
    """Return the options for a fit that repeats the model's own, on these features.

    The template holds what the fit takes over from the model instead of choosing it anew.
    """
    takes_priors = "priors" in model.task.flags  # The flags name the options that apply to the task.
    return FitOptions(
        backbone=None,  # The template's features set the backbones and the size.
        image_size=None,
        bands=model.reading.bands,
        unlabeled=refit.unlabeled,
        priors=refitting.priors_in(model.outputs.head.report()) if takes_priors else None,
        device="cpu",
        progress=refit.progress,
        template=Template(features=features, ranges=model.reading.ranges, task=model.task),
    )


def _write(path: PathLike, graph: onnx.ModelProto, task: Task, reading: Reading) -> list[Path]:
    onnx.helper.set_model_props(graph, metadata_of(task, reading))
    return files.write(path, graph)
