"""The task of giving each picture any number of tags, which is multi-label classification.

The model gives a probability for each of the K tags. A tag is predicted when that reaches the tag's own
threshold, which the fit chooses on its cross-validated predictions. The base classes `Task` and `LabelTask`
document the class attributes, and do the reading and the measuring. `Metrics` holds the probabilities and
labels [N, K] of N pictures, and computes metrics from them.
"""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._common.labels import IGNORED_LABEL
from .._metrics.arithmetic import defined_mean
from .._metrics.kinds import DEFAULT_THRESHOLD
from .._metrics.labels import Metrics
from .._metrics.thresholds import cross_fitted_thresholds, tag_thresholds
from .._pictures.labels import class_name
from .._pictures.tags import WRITTEN_SEPARATOR, Tags
from .labels import LabelTask
from .task import Cell, Figures, Result, Suspect

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Tagging(LabelTask):
    """A picture's target is a sorted tuple of names, which may be empty, or None if its tags are unknown."""

    name = "tagging"
    title = "a model for tags"
    output_names = ("probabilities",)
    flags = frozenset({"views", "tags"})  # of the command, for this task
    chart_name = "tags"
    suspects_title = "most doubtful tags"
    suspect_columns = ("labels", "predicted", "probability")

    @property
    def thresholds(self) -> np.ndarray:
        """[K]: the probability from which each tag is predicted."""
        return np.array(self.settings["thresholds"], np.float32)

    @classmethod
    def classes_in(cls, targets: Iterable[Tags | None]) -> list[str]:
        return sorted({name for target in targets if target for name in target})

    @classmethod
    def require_enough(cls, classes: Sequence[str]) -> None:
        if not classes:
            raise ValueError("A fit needs a tag, but no picture that can be read has one. Tag some pictures.")

    @classmethod
    def renamed(cls, target: Tags | None, names: Mapping[str, str | None]) -> Tags | None:
        """Return the tags under their new `names`. A tag whose new name is None is dropped."""
        if target is None:
            return None
        new_names = [names.get(name, name) for name in target]
        return tuple(sorted({name for name in new_names if name}))

    @classmethod
    def encoded(cls, targets: Sequence[Tags | None], classes: Sequence[str]) -> np.ndarray:
        """Return labels [N, K] of 0 and 1. A picture whose tags are unknown gets a row of IGNORED_LABEL."""
        # `class_name` gives a name the Unicode form that the targets have.
        column_of = {class_name(name): column for column, name in enumerate(classes)}
        labels = np.zeros((len(targets), len(classes)), np.int64)
        for row, target in zip(labels, targets, strict=True):
            if target is None:
                row[:] = IGNORED_LABEL
            else:
                columns = [column_of[name] for name in target if name in column_of]
                row[columns] = 1
        return labels

    @classmethod
    def calibrated(cls, classes: Sequence[str], held_out: Metrics | None) -> tuple[LabelTask, Metrics | None]:
        """Make the task for a new fit, with thresholds chosen on the fit's cross-validated predictions.

        Those predictions are returned too, with the thresholds by which to judge them.
        """
        if held_out is None:
            return cls(classes, settings={"thresholds": [DEFAULT_THRESHOLD] * len(classes)}), None
        thresholds = tag_thresholds(held_out.probabilities, held_out.labels, held_out.groups)
        task = cls(classes, settings={"thresholds": thresholds.tolist()})
        # The F1 would be too high at thresholds that the same samples chose. So each sample is judged by
        # thresholds that were chosen without it.
        cross_fitted = cross_fitted_thresholds(held_out.probabilities, held_out.labels, held_out.groups)
        return task, dataclasses.replace(held_out, thresholds=cross_fitted)

    def metrics(self, probabilities: np.ndarray, labels: np.ndarray) -> Metrics:
        return Metrics(probabilities, labels, class_names=self.class_names, thresholds=self.thresholds)

    def headline(self, metrics: Metrics) -> tuple[str, float]:
        """Return the one metric by which to compare two models. It skips the tags without samples."""
        return "mean average precision", defined_mean(metrics.average_precision)

    def labels_of(self, result: Result) -> Tags:
        """Return the tags that reach their thresholds."""
        return self._names_where(result.outputs["probabilities"] >= self.thresholds)

    def columns(self, top: int) -> list[str]:
        """Name the columns of the table of predictions. `top` applies only to classification."""
        return ["labels", *(f"probability_{name}" for name in self.class_names)]

    def cells(self, result: Result, top: int) -> list[Cell]:
        """Fill in those columns from the model's outputs for one picture."""
        predicted = WRITTEN_SEPARATOR.join(self.labels_of(result))
        probabilities = result.outputs["probabilities"].tolist()
        return [predicted, *probabilities]

    def suspects(self, figures: Figures) -> list[Suspect]:
        """List the pictures that have a file and a wrongly predicted tag, the most doubtful first."""
        metrics = figures.metrics
        is_predicted = metrics.probabilities >= metrics.thresholds
        suspects = []
        for index in metrics.suspects:
            path = figures.paths[index]
            if not path:
                continue
            labels = WRITTEN_SEPARATOR.join(self._names_where(metrics.labels[index] == 1))
            predicted = WRITTEN_SEPARATOR.join(self._names_where(is_predicted[index]))
            # How sure the model is about the tag on which it disagrees most with the labels.
            probability = float(abs(metrics.probabilities[index] - metrics.labels[index]).max())
            remark = f"tagged {labels or 'nothing'}, predicted {predicted or 'nothing'}"
            remark += f" ({probability:.0%} sure)"
            suspects.append(Suspect(path, cells=[labels, predicted, probability], remark=remark))
        return suspects

    def chart(self, metrics: Metrics) -> "Figure":
        from .._drawing.tags import tags_figure  # Imported late, as serving needs no matplotlib.

        return tags_figure(metrics)

    def _names_where(self, is_present: np.ndarray) -> Tags:
        return tuple(self.class_names[index] for index in is_present.nonzero()[0])
