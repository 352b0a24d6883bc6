"""The steps that the fits on feature maps share.

Maps are too large to store. So such a fit first surveys the pictures without the backbones, and then keeps
a bounded part of their maps.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._common.messages import TooFewClassesError, without_warnings
from .._common.progress import show_stage
from .._evaluation.splitting import stratified
from .._pictures.batching import checked_batch_size, halving_if_needed
from .._pictures.copies.collecting import Thumbnails
from .._pictures.copies.grouping import group_numbers
from .._pictures.depth import Ranges
from .._pictures.rasters import Bands, checked_bands
from .._pictures.resizing import Size
from .._pictures.samples import HELD_OUT_PARTS, TRAINING, Sample
from .._pictures.streaming import Reading, batches_of, with_progress
from .._pictures.surveying import ranges_of
from .._tasks.running import Predictor, figures_of, results_of
from .._tasks.task import Figures, FitFigures, Task
from .building import FitOptions, backbones_in, placed, with_training_part
from .devices import chosen_device
from .embedding import pixel_batches
from .features import LARGEST_SIDE, ImageFeatures, checked_size
from .feeding import images_on
from .map_features import GridFor, MapEncoder, MapFeatures
from .pretrained import pretrained_from

_SURVEY_SIZE = (128, 128)
_SURVEY_BATCH = 32
_MOST_ASPECT = 4
_SIDE_STEP = 4


class Surveyed(NamedTuple):
    """A training picture that can be read."""

    sample: Sample
    place: int  # among the samples as they were given
    size: Size
    digest: bytes
    copies: int  # a number that its copies share


class Survey(NamedTuple):
    training: list[Surveyed]  # in the order of their digests, so that the order of the files does not matter
    tests: dict[str, list[Sample]]  # the other parts of a split
    ranges: Ranges
    bands: Bands

    @property
    def groups(self) -> Tensor:
        """Numbers [N] from 0, which join the given groups and the copies."""
        given = [one.sample.group for one in self.training]
        return torch.from_numpy(group_numbers(given, [one.copies for one in self.training]))


def survey_of(samples: Sequence[Sample], options: FitOptions) -> Survey:
    """Read each picture once, to find its size and its copies. Those that cannot be read are left out."""
    bands = checked_bands(options.bands)
    chosen_device(options.device)
    checked_batch_size(options.batch_size)
    if options.image_size is not None:
        checked_size(options.image_size)
    samples = with_training_part(samples)
    if options.template:
        ranges = options.template.ranges
    else:
        ranges = ranges_of([sample.picture for sample in samples if sample.part == TRAINING], bands)
    reading = Reading(_SURVEY_SIZE, ranges, bands, center_crop=False)
    batches = batches_of([sample.picture for sample in samples], reading, _SURVEY_BATCH)
    thumbnails = Thumbnails()
    sizes: dict[int, Size] = {}
    for batch in with_progress(batches, len(samples), "Reading", options.progress):
        for place, pixels, size in zip(batch.places, batch.pixels, batch.sizes, strict=True):
            thumbnails.add(place, pixels)
            sizes[place] = size
    copies = thumbnails.copies_among(samples, labels=[None] * len(samples), has_exclusive_classes=False)

    training = [
        Surveyed(samples[place], place, size, thumbnails.digests[place], copies[place])
        for place, size in sizes.items()
        if samples[place].part == TRAINING
    ]
    if not training:
        raise ValueError("No picture for the fit can be read. Pass files such as JPEG or PNG.")
    tests = {
        part: [samples[place] for place in sizes if samples[place].part == part] for part in HELD_OUT_PARTS
    }
    return Survey(
        training=sorted(training, key=lambda one: one.digest),
        tests={part: own for part, own in tests.items() if own},
        ranges=ranges,
        bands=bands,
    )


def shaped_like(survey: Survey, side: int) -> Size:
    """A size with the area of a square of this side, and the shape of a typical training picture."""
    aspect = np.median([one.size[0] / one.size[1] for one in survey.training])
    stretch = math.sqrt(np.clip(aspect, 1 / _MOST_ASPECT, _MOST_ASPECT))
    height, width = (_SIDE_STEP * round(side * factor / _SIDE_STEP) for factor in (stretch, 1 / stretch))
    return min(height, LARGEST_SIDE), min(width, LARGEST_SIDE)


def new_map_features(options: FitOptions, default_size: Size, grid_for: GridFor) -> ImageFeatures:
    if options.template:
        return options.template.features
    size = default_size if options.image_size is None else checked_size(options.image_size)
    encoders = [
        MapEncoder.on_grid(pretrained_from(source, size), size, grid_for)
        for source in backbones_in(options.backbone)
    ]
    return placed(MapFeatures(encoders, size), options)


def training_maps(
    features: ImageFeatures, survey: Survey, progress: bool
) -> Iterator[tuple[list[int], Tensor]]:
    """The training pictures' places and their maps [n, p, h, w] on the device, a batch at a time."""
    pictures = [one.sample.picture for one in survey.training]
    batches = pixel_batches(features, pictures, survey.ranges, survey.bands, progress)

    @torch.no_grad()
    def embed(pixels: np.ndarray) -> Tensor:
        return features(images_on(features.device, pixels))

    for batch, maps in halving_if_needed(batches, embed):
        yield batch.places, maps


def folds_of(survey: Survey, has_class: Tensor, count: int, most_held_out: int) -> Tensor:
    """Each training picture's fold [N], or -1 beyond the most that are held out.

    `has_class` [N, K] says which classes each picture shows, by which the folds are stratified.
    """
    groups = survey.groups
    order = torch.arange(len(groups), device="cpu")
    folds = stratified(has_class.long(), groups, order, has_class.shape[1], count).folds
    rank_in_fold = torch.zeros_like(folds)
    for fold in range(count):
        rank_in_fold[folds == fold] = order[: int((folds == fold).sum())]
    return folds.masked_fill(rank_in_fold >= most_held_out // count, -1)


def held_out_figures(
    task: Task,
    survey: Survey,
    folds: Tensor,
    fit_without: Callable[[Tensor], nn.Module],
    predictor_for: Callable[[nn.Module, list[int]], Predictor],
) -> Figures | None:
    """Predict each fold with a head that was fitted without the groups in it. None if none can be fitted.

    `fit_without` takes a mask [N] of the training pictures, and raises TooFewClassesError if too little is
    left. `predictor_for` takes such a head, and the places of the pictures that it will get.
    """
    groups = survey.groups
    count = int(folds.max()) + 1
    places: list[int] = []
    passes = []
    for fold in range(count):
        show_stage(f"held-out fold {fold + 1} of {count}")
        own = (folds == fold).nonzero()[:, 0].tolist()
        try:
            with without_warnings():  # The fit on all the pictures has already warned.
                head = fit_without(torch.isin(groups, groups[own]))
        except TooFewClassesError:
            continue
        places += own
        pictures = [survey.training[place].sample.picture for place in own]
        passes.append(results_of(predictor_for(head, own), pictures, progress=False))
    if not passes:
        return None
    show_stage("predicting the held-out pictures")
    figures = task.figures([survey.training[place].sample for place in places], chain(*passes))
    metrics = dataclasses.replace(figures.metrics, groups=groups[places].numpy(), folds=len(passes))
    return figures._replace(metrics=metrics)


def with_tests(held_out: Figures | None, survey: Survey, predictor: Predictor, progress: bool) -> FitFigures:
    tests = {part: figures_of(predictor, samples, progress) for part, samples in survey.tests.items()}
    return FitFigures(held_out, tests)
