"""Fit the head of an `ImageSegmenter` on pictures with masks, and evaluate it.

The head classifies each position of a picture's feature map, so a position is one sample. The steps are:

1. Read each picture once, which gives the `Survey`, and find the classes among the masks' values.
2. Read the masks, to measure the classes' areas. These give the priors and the rates of step 4.
3. Choose an image size at which the thin classes survive, and build the backbones.
4. Run the backbones once, and keep the features of a random subset of the positions.
5. Fit the head on those, cross-validate it, and evaluate it on any test parts.

The survey is what is known before any backbone runs: the training pictures with their sizes and their digests
(hashes of their pixels), the samples of any test parts, and how to convert the files to 8-bit RGB. Its groups
are the sets of pictures that are held out together, such as copies. `map_fitting.py` makes it, and has the
other steps that anomaly detection shares.

`place` and `places` are indices into `survey.training`, from which step 2 has dropped the pictures without a
usable mask. Axes: N training pictures, K classes, n sampled positions, and p features.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._common.messages import TooFewClassesError, listed, say
from .._common.progress import showing_stages
from .._fit.constants import TEMPERED_POWER
from .._head2d import SpikedQDAHead2d
from .._pictures.masks.codings import coding_of
from .._pictures.masks.reading import read_mask
from .._pictures.resizing import resized_indices, with_longer_side
from .._pictures.samples import Sample
from .._tasks.masks import Segmentation
from . import map_fitting, positions
from .building import FitOptions, checked_priors, priors_in_order
from .collection import Priors
from .features import ImageFeatures
from .feeding import to_device
from .fitting import QUIET_SECONDS, Fitted
from .map_features import Grid
from .map_fitting import Survey
from .outputs import HeadOutputs
from .predictor import TorchPredictor

_FOLDS = 4
_MAX_HELD_OUT = 100  # Cross-validation predicts at most this many pictures. Each is embedded a second time.
# The image size is chosen from this many masks, which are shrunk to at most this side.
_EXAMPLE_MASKS = 32
_MAX_EXAMPLE_SIDE = 1024
_MAX_LISTED_CLASSES = 30


class _Masks(NamedTuple):
    """What is kept of a first reading of the training masks."""

    survey: Survey  # without the pictures whose masks cannot be used
    areas: np.ndarray  # [N, K]: each class's share of each picture
    examples: list[np.ndarray]  # the first few masks, from which the image size is chosen


class _Positions(NamedTuple):
    """The positions that were drawn, which are the head's training samples."""

    x: Tensor  # [n, p], on the device
    labels: Tensor  # [n]
    places: Tensor  # of each position's picture, [n]


def fit(
    samples: Sequence[Sample], options: FitOptions, outputs_type: type[HeadOutputs]
) -> tuple[ImageFeatures, Survey, Fitted]:
    """Return the module that computes the maps, the survey, and the fitted head with its metrics.

    A sample is a picture with its mask as the `target`. `outputs_type` wraps a head to give its logits.
    """
    survey = map_fitting.survey_of(samples, options)
    task = _new_task(survey, options)
    classes = task.class_names
    given_priors = checked_priors(_new_head, options.priors, classes)

    masks = _read_masks(task, survey)
    survey = masks.survey
    priors = _explicit_priors(given_priors, frequencies=masks.areas.mean(0), classes=classes)

    # The size has a typical picture's shape. The grid has the same stride whatever the backbone's patches.
    size = positions.size_for(masks.examples, len(classes), partial(map_fitting.shaped_like, survey))
    features = map_fitting.new_map_features(options, size, lambda patch_side: Grid(positions.STRIDE))
    if options.progress:
        height, width = features.working_size
        say(f"Classes: {listed(classes, _MAX_LISTED_CLASSES)}. The backbone sees {height} by {width} pixels.")

    sampled = _sample_positions(task, features, survey, masks.areas, options.progress)
    groups = survey.groups

    def fit_without(is_held_out: Tensor) -> nn.Module:
        """Fit a head on the positions of all the pictures but those that the mask [N] marks."""
        is_kept = ~is_held_out[sampled.places]
        if len(sampled.labels[is_kept].unique()) < 2:
            raise TooFewClassesError("The masks show fewer than two classes. Add masks of another.")
        head = _new_head(features.blocks, classes, priors, features.device)
        # The head takes maps, so each position is passed as a map of 1 by 1. A held-out one gets no weight.
        return head.fit(
            sampled.x[:, :, None, None],
            sampled.labels[:, None, None],
            groups=groups[sampled.places],
            sample_weight=is_kept.float(),
        )

    def predictor_of(head: nn.Module) -> TorchPredictor:
        reading = features.reading(survey.ranges, survey.bands)
        return TorchPredictor(task, reading, features, outputs_type(head))

    with showing_stages(options.progress, QUIET_SECONDS):
        head = fit_without(is_held_out=torch.zeros_like(groups, dtype=torch.bool))
        has_class = torch.from_numpy(masks.areas > 0)
        folds = map_fitting.folds_of(survey, has_class, _FOLDS, _MAX_HELD_OUT)
        held_out = map_fitting.held_out_figures(
            task, survey, folds, fit_without, predictor_for=lambda fold_head, places: predictor_of(fold_head)
        )
    figures = map_fitting.with_tests(held_out, survey, predictor_of(head), options.progress)
    return features, survey, Fitted(head, task, figures)


def _new_task(survey: Survey, options: FitOptions) -> Segmentation:
    """Return the task: the class names, and the coding, which maps the masks' values or colors to them."""
    if options.template:  # An int8 export fits an existing model again, and keeps its classes and coding.
        return Segmentation(options.template.task.class_names, options.template.task.settings)
    masks = [picture.sample.target for picture in survey.training if picture.sample.target is not None]
    coding = coding_of(masks, options.ignore_value)
    settings = {"coding": coding.as_json()}
    return Segmentation(coding.class_names, settings)


def _new_head(
    blocks: Sequence[int], classes: Sequence[str], priors: Any, device: torch.device
) -> SpikedQDAHead2d:
    """Make an unfitted head. `blocks` are the numbers of features that the backbones' layers give."""
    in_order = priors_in_order(priors, classes)
    return SpikedQDAHead2d(
        sum(blocks), len(classes), class_names=classes, priors=in_order, blocks=blocks, device=device
    )


def _read_masks(task: Segmentation, survey: Survey) -> _Masks:
    """Read each training mask once. Those that cannot be used are named in a warning."""
    reader = task.mask_reader()
    usable = []
    areas = []
    examples: list[np.ndarray] = []
    for picture in survey.training:
        # Unlike `place` elsewhere, `picture.place` counts the samples as the user gave them. It serves only
        # to name a picture that has no path in a warning.
        mask = reader.read(picture.sample, picture.place, picture.size)
        if mask is None:
            continue
        usable.append(picture)
        # The mask holds class indices, which are negative where a pixel has no label.
        areas.append(np.bincount(mask[mask >= 0], minlength=len(task.class_names)) / mask.size)
        if len(examples) < _EXAMPLE_MASKS:
            size = with_longer_side(picture.size, min(max(picture.size), _MAX_EXAMPLE_SIDE))
            examples.append(resized_indices(mask, size))
    reader.warn_of_faults()
    if not usable:
        raise ValueError("No picture has a mask that can be used. The warnings name the causes.")
    return _Masks(survey._replace(training=usable), np.stack(areas), examples)


def _explicit_priors(priors: Priors, frequencies: np.ndarray, classes: Sequence[str]) -> Priors:
    """Replace None or "tempered" with numbers, from the classes' true frequencies [K] among the pixels.

    None stands for the frequencies themselves, and "tempered" raises them to a power below one. The head
    cannot count them itself, because the sampling shows it rare classes more often than they occur.
    """
    if isinstance(priors, dict) or priors == "uniform":
        return priors
    power = 1 if priors is None else TEMPERED_POWER
    return dict(zip(classes, (frequencies**power).tolist(), strict=True))


def _sample_positions(
    task: Segmentation, features: ImageFeatures, survey: Survey, areas: np.ndarray, progress: bool
) -> _Positions:
    """Run the backbones on the training pictures, and keep the features of some positions of each."""
    batches = []
    for places, maps in map_fitting.training_maps(features, survey, progress):
        _, _, height, width = maps.shape
        rates = positions.sampling_rates(areas, height * width)  # the share of each class's positions to keep
        indices = []  # into all the positions of the batch
        labels = []
        picture_places = []
        for row, place in enumerate(places):
            picture = survey.training[place]
            mask = read_mask(picture.sample.target, task.coding, picture.size)
            # With its contents as the seed, a picture gives the same positions in any order of the files.
            random = np.random.RandomState(list(picture.digest))
            drawn, drawn_labels = positions.sampled_positions(mask, (height, width), rates, random)
            indices.append(row * height * width + drawn)
            labels.append(drawn_labels)
            picture_places.append(np.full_like(drawn_labels, place))
        index = to_device(np.concatenate(indices), maps.device)
        batches.append(
            _Positions(
                x=maps.permute(0, 2, 3, 1).flatten(0, 2)[index],
                labels=torch.from_numpy(np.concatenate(labels)),
                places=torch.from_numpy(np.concatenate(picture_places)),
            )
        )
    return _Positions(
        x=torch.cat([batch.x for batch in batches]),
        labels=torch.cat([batch.labels for batch in batches]),
        places=torch.cat([batch.places for batch in batches]),
    )
