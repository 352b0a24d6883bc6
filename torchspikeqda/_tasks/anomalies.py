"""How far a picture, and each part of it, lies from the normal pictures of the fit."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from .._drawing.examples import Example, Examples, preview_of
from .._drawing.overlays import with_heat
from .._metrics.anomalies import AnomalyEvaluation, pixel_histogram
from .._pictures.conditions import Condition, condition_samples, normal_samples
from .._pictures.masks.matching import MaskReader
from .._pictures.masks.reading import read_defects
from .._pictures.resizing import Size, resized_map
from .._pictures.samples import Sample
from .._pictures.sources import refuse_table_options
from .._pictures.streaming import Reading
from .task import Cell, Figures, FitFigures, Result, Source, Suspect, Task

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FALSE_ALARMS = "share of false alarms"


class AnomalyDetection(Task):
    """A target is a `Condition`.

    The settings hold `threshold`, the score at which the novelty is 0.95, and `heat_range`, the distances
    that are drawn as the coldest and the hottest in every picture.
    """

    name = "anomaly detection"
    title = "an anomaly detector"
    default_backbone = "facebook/dinov2-small"
    output_names = ("score", "novelty", "distances")  # The last is [h, w], on the grid of the features.
    metrics_type = AnomalyEvaluation
    error_rates = (_FALSE_ALARMS,)
    flags = frozenset({"true_masks"})
    suspects_title = "good pictures that are flagged, and anomalies that are missed"
    suspect_columns = ("kind", "score", "novelty")

    @classmethod
    def training_samples(cls, source: Source) -> list[Sample]:
        refuse_table_options(source.table, "--normal takes a folder")
        return normal_samples(source.path)

    def samples_in(self, source: Source) -> list[Sample]:
        return condition_samples(source.path, None, source.masks, None, source.table._asdict(), progress=True)

    def figures(self, samples: Sequence[Sample], results: Iterable[Result]) -> Figures:
        scores = np.full(len(samples), np.nan, np.float32)
        novelty = scores.copy()
        paths = []
        has_masks = any(sample.target and sample.target.mask is not None for sample in samples)
        pixel_counts = None
        reader = MaskReader(_defects_of)
        examples = Examples()
        for place, (sample, result) in enumerate(zip(samples, results, strict=True)):
            paths.append(result.path)
            if not (result.outputs and sample.target):
                continue
            scores[place] = result.outputs["score"]
            novelty[place] = result.outputs["novelty"]
            self._offer(examples, sample, result, place)
            if has_masks and (counts := _pixel_counts(sample, result, place, reader)) is not None:
                pixel_counts = counts if pixel_counts is None else pixel_counts + counts
        reader.warn_of_faults()
        if np.isnan(scores).all():
            raise ValueError("No picture can be read. Pass files such as JPEG or PNG.")
        metrics = AnomalyEvaluation(
            scores=scores,
            novelty=novelty,
            is_anomalous=np.array([bool(one.target) and not one.target.is_normal for one in samples]),
            kinds=tuple(sample.target.kind if sample.target else "" for sample in samples),
            pixel_counts=pixel_counts,
        )
        return Figures(metrics, paths, examples.chosen())

    def headline(self, metrics: AnomalyEvaluation) -> tuple[str, float]:
        if np.isnan(metrics.auroc):
            return _FALSE_ALARMS, metrics.false_alarm_rate
        return "AUROC", metrics.auroc

    def columns(self, top: int) -> list[str]:
        return ["score", "novelty"]

    def cells(self, result: Result, top: int) -> list[Cell]:
        return [float(result.outputs["score"]), float(result.outputs["novelty"])]

    def overlaid(self, picture: np.ndarray, result: Result) -> np.ndarray:
        height, width, _ = picture.shape
        coldest, hottest = self.settings["heat_range"]
        return with_heat(picture, resized_map(result.outputs["distances"], (height, width)), coldest, hottest)

    def suspects(self, figures: Figures) -> list[Suspect]:
        metrics = figures.metrics
        suspects = []
        for index in metrics.suspects:
            if path := figures.paths[index]:
                kind = metrics.kinds[index]
                score = float(metrics.scores[index])
                novelty = float(metrics.novelty[index])
                remark = f"{kind}, score {score:.3g}, novelty {novelty:.3f}"
                suspects.append(Suspect(path, [kind, score, novelty], remark))
        return suspects

    def drawings(self, figures: FitFigures, reading: Reading) -> dict[str, "Figure"]:
        from .._drawing.anomalies import draw_scores
        from .._drawing.sheets import examples_figure, no_evaluation_figure

        headline = figures.headline
        if headline is None:
            return {"scores": no_evaluation_figure()}
        figure, ax = examples_figure(headline.examples, chart_rows=len(set(headline.metrics.kinds)))
        draw_scores(headline.metrics, self.settings["threshold"], ax)
        return {"scores": figure}

    def _offer(self, examples: Examples, sample: Sample, result: Result, place: int) -> None:
        score = float(result.outputs["score"])
        draw = partial(self._example, result)
        if sample.target.is_normal:
            examples.offer(place, "good, highest score", merit=score, draw=draw)
        else:
            examples.offer(place, "anomaly, lowest score", merit=-score, draw=draw)
            examples.offer(place, "anomaly, highest score", merit=score, draw=draw)

    def _example(self, result: Result, reason: str) -> Example:
        assert result.pixels is not None
        picture = preview_of(result.pixels, result.size)
        panels = {"picture": picture, "heat": self.overlaid(picture, result)}
        return Example(result.path, reason, f"novelty {result.outputs['novelty']:.3f}", panels)


def _defects_of(condition: Condition, size: Size) -> np.ndarray:
    if condition.mask is None:
        raise ValueError("it has no mask, so its pixels are not counted")
    return read_defects(condition.mask)


def _pixel_counts(sample: Sample, result: Result, place: int, reader: MaskReader) -> np.ndarray | None:
    """None for an anomaly whose defects have no mask."""
    defects = None
    if not sample.target.is_normal:
        defects = reader.read(sample, place, result.size)
        if defects is None:
            return None
    return pixel_histogram(resized_map(result.outputs["distances"], result.size), defects)
