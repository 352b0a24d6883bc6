"""From normal pictures to a fitted anomaly head, and its figures."""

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

_SIDE = 252
_FOLDS = 2  # Each fold's head runs a cross-validation of its own, so more would take most of the fit's time.
_MOST_HELD_OUT = 48  # pictures, whose maps stay in memory
_FEWEST_GROUPS = 2
_FEWEST_ADVISED = 4
_HOTTEST = 1.25  # in multiples of the score at which a picture is flagged


class _FoldPredictor:
    """A fold's head on maps that are at hand. Its scores are scaled to the threshold of the final head."""

    def __init__(self, final: Predictor, outputs: HeadOutputs, maps: list[Tensor]) -> None:
        self.task = final.task
        self.reading = final.reading
        self.batch_size = final.batch_size
        self._outputs = outputs
        self._maps = maps
        self._scale = final.task.settings["threshold"] / settings_of(outputs.head)["threshold"]

    def outputs(self, batches: Iterable[PixelBatch]) -> Iterator[tuple[PixelBatch, Outputs]]:
        for batch in batches:
            found = self._outputs(torch.stack([self._maps[place] for place in batch.places]))
            found |= {name: self._scale * found[name] for name in ("score", "distances")}
            yield batch, {name: values.cpu().numpy() for name, values in found.items()}


def fit(
    samples: Sequence[Sample], options: FitOptions, outputs_type: type[HeadOutputs]
) -> tuple[ImageFeatures, Survey, Fitted]:
    survey = map_fitting.survey_of(samples, options)
    groups = survey.groups
    _require_enough(int(groups.max()) + 1)
    features = map_fitting.new_map_features(options, map_fitting.shaped_like(survey, _SIDE), _grid_for)
    folds = map_fitting.folds_of(
        survey, has_class=torch.ones(len(groups), 1, device="cpu"), count=_FOLDS, most_held_out=_MOST_HELD_OUT
    )

    head = SpikedAnomalyHead(features.out_features, device=features.device)
    statistics = head.new_statistics()
    kept: dict[int, Tensor] = {}  # the maps of the pictures in the folds
    for places, maps in map_fitting.training_maps(features, survey, options.progress):
        statistics.update(maps, groups=groups[places])
        kept |= {place: own.clone() for place, own in zip(places, maps, strict=True) if folds[place] >= 0}

    def fit_without(is_held_out: Tensor) -> nn.Module:
        places = [place for place in kept if not is_held_out[place]]
        if len(groups[places].unique()) < _FEWEST_GROUPS:
            raise TooFewClassesError
        fold_head = SpikedAnomalyHead(features.out_features, device=features.device)
        return fold_head.fit(torch.stack([kept[place] for place in places]), groups=groups[places])

    with showing_stages(options.progress, QUIET_SECONDS):
        head.fit_statistics(statistics)
        del statistics
        task = AnomalyDetection((), settings_of(head))
        reading = features.reading(survey.ranges, survey.bands)
        predictor = TorchPredictor(task, reading, features, outputs_type(head))

        def predictor_for(fold_head: nn.Module, places: list[int]) -> Predictor:
            return _FoldPredictor(predictor, outputs_type(fold_head), [kept[place] for place in places])

        held_out = map_fitting.held_out_figures(task, survey, folds, fit_without, predictor_for)
    figures = map_fitting.with_tests(held_out, survey, predictor, options.progress)
    return features, survey, Fitted(head, task, figures)


def settings_of(head: SpikedAnomalyHead) -> dict[str, Any]:
    """The threshold and the heat range for `AnomalyDetection`, from the head's held-out scores."""
    report = head.report()
    scores = report.typical_score * torch.logspace(0, 2, 4000, device="cpu")
    is_ordinary = head.novelty_of(scores).cpu() <= FLAGGED_NOVELTY
    threshold = float(scores[is_ordinary].max()) if is_ordinary.any() else report.typical_score
    threshold = max(threshold, torch.finfo(torch.float32).tiny)
    coldest = min((report.typical_distance + report.high_distance) / 2, threshold)
    return {"threshold": threshold, "heat_range": [coldest, _HOTTEST * threshold]}


def _grid_for(patch: int | None) -> Grid:
    """The grid for a transformer whose patches have this side, or for a CNN if that is None."""
    if patch is not None:
        return Grid(stride=patch, smoothing=0.125)
    # A CNN's last stage is left out, as it is coarse and specific to the classes it was trained on. Its
    # other stages are noisy at single positions, so they are smoothed fully.
    return Grid(stride=8, layer_count=3, smoothing=1)


def _require_enough(groups: int) -> None:
    if groups < _FEWEST_GROUPS:
        raise ValueError(
            "The normal pictures are all one picture, its copies or one group. Pass at least "
            f"{_FEWEST_ADVISED} that differ."
        )
    if groups < _FEWEST_ADVISED:
        warn(
            f"With only {groups} distinct normal pictures or groups, the novelty is very rough, and few "
            f"anomalies will be flagged. Pass at least {_FEWEST_ADVISED}."
        )
