"""From pictures with masks to a fitted head for every position, and its figures."""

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
_MOST_HELD_OUT = 100  # pictures. Each costs a second pass of the backbones.
_MASKS_FOR_THE_SIZE = 32
_LONGEST_MASK_SIDE = 1024  # of those that are kept to choose the size


class _Masks(NamedTuple):
    """What is kept of a first reading of the training masks."""

    survey: Survey  # without the pictures whose masks cannot be used
    areas: np.ndarray  # [N, K]: each class's share of each picture
    examples: list[np.ndarray]  # the first few masks


class _Positions(NamedTuple):
    x: Tensor  # [n, p], on the device
    labels: Tensor  # [n]
    pictures: Tensor  # the place of each one's picture, [n]


def fit(
    samples: Sequence[Sample], options: FitOptions, outputs_type: type[HeadOutputs]
) -> tuple[ImageFeatures, Survey, Fitted]:
    survey = map_fitting.survey_of(samples, options)
    task = _new_task(survey, options)
    classes = task.class_names
    given_priors = checked_priors(_new_head, options.priors, classes)
    survey, areas, examples = _read_masks(task, survey)
    priors = _as_numbers(given_priors, areas.mean(0), classes)

    size = positions.size_for(examples, len(classes), partial(map_fitting.shaped_like, survey))
    features = map_fitting.new_map_features(options, size, lambda patch: Grid(positions.STRIDE))
    if options.progress:
        height, width = features.working_size
        say(f"Classes: {listed(classes, 30)}. The backbone sees {height} by {width} pixels.")
    sampled = _sampled(task, features, survey, areas, options.progress)
    groups = survey.groups

    def fit_without(is_held_out: Tensor) -> nn.Module:
        is_kept = ~is_held_out[sampled.pictures]
        if len(sampled.labels[is_kept].unique()) < 2:
            raise TooFewClassesError("The masks show fewer than two classes. Add masks of another.")
        head = _new_head(features.blocks, classes, priors, features.device)
        return head.fit(
            sampled.x[:, :, None, None],
            sampled.labels[:, None, None],
            groups=groups[sampled.pictures],
            sample_weight=is_kept.float(),
        )

    def predictor_of(head: nn.Module) -> TorchPredictor:
        reading = features.reading(survey.ranges, survey.bands)
        return TorchPredictor(task, reading, features, outputs_type(head))

    with showing_stages(options.progress, QUIET_SECONDS):
        head = fit_without(torch.zeros_like(groups, dtype=torch.bool))
        folds = map_fitting.folds_of(survey, torch.from_numpy(areas > 0), _FOLDS, _MOST_HELD_OUT)
        held_out = map_fitting.held_out_figures(
            task, survey, folds, fit_without, lambda head, _: predictor_of(head)
        )
    figures = map_fitting.with_tests(held_out, survey, predictor_of(head), options.progress)
    return features, survey, Fitted(head, task, figures)


def _new_task(survey: Survey, options: FitOptions) -> Segmentation:
    if options.template:
        return Segmentation(options.template.task.class_names, options.template.task.settings)
    masks = [one.sample.target for one in survey.training if one.sample.target is not None]
    coding = coding_of(masks, options.ignore_value)
    settings = {"coding": coding.as_json()}
    return Segmentation(coding.class_names, settings)


def _new_head(
    blocks: Sequence[int], classes: Sequence[str], priors: Any, device: torch.device
) -> SpikedQDAHead2d:
    in_order = priors_in_order(priors, classes)
    return SpikedQDAHead2d(
        sum(blocks), len(classes), class_names=classes, priors=in_order, blocks=blocks, device=device
    )


def _read_masks(task: Segmentation, survey: Survey) -> _Masks:
    reader = task.mask_reader()
    usable = []
    areas = []
    examples: list[np.ndarray] = []
    for one in survey.training:
        mask = reader.read(one.sample, one.place, one.size)
        if mask is None:
            continue
        usable.append(one)
        areas.append(np.bincount(mask[mask >= 0], minlength=len(task.class_names)) / mask.size)
        if len(examples) < _MASKS_FOR_THE_SIZE:
            size = with_longer_side(one.size, min(max(one.size), _LONGEST_MASK_SIDE))
            examples.append(resized_indices(mask, size))
    reader.warn_of_faults()
    if not usable:
        raise ValueError("No picture has a mask that can be used. The warnings name the causes.")
    return _Masks(survey._replace(training=usable), np.stack(areas), examples)


def _as_numbers(priors: Priors, frequencies: np.ndarray, classes: Sequence[str]) -> Priors:
    """The head sees rare classes more often than they occur, so it must be told their frequencies."""
    if isinstance(priors, dict) or priors == "uniform":
        return priors
    power = 1 if priors is None else TEMPERED_POWER
    return dict(zip(classes, (frequencies**power).tolist(), strict=True))


def _sampled(
    task: Segmentation, features: ImageFeatures, survey: Survey, areas: np.ndarray, progress: bool
) -> _Positions:
    parts = []
    for places, maps in map_fitting.training_maps(features, survey, progress):
        _, _, height, width = maps.shape
        rates = positions.sampling_rates(areas, height * width)
        found = []
        for row, place in enumerate(places):
            one = survey.training[place]
            mask = read_mask(one.sample.target, task.coding, one.size)
            random = np.random.RandomState(list(one.digest))
            chosen, labels = positions.sampled_positions(mask, (height, width), rates, random)
            found.append(np.stack([row * height * width + chosen, labels, np.full_like(labels, place)]))
        index, labels, pictures = np.concatenate(found, 1)
        x = maps.permute(0, 2, 3, 1).flatten(0, 2)[to_device(index, maps.device)]
        parts.append(_Positions(x, torch.from_numpy(labels), torch.from_numpy(pictures)))
    return _Positions(*map(torch.cat, zip(*parts, strict=True)))
