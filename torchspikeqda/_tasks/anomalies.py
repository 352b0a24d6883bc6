"""The task of finding defects, with a model that was fitted on normal pictures alone.

The model has three outputs for each picture:

- "distances" [h, w] says how far each position on the grid of the features lies from the normal pictures.
- "score" condenses those into one number for the picture.
- "novelty" is that score on a scale from 0 to 1, relative to the scores of held-out normal pictures.

This file measures and reports those outputs. A `Sample` is a picture with its *target*, the truth about it.
A `Result` holds the model's outputs for it, which are empty if it cannot be read, and its original size.
`Figures` are the metrics of many results. The base class `Task` documents the class attributes.
"""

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
    """A picture's target is a `Condition`: its kind, such as "good" or "scratch", and any mask of defects.

    "Good" and "normal" both mean free of defects. The settings hold `threshold`, the score at which the
    novelty is 0.95 and above which a picture is *flagged*, and `heat_range`, the distances that are drawn as
    the coldest and the hottest in every picture.
    """

    name = "anomaly detection"
    title = "an anomaly detector"
    default_backbone = "facebook/dinov2-small"
    output_names = ("score", "novelty", "distances")
    metrics_type = AnomalyEvaluation
    error_rates = (_FALSE_ALARMS,)  # the metrics from `headline` for which lower is better
    flags = frozenset({"true_masks"})
    suspects_title = "good pictures that are flagged, and anomalies that are missed"
    suspect_columns = ("kind", "score", "novelty")

    @classmethod
    def training_samples(cls, source: Source, progress: bool) -> list[Sample]:
        """Find the pictures for a fit in a folder. Raise if any option for a table was given."""
        refuse_table_options(source.table, "--normal takes a folder")
        return normal_samples(source.path)

    def samples_in(self, source: Source) -> list[Sample]:
        """Find the pictures for an evaluation, with their conditions, in a folder or a table."""
        table = source.table._asdict()
        return condition_samples(
            source.path, labels=None, masks=source.masks, groups=None, table=table, progress=True
        )

    def figures(self, samples: Sequence[Sample], results: Iterable[Result]) -> Figures:
        """Measure the scores against the conditions, and the distances against any masks of defects."""
        conditions = [sample.target for sample in samples]  # None for a picture without a label
        has_masks = any(condition and condition.mask is not None for condition in conditions)
        scores = np.full(len(samples), np.nan, np.float32)  # NaN marks a picture that is left out.
        novelty = scores.copy()
        pixel_counts = None  # the sum of the pictures' histograms, if there are masks
        paths = []
        reader = MaskReader(_defects_of)  # It gives None for a mask that it cannot use, and warns at the end.
        examples = Examples()

        for place, (sample, result) in enumerate(zip(samples, results, strict=True)):
            paths.append(result.path)
            if not (result.outputs and sample.target):
                continue
            scores[place] = result.outputs["score"]
            novelty[place] = result.outputs["novelty"]
            self._offer_as_example(examples, sample, result, place)
            histogram = _pixel_histogram_of(sample, result, place, reader) if has_masks else None
            if histogram is not None:
                pixel_counts = histogram if pixel_counts is None else pixel_counts + histogram
        reader.warn_of_faults()
        if np.isnan(scores).all():
            raise ValueError("No picture can be read. Pass files such as JPEG or PNG.")

        is_anomalous = [condition is not None and not condition.is_normal for condition in conditions]
        metrics = AnomalyEvaluation(
            scores=scores,
            novelty=novelty,
            is_anomalous=np.array(is_anomalous),
            kinds=tuple(condition.kind if condition else "" for condition in conditions),
            pixel_counts=pixel_counts,
        )
        return Figures(metrics=metrics, paths=paths, examples=examples.chosen())

    def _offer_as_example(self, examples: Examples, sample: Sample, result: Result, place: int) -> None:
        """Offer the picture with the index `place` to the chart, which shows a few pictures for each reason.

        Those are the likeliest false alarms, the likeliest misses, and the clearest anomalies. `examples`
        keeps the ones with the highest priority, and calls `draw(reason)` for them.
        """
        score = float(result.outputs["score"])
        draw = partial(self._example, result)
        if sample.target.is_normal:
            examples.offer(place, "good, highest score", priority=score, draw=draw)
        else:
            examples.offer(place, "anomaly, lowest score", priority=-score, draw=draw)
            examples.offer(place, "anomaly, highest score", priority=score, draw=draw)

    def _example(self, result: Result, reason: str) -> Example:
        assert result.pixels is not None
        picture = preview_of(result.pixels, result.size)
        panels = {"picture": picture, "heat": self.overlaid(picture, result)}
        caption = f"novelty {result.outputs['novelty']:.3f}"
        return Example(path=result.path, reason=reason, caption=caption, panels=panels)

    def headline(self, metrics: AnomalyEvaluation) -> tuple[str, float]:
        """Return the one metric by which to compare two models, with its name."""
        if np.isnan(metrics.auroc):  # It needs both normal and anomalous pictures.
            return _FALSE_ALARMS, metrics.false_alarm_rate
        return "AUROC", metrics.auroc

    def columns(self, top: int) -> list[str]:
        """Name the columns of the table of predictions. `top` applies only to classification."""
        return ["score", "novelty"]

    def cells(self, result: Result, top: int) -> list[Cell]:
        return [float(result.outputs["score"]), float(result.outputs["novelty"])]

    def overlaid(self, picture: np.ndarray, result: Result) -> np.ndarray:
        """Draw the distances as a heat map over the picture [H, W, 3]."""
        height, width, _ = picture.shape
        coldest, hottest = self.settings["heat_range"]
        heat = resized_map(result.outputs["distances"], (height, width))
        return with_heat(picture, heat, coldest, hottest)

    def suspects(self, figures: Figures) -> list[Suspect]:
        """List the false alarms and the missed anomalies that have a file, the worst first."""
        metrics = figures.metrics
        suspects = []
        for index in metrics.suspects:
            path = figures.paths[index]
            if not path:
                continue
            kind = metrics.kinds[index]
            score = float(metrics.scores[index])
            novelty = float(metrics.novelty[index])
            remark = f"{kind}, score {score:.3g}, novelty {novelty:.3f}"
            suspects.append(Suspect(path, cells=[kind, score, novelty], remark=remark))
        return suspects

    def drawings(self, figures: FitFigures, reading: Reading) -> dict[str, "Figure"]:
        """Draw a fit's chart of the scores above the examples. The key goes into the file's name."""
        # These are imported late, so that serving a model needs no matplotlib.
        from .._drawing.anomalies import draw_scores
        from .._drawing.sheets import examples_figure, no_evaluation_figure

        headline = figures.headline  # on held-out pictures, or None if there were too few
        if headline is None:
            return {"scores": no_evaluation_figure()}
        figure, ax = examples_figure(headline.examples, chart_rows=len(set(headline.metrics.kinds)))
        draw_scores(headline.metrics, self.settings["threshold"], ax)
        return {"scores": figure}


def _defects_of(condition: Condition, size: Size) -> np.ndarray:
    """Read which pixels are defective. The `MaskReader` that calls this resizes them to `size`."""
    if condition.mask is None:
        raise ValueError("it has no mask, so its pixels are not counted")
    return read_defects(condition.mask)


def _pixel_histogram_of(sample: Sample, result: Result, place: int, reader: MaskReader) -> np.ndarray | None:
    """Count a picture's normal and defective pixels by distance, [2, bins].

    An anomaly without a usable mask gives None.
    """
    defects = None  # A normal picture has none.
    if not sample.target.is_normal:
        defects = reader.read(sample, place, result.size)
        if defects is None:
            return None
    distances = resized_map(result.outputs["distances"], result.size)
    return pixel_histogram(distances, defects)
