"""Run pictures through a model in torch or in ONNX, and measure it."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol

import numpy as np

from .._pictures.copies.collecting import Thumbnails
from .._pictures.copies.grouping import group_numbers
from .._pictures.opening import Picture, path_of
from .._pictures.samples import Sample
from .._pictures.streaming import PixelBatch, Reading, batches_of, with_progress
from .task import Figures, Outputs, Result, Task


class Predictor(Protocol):
    """A fitted model, in whichever runtime."""

    task: Task
    reading: Reading
    batch_size: int

    def outputs(self, batches: Iterable[PixelBatch]) -> Iterator[tuple[PixelBatch, Outputs]]:
        """Each batch with its outputs [n, ...]."""


def results_of(predictor: Predictor, pictures: Sequence[Picture], progress: bool) -> Iterator[Result]:
    """A result for each picture, in order. Those that cannot be read are named in a warning at the end."""

    def unreadable(places: range) -> Iterator[Result]:
        return (Result(path_of(pictures[place]), outputs={}) for place in places)

    batches = batches_of(pictures, predictor.reading, predictor.batch_size)
    done = 0
    for batch, outputs in predictor.outputs(with_progress(batches, len(pictures), "Predicting", progress)):
        _require_finite(outputs[predictor.task.output_names[0]])
        for row, place in enumerate(batch.places):
            yield from unreadable(range(done, place))
            yield Result(
                path=path_of(pictures[place]),
                outputs={name: values[row] for name, values in outputs.items()},
                size=batch.sizes[row],
                pixels=batch.pixels[row],
            )
            done = place + 1
    yield from unreadable(range(done, len(pictures)))


def figures_of(predictor: Predictor, samples: Sequence[Sample], progress: bool) -> Figures:
    """Measure a model on other pictures. A group, like the copies of a picture, counts as one sample."""
    task = predictor.task
    samples = task.checked(samples)
    thumbnails = Thumbnails()

    def results() -> Iterator[Result]:
        for place, result in enumerate(results_of(predictor, [one.picture for one in samples], progress)):
            if result.pixels is not None and samples[place].target is not None:
                thumbnails.add(place, result.pixels)
            yield result

    figures = task.figures(samples, results())
    copies = thumbnails.copies_among(samples, list(map(task.label_of, samples)), task.has_exclusive_classes)
    groups = group_numbers([sample.group for sample in samples], copies)
    return figures._replace(metrics=dataclasses.replace(figures.metrics, groups=groups))


def _require_finite(values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        raise ValueError(
            "The model gives NaN or infinity. If it was converted to half precision, its backbone overflows "
            "there, so use it in float32."
        )
