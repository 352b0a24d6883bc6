"""The steps of an int8 export that concern fitting the head again.

Quantizing a backbone changes its features a little, so `exporting.export_int8` fits a new head on the
features of the quantized graph. For that the user passes the training pictures again. This file checks them
against the model, picks some for calibration, and lets a fit take its features from an ONNX graph.

A `Task` holds the model's class names. It is a `LabelTask` for classes or tags, and a `Segmentation` for
masks. A sample's target is its label, tags or mask, and `to_fit` selects the samples for training. A report
is a fitted head's description of itself, in which each class's entry has its `prior` and its number of
samples, `rows`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._anomaly_report import AnomalyReport
from ..._common.messages import listed, warn
from ..._pictures.masks.codings import coding_of
from ..._pictures.samples import Sample, to_fit
from ..._pictures.streaming import Reading, batches_of
from ..._report import Report
from ..._tasks.labels import LabelTask
from ..._tasks.masks import Segmentation
from ..._tasks.task import Task
from ..features import ImageFeatures
from .graphs import FEATURES, PIXELS

_CALIBRATION_PIXELS = 128 * 128**2  # in all the calibration pictures together, counting each view
_MIN_CALIBRATION_PICTURES = 16
_FEW_SAMPLES = 0.5  # A refit on less than this share of the model's own samples gets a warning.
_REMEDY = "Pass the pictures that the model was fitted on"


def with_own_classes(task: Task, samples: Sequence[Sample]) -> Sequence[Sample]:
    """Return the samples with their class names spelled as the model spells them.

    Raises ValueError unless their labels or tags are exactly the model's classes. Masks with other values
    only get a warning.
    """
    if isinstance(task, Segmentation):
        _warn_of_new_mask_values(task, samples)
    if not isinstance(task, LabelTask):
        return samples
    samples = task.in_own_spelling(samples)
    given = task.classes_in(sample.target for sample in to_fit(samples))
    if new := [name for name in given if name not in task.class_names]:
        raise ValueError(
            f"The pictures for int8 have the classes {listed(new)}, which the model does not know. "
            f"{_REMEDY}, or update it first."
        )
    _require_classes(task.class_names, given)
    return samples


def priors_in(report: Report | AnomalyReport) -> list[float] | None:
    """Return a fitted head's priors, if it has any, so that a refit on other frequencies keeps them."""
    if isinstance(report, AnomalyReport) or not all(entry.prior is not None for entry in report.classes):
        return None
    return [entry.prior or 0.0 for entry in report.classes]  # The `or` only tells mypy that none is None.


def check_refit(original: Report | AnomalyReport, refitted: Report | AnomalyReport) -> None:
    """Raise if the refitted head lacks classes of the original, and warn if it has learned from much less."""
    if isinstance(original, Report) and isinstance(refitted, Report):
        _require_classes(_fitted_classes(original), _fitted_classes(refitted))
        if original.unlabeled_samples and not refitted.unlabeled_samples:
            warn(
                "The model also learned from unlabeled pictures, and the int8 head has not. Pass them with "
                "--unlabeled (unlabeled= in Python)."
            )
    share = _sample_count(refitted) / _sample_count(original)
    if share < _FEW_SAMPLES:
        warn(
            f"The int8 head has only {share:.0%} as many samples as the model's own, so it may be worse than "
            f"the model by more than the two figures show. {_REMEDY}."
        )


def calibration_pixels(samples: Sequence[Sample], reading: Reading, views: int) -> np.ndarray:
    """Read some training pictures, spread evenly over the list, as `uint8` [n, 3, H, W]."""
    training = to_fit(samples)
    height, width = reading.size
    count = max(_CALIBRATION_PIXELS // (views * height * width), _MIN_CALIBRATION_PICTURES)
    places = np.linspace(0, len(training) - 1, min(count, len(training))).round().astype(int)
    batches = list(batches_of([training[place].picture for place in places], reading, batch_size=count))
    if not batches:
        raise ValueError("No picture for int8 can be read. Pass files such as JPEG or PNG.")
    return np.ascontiguousarray(batches[0].pixels.transpose(0, 3, 1, 2))


class GraphFeatures(ImageFeatures):
    """Stands in for the module `like` in a fit. It resizes as that does, but an ONNX session then embeds."""

    def __init__(self, like: ImageFeatures, session: Any) -> None:
        encoders: Any = list(like.encoders)
        super().__init__(encoders, like.image_size, like.views, like.center_crop)
        self._session = session

    def embed(self, pixels: Tensor) -> Tensor:
        (x,) = self._session.run([FEATURES], {PIXELS: pixels.to(torch.uint8).contiguous().numpy()})
        return torch.from_numpy(x)


def _warn_of_new_mask_values(task: Segmentation, samples: Sequence[Sample]) -> None:
    masks = [sample.target for sample in to_fit(samples) if sample.target is not None]
    # A coding says which values or colors of the masks are classes, and which one marks unlabeled pixels.
    given = coding_of(masks, task.coding.ignore).class_names
    if new := [name for name in given if name not in task.class_names]:
        warn(
            f"The masks for int8 have the values {listed(new)}, which are no classes of the model. The file "
            f"keeps the model's own, {listed(task.class_names)}. To learn others, run fit again."
        )


def _fitted_classes(report: Report) -> list[str]:
    """Return the names of the classes that had samples in the fit."""
    return [entry.name or str(entry.label) for entry in report.classes if entry.rows]


def _sample_count(report: Report | AnomalyReport) -> int:
    if isinstance(report, AnomalyReport):
        return report.samples
    return sum(entry.rows for entry in report.classes)


def _require_classes(model_classes: Sequence[str], given: Sequence[str]) -> None:
    if missing := [name for name in model_classes if name not in given]:
        raise ValueError(
            f"The pictures for int8 lack the model's classes {listed(missing)}, so the file could not "
            f"predict them. {_REMEDY}."
        )
