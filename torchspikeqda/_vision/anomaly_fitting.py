"""Fit the head of an `AnomalyDetector` on normal pictures, and evaluate it.

The head gives each position of a feature map a distance from the normal ones. From those it gives a picture
a score, and a novelty, which is the share of normal pictures that score lower. The steps are:

1. Read each picture once, which gives the `Survey`, and build the backbones.
2. Run the backbones. All the maps enter the head's statistics, and those of a few pictures are also kept.
3. Fit the head, and find the score above which a picture is flagged.
4. Cross-validate on the kept maps, and evaluate on any test parts.

The survey is what is known before any backbone runs: the training pictures with their sizes and groups, the
samples of any test parts, and how to convert the files to 8-bit RGB. A group is a set of pictures that are
held out together, such as copies. A picture's place is its index among the survey's training pictures.
`map_fitting.py` makes the survey, and has the other steps that the fit on masks shares.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._anomaly import SpikedAnomalyHead
from .._common.messages import TooFewClassesError, warn
from .._common.progress import showing_stages
from .._metrics.anomalies import FLAGGED_NOVELTY
from .._pictures.samples import Sample
from .._pictures.streaming import PixelBatch
from .._tasks.anomalies import AnomalyDetection
from .._tasks.running import Predictor
from .._tasks.task import Outputs
from . import map_fitting
from .building import FitOptions
from .features import ImageFeatures
from .fitting import QUIET_SECONDS, Fitted
from .map_features import Grid
from .map_fitting import Survey
from .outputs import HeadOutputs
from .predictor import TorchPredictor

_DEFAULT_SIDE = 252  # The default image size has the area of a square of this side.
_FOLDS = 2  # Each fold's head runs a cross-validation of its own, so more would take most of the fit's time.
_MAX_HELD_OUT = 48  # Cross-validation uses at most this many pictures, whose maps stay in memory.
_MIN_GROUPS = 2
_ADVISED_GROUPS = 4
_HOTTEST = 1.25  # A heat map reaches its hottest color at this multiple of the threshold.
_THRESHOLD_CANDIDATES = 4000  # The threshold is chosen among this many scores.


def fit(
    samples: Sequence[Sample], options: FitOptions, outputs_type: type[HeadOutputs]
) -> tuple[ImageFeatures, Survey, Fitted]:
    """Return the module that computes the maps, the survey, and the fitted head with its metrics.

    `outputs_type` wraps a head, so that it gives the outputs "distances", "score" and "novelty".
    """
    survey = map_fitting.survey_of(samples, options)
    groups = survey.groups
    _require_enough_groups(int(groups.max()) + 1)
    default_size = map_fitting.shaped_like(survey, _DEFAULT_SIDE)
    features = map_fitting.new_map_features(options, default_size, _grid_for)
    has_class = torch.ones(len(groups), 1, device="cpu")  # All the pictures are of one class.
    folds = map_fitting.folds_of(survey, has_class, _FOLDS, _MAX_HELD_OUT)

    head = SpikedAnomalyHead(features.out_features, device=features.device)
    statistics = head.new_statistics()  # collects the head's training data, a batch at a time
    kept_maps: dict[int, Tensor] = {}  # of the pictures that are in a fold, by place
    for places, maps in map_fitting.training_maps(features, survey, options.progress):
        statistics.update(maps, groups=groups[places])
        for row, place in enumerate(places):
            if folds[place] != map_fitting.NO_FOLD:
                kept_maps[place] = maps[row].clone()  # A view would keep the whole batch alive.

    def fit_without(is_held_out: Tensor) -> nn.Module:
        """Fit a fold's head on the kept maps, except those of the pictures that the mask marks."""
        places = [place for place in kept_maps if not is_held_out[place]]
        if len(groups[places].unique()) < _MIN_GROUPS:
            raise TooFewClassesError  # On this error, `held_out_figures` skips the fold.
        fold_head = SpikedAnomalyHead(features.out_features, device=features.device)
        return fold_head.fit(torch.stack([kept_maps[place] for place in places]), groups=groups[places])

    with showing_stages(options.progress, QUIET_SECONDS):
        head.fit_statistics(statistics)
        del statistics  # Free their memory before the folds are fitted.
        task = AnomalyDetection(class_names=(), settings=settings_of(head))
        reading = features.reading(survey.ranges, survey.bands)
        predictor = TorchPredictor(task, reading, features, outputs_type(head))

        def predictor_for(fold_head: nn.Module, places: list[int]) -> Predictor:
            return _FoldPredictor(predictor, outputs_type(fold_head), [kept_maps[place] for place in places])

        held_out = map_fitting.held_out_figures(task, survey, folds, fit_without, predictor_for)
    figures = map_fitting.with_tests(held_out, survey, predictor, options.progress)
    return features, survey, Fitted(head, task, figures)


def _require_enough_groups(groups: int) -> None:
    if groups < _MIN_GROUPS:
        raise ValueError(
            "The normal pictures are all one picture, its copies or one group. Pass at least "
            f"{_ADVISED_GROUPS} that differ."
        )
    if groups < _ADVISED_GROUPS:
        warn(
            f"With only {groups} distinct normal pictures or groups, the novelty is very rough, and few "
            f"anomalies will be flagged. Pass at least {_ADVISED_GROUPS}."
        )


def _grid_for(patch: int | None) -> Grid:
    """Return the maps' grid for a transformer whose patches have this side, or for a CNN if it is None.

    The stride is a position's side in pixels. The smoothing, from 0 to 1, is how far each position's features
    move toward the mean of the 3 by 3 positions around it.
    """
    if patch is not None:
        return Grid(stride=patch, smoothing=0.125)
    # A CNN's last stage is left out, as it is coarse and specific to the classes it was trained on. Its
    # other stages are noisy at single positions, so they are smoothed fully.
    return Grid(stride=8, layer_count=3, smoothing=1)


def settings_of(head: SpikedAnomalyHead) -> dict[str, Any]:
    """Derive the settings of the task `AnomalyDetection` from the head's held-out scores.

    "threshold" is the score above which a picture is flagged. "heat_range" holds the distances that a heat
    map draws in its coldest and its hottest color.
    """
    report = head.report()
    # A picture is flagged if its novelty exceeds `FLAGGED_NOVELTY`. Find the highest score that is not, among
    # candidates from the median score of the normal pictures to 100 times that.
    scores = report.typical_score * torch.logspace(0, 2, _THRESHOLD_CANDIDATES, device="cpu")
    is_unflagged = head.novelty_of(scores).cpu() <= FLAGGED_NOVELTY
    threshold = float(scores[is_unflagged].max()) if is_unflagged.any() else report.typical_score
    threshold = max(threshold, torch.finfo(torch.float32).tiny)  # `_FoldPredictor` divides by it.
    # The colors start halfway between the median and the 99th percentile of the normal positions' distances.
    coldest = min((report.typical_distance + report.high_distance) / 2, threshold)
    return {"threshold": threshold, "heat_range": [coldest, _HOTTEST * threshold]}


class _FoldPredictor:
    """A `Predictor` that runs a fold's head on kept maps, and so needs no pass of the backbones.

    Each fold's head has its own scale of scores. They are rescaled so that its threshold becomes that of the
    `final` model, the one fitted on all the pictures. That lets the folds be evaluated together.

    `maps` holds the map of each picture to predict, in order. A batch's `places` index that list, and its
    pixels are not used here.
    """

    def __init__(self, final: Predictor, head_outputs: HeadOutputs, maps: list[Tensor]) -> None:
        self.task = final.task
        self.reading = final.reading
        self.batch_size = final.batch_size
        self._head_outputs = head_outputs
        self._maps = maps
        self._scale = final.task.settings["threshold"] / settings_of(head_outputs.head)["threshold"]

    def outputs(self, batches: Iterable[PixelBatch]) -> Iterator[tuple[PixelBatch, Outputs]]:
        for batch in batches:
            outputs = self._head_outputs(torch.stack([self._maps[place] for place in batch.places]))
            for name in ("score", "distances"):
                outputs[name] = self._scale * outputs[name]
            yield batch, {name: values.cpu().numpy() for name, values in outputs.items()}
