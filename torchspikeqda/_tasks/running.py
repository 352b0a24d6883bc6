"""Run pictures through a fitted model, in torch or in ONNX.

`results_of` gives the model's outputs for each picture. `figures_of` measures those against the pictures'
*targets*, such as their classes or masks, and returns the metrics as `Figures`. The model's `Task` does
whatever depends on the kind of target. A picture's *place* is its index among the pictures that were given.
"""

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

    task: Task  # knows what the outputs mean
    reading: Reading  # how to decode and resize a picture
    batch_size: int

    def outputs(self, batches: Iterable[PixelBatch]) -> Iterator[tuple[PixelBatch, Outputs]]:
        """Yield each batch with its outputs, which have a row for each of its pictures."""


def results_of(predictor: Predictor, pictures: Sequence[Picture], progress: bool) -> Iterator[Result]:
    """Yield a result for each picture, in order.

    A picture that cannot be read gets a result without outputs. `batches_of` names it in a warning.
    """
    batches = batches_of(pictures, predictor.reading, predictor.batch_size)
    next_place = 0
    for batch, outputs in predictor.outputs(with_progress(batches, len(pictures), "Predicting", progress)):
        main_output = outputs[predictor.task.output_names[0]]
        _require_finite(main_output)
        for row, place in enumerate(batch.places):
            # The batches leave out the unreadable pictures, so those are the gaps between the places.
            yield from _empty_results(pictures, range(next_place, place))
            yield Result(
                path=path_of(pictures[place]),
                outputs={name: values[row] for name, values in outputs.items()},
                size=batch.sizes[row],
                pixels=batch.pixels[row],
            )
            next_place = place + 1
    yield from _empty_results(pictures, range(next_place, len(pictures)))


def _empty_results(pictures: Sequence[Picture], places: range) -> Iterator[Result]:
    for place in places:
        yield Result(path=path_of(pictures[place]), outputs={})


def _require_finite(values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        raise ValueError(
            "The model gives NaN or infinity. If it was converted to half precision, its backbone overflows "
            "there, so use it in float32."
        )


def figures_of(predictor: Predictor, samples: Sequence[Sample], progress: bool) -> Figures:
    """Measure a model on labeled pictures.

    The metrics' confidence intervals count each group of related pictures as one sample. Copies of a picture
    are not independent either. So they are found by their thumbnails, and merged into the user's groups.
    """
    task = predictor.task
    samples = task.checked(samples)  # with the classes spelled as the model spells them
    thumbnails = Thumbnails()

    def results_keeping_thumbnails() -> Iterator[Result]:
        pictures = [sample.picture for sample in samples]
        for place, result in enumerate(results_of(predictor, pictures, progress)):
            if result.pixels is not None and samples[place].target is not None:
                thumbnails.add(place, result.pixels)
            yield result

    figures = task.figures(samples, results_keeping_thumbnails())

    # `copies_among` gives each sample a number that its copies share. It warns if their labels differ.
    labels = [task.label_of(sample) for sample in samples]
    copies = thumbnails.copies_among(samples, labels, task.has_exclusive_classes)
    groups = group_numbers([sample.group for sample in samples], copies)
    grouped_metrics = dataclasses.replace(figures.metrics, groups=groups)
    return figures._replace(metrics=grouped_metrics)
