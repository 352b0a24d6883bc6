"""The steps that the two fits on feature maps share: `mask_fitting.py` and `anomaly_fitting.py`.

A feature map has a vector for each position of a picture, and the maps of a whole set are too large to store.
So a fit first gathers what it can without the backbones in a `Survey`, and then keeps only part of the maps:

1. `survey_of` reads each picture once, to find its size and its copies.
2. `shaped_like` chooses an image size from that survey, and `new_map_features` builds the backbones.
3. `training_maps` streams the maps, from which the caller keeps what its head needs.
4. `folds_of` and `held_out_figures` cross-validate the head.
5. `with_tests` evaluates it on any test and validation parts.

A place is an index into a list of pictures. In step 1 and in `Surveyed.place`, that list is the samples as
they were given. Everywhere else it is `Survey.training`. A group is a set of pictures that are held out
together. `options.template` is set only when an int8 export fits an existing model again, and holds what the
new fit takes over from that model.

Axes: N training pictures, n of them in a batch, K classes, and maps of p features at h by w positions.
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
from .building import FitOptions, backbones_in, with_device_and_batch_size, with_training_part
from .devices import chosen_device
from .embedding import pixel_batches
from .features import LARGEST_SIDE, ImageFeatures, checked_size
from .feeding import images_on
from .map_features import GridFor, MapEncoder, MapFeatures
from .pretrained import pretrained_from

_SURVEY_SIZE = (128, 128)  # The search for copies sees the pictures at this size.
_SURVEY_BATCH_SIZE = 32
_MAX_ASPECT_RATIO = 4  # of a chosen image size
_SIDE_STEP = 4  # A chosen height or width is a multiple of this.
NO_FOLD = -1  # marks a picture that cross-validation does not predict


class Surveyed(NamedTuple):
    """A training picture that can be read."""

    sample: Sample
    place: int  # among the samples as they were given, by which a warning names a picture without a path
    size: Size  # its own height and width
    digest: bytes  # a hash of its pixels
    copy_number: int  # the same number for a picture, its copies and its near copies


class Survey(NamedTuple):
    """What a fit knows of its pictures before any backbone has run."""

    training: list[Surveyed]  # in the order of their digests, so that the order of the files does not matter
    tests: dict[str, list[Sample]]  # the samples of the user's "test" and "validation" parts, if any
    ranges: Ranges  # the values that become black and white in pictures of more than eight bits
    bands: Bands  # which bands are read of pictures that have more than three

    @property
    def groups(self) -> Tensor:
        """Each training picture's group [N], from 0. Copies share one, as do the members of a given group."""
        given_groups = [picture.sample.group for picture in self.training]
        copy_numbers = [picture.copy_number for picture in self.training]
        return torch.from_numpy(group_numbers(given_groups, copy_numbers))


def survey_of(samples: Sequence[Sample], options: FitOptions) -> Survey:
    """Read each picture once, to find its size and its copies. Those that cannot be read are left out."""
    # Wrong options are refused before any picture is read.
    bands = checked_bands(options.bands)
    chosen_device(options.device)
    checked_batch_size(options.batch_size)
    if options.image_size is not None:
        checked_size(options.image_size)

    samples = with_training_part(samples)  # If no sample is marked for training, all become so.
    if options.template:
        ranges = options.template.ranges
    else:
        ranges = ranges_of([sample.picture for sample in samples if sample.part == TRAINING], bands)
    reading = Reading(_SURVEY_SIZE, ranges, bands, center_crop=False)
    batches = batches_of([sample.picture for sample in samples], reading, _SURVEY_BATCH_SIZE)
    thumbnails = Thumbnails()
    sizes: dict[int, Size] = {}  # of the pictures that can be read, by place
    for batch in with_progress(batches, len(samples), "Reading", options.progress):
        for place, pixels, size in zip(batch.places, batch.pixels, batch.sizes, strict=True):
            thumbnails.add(place, pixels)
            sizes[place] = size
    # Labels would let the search warn of copies in different classes, but these pictures have no class.
    copies = thumbnails.copies_among(samples, labels=[None] * len(samples), has_exclusive_classes=False)

    training = [
        Surveyed(samples[place], place, size, thumbnails.digests[place], copies[place])
        for place, size in sizes.items()
        if samples[place].part == TRAINING
    ]
    if not training:
        raise ValueError("No picture for the fit can be read. Pass files such as JPEG or PNG.")
    tests = {}
    for part in HELD_OUT_PARTS:
        if part_samples := [samples[place] for place in sizes if samples[place].part == part]:
            tests[part] = part_samples
    return Survey(
        training=sorted(training, key=lambda picture: picture.digest),
        tests=tests,
        ranges=ranges,
        bands=bands,
    )


def shaped_like(survey: Survey, side: int) -> Size:
    """Return a size with the area of a square of this side, and the shape of a typical training picture."""
    aspect_ratio = np.median([picture.size[0] / picture.size[1] for picture in survey.training])
    stretch = math.sqrt(np.clip(aspect_ratio, 1 / _MAX_ASPECT_RATIO, _MAX_ASPECT_RATIO))

    def scaled_side(factor: float) -> int:
        return min(_SIDE_STEP * round(side * factor / _SIDE_STEP), LARGEST_SIDE)

    return scaled_side(stretch), scaled_side(1 / stretch)


def new_map_features(options: FitOptions, default_size: Size, grid_for: GridFor) -> ImageFeatures:
    """Build the module that computes the maps, or return the template's if there is one.

    `grid_for` chooses the stride and the layers of a backbone's map, from the side of its patches.
    """
    if options.template:
        return options.template.features
    size = default_size if options.image_size is None else checked_size(options.image_size)
    encoders = [
        MapEncoder.on_grid(pretrained_from(source, size), size, grid_for)
        for source in backbones_in(options.backbone)
    ]
    return with_device_and_batch_size(MapFeatures(encoders, size), options)


def training_maps(
    features: ImageFeatures, survey: Survey, progress: bool
) -> Iterator[tuple[list[int], Tensor]]:
    """Yield the training pictures' places and their maps [n, p, h, w] on the device, a batch at a time."""
    pictures = [surveyed.sample.picture for surveyed in survey.training]
    batches = pixel_batches(features, pictures, survey.ranges, survey.bands, progress)

    @torch.no_grad()
    def embed(pixels: np.ndarray) -> Tensor:
        return features(images_on(features.device, pixels))

    for batch, maps in halving_if_needed(batches, embed):  # A batch that runs out of memory is split.
        yield batch.places, maps


def folds_of(survey: Survey, has_class: Tensor, fold_count: int, max_held_out: int) -> Tensor:
    """Return each training picture's fold [N]. At most `max_held_out` get one, and the others get `NO_FOLD`.

    `has_class` [N, K] says which classes each picture shows, by which the folds are stratified.
    """
    groups = survey.groups
    # `stratified` deals the groups into folds in the order of hashes of their contents. The pictures are
    # sorted by their digests, so their places can serve as those hashes.
    places = torch.arange(len(groups), device="cpu")
    folds = stratified(has_class.long(), groups, places, has_class.shape[1], fold_count).folds
    # Each fold keeps only its first pictures, up to an equal share of `max_held_out`.
    rank_in_fold = torch.zeros_like(folds)
    for fold in range(fold_count):
        is_in_fold = folds == fold
        rank_in_fold[is_in_fold] = torch.arange(int(is_in_fold.sum()), device="cpu")
    return folds.masked_fill(rank_in_fold >= max_held_out // fold_count, NO_FOLD)


def held_out_figures(
    task: Task,
    survey: Survey,
    folds: Tensor,
    fit_without: Callable[[Tensor], nn.Module],
    predictor_for: Callable[[nn.Module, list[int]], Predictor],
) -> Figures | None:
    """Cross-validate: predict each fold with a head that was fitted without the groups of that fold.

    Args:
        task: Computes the metrics.
        survey: Holds the training pictures.
        folds: From `folds_of`.
        fit_without: Fits a head on the training pictures but those that a mask [N] marks. It raises
            TooFewClassesError if too little is left, and that fold is then skipped.
        predictor_for: Wraps such a head. It is also given the places of the pictures that it will predict.

    Returns:
        The metrics, or None if no fold's head could be fitted.
    """
    groups = survey.groups
    fold_count = int(folds.max()) + 1
    held_out_places: list[int] = []
    results_by_fold = []  # lazy iterators, which predict only when `task.figures` reads them
    for fold in range(fold_count):
        show_stage(f"held-out fold {fold + 1} of {fold_count}")
        places = (folds == fold).nonzero()[:, 0].tolist()
        try:
            with without_warnings():  # The fit on all the pictures has already warned.
                head = fit_without(torch.isin(groups, groups[places]))
        except TooFewClassesError:
            continue
        held_out_places += places
        pictures = [survey.training[place].sample.picture for place in places]
        results_by_fold.append(results_of(predictor_for(head, places), pictures, progress=False))
    if not results_by_fold:
        return None

    show_stage("predicting the held-out pictures")
    samples = [survey.training[place].sample for place in held_out_places]
    figures = task.figures(samples, chain.from_iterable(results_by_fold))
    metrics = dataclasses.replace(
        figures.metrics, groups=groups[held_out_places].numpy(), folds=len(results_by_fold)
    )
    return figures._replace(metrics=metrics)


def with_tests(held_out: Figures | None, survey: Survey, predictor: Predictor, progress: bool) -> FitFigures:
    """Evaluate the final model on any test parts, and join those metrics with the cross-validated ones."""
    tests = {part: figures_of(predictor, samples, progress) for part, samples in survey.tests.items()}
    return FitFigures(cross_validation=held_out, tests=tests)
