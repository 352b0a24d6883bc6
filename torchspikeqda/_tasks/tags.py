"""Any number of tags per picture, each with a threshold of its own."""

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
    """A target is a sorted tuple of names, which may be empty."""

    name = "tagging"
    title = "a model for tags"
    output_names = ("probabilities",)
    flags = frozenset({"views", "tags"})
    chart_name = "tags"
    suspects_title = "most doubtful tags"
    suspect_columns = ("labels", "predicted", "probability")

    @property
    def thresholds(self) -> np.ndarray:
        """[K]: the probability from which each tag is predicted."""
        return np.array(self.settings["thresholds"], np.float32)

    @classmethod
    def classes_in(cls, targets: Iterable[Tags | None]) -> list[str]:
        return sorted({name for target in targets for name in target or ()})

    @classmethod
    def require_enough(cls, classes: Sequence[str]) -> None:
        if not classes:
            raise ValueError("A fit needs a tag, but no picture that can be read has one. Tag some pictures.")

    @classmethod
    def renamed(cls, target: Tags | None, names: Mapping[str, str | None]) -> Tags | None:
        if target is None:
            return None
        return tuple(sorted(set(filter(None, (names.get(name, name) for name in target)))))

    @classmethod
    def encoded(cls, targets: Sequence[Tags | None], classes: Sequence[str]) -> np.ndarray:
        known = {class_name(name): index for index, name in enumerate(classes)}
        labels = np.zeros((len(targets), len(classes)), np.int64)
        for row, target in zip(labels, targets, strict=True):
            if target is None:
                row[:] = IGNORED_LABEL
            else:
                row[[known[name] for name in target if name in known]] = 1
        return labels

    @classmethod
    def calibrated(cls, classes: Sequence[str], held_out: Metrics | None) -> tuple[LabelTask, Metrics | None]:
        if held_out is None:
            return cls(classes, {"thresholds": [DEFAULT_THRESHOLD] * len(classes)}), None
        predictions = (held_out.probabilities, held_out.labels, held_out.groups)
        task = cls(classes, {"thresholds": tag_thresholds(*predictions).tolist()})
        # The F1 would be too high at thresholds that the same samples chose, so it uses cross-fitted ones.
        return task, dataclasses.replace(held_out, thresholds=cross_fitted_thresholds(*predictions))

    def metrics(self, probabilities: np.ndarray, labels: np.ndarray) -> Metrics:
        return Metrics(probabilities, labels, class_names=self.class_names, thresholds=self.thresholds)

    def headline(self, metrics: Metrics) -> tuple[str, float]:
        return "mean average precision", defined_mean(metrics.average_precision)

    def labels_of(self, result: Result) -> Tags:
        """The tags that reach their thresholds."""
        return self._named(result.outputs["probabilities"] >= self.thresholds)

    def columns(self, top: int) -> list[str]:
        return ["labels", *(f"probability_{name}" for name in self.class_names)]

    def cells(self, result: Result, top: int) -> list[Cell]:
        return [WRITTEN_SEPARATOR.join(self.labels_of(result)), *result.outputs["probabilities"].tolist()]

    def suspects(self, figures: Figures) -> list[Suspect]:
        metrics = figures.metrics
        is_predicted = metrics.probabilities >= metrics.thresholds
        suspects = []
        for index in metrics.suspects:
            if path := figures.paths[index]:
                labels = WRITTEN_SEPARATOR.join(self._named(metrics.labels[index] == 1))
                predicted = WRITTEN_SEPARATOR.join(self._named(is_predicted[index]))
                # How sure the model is about the tag on which it disagrees most with the labels.
                probability = float(abs(metrics.probabilities[index] - metrics.labels[index]).max())
                remark = f"tagged {labels or 'nothing'}, predicted {predicted or 'nothing'}"
                remark += f" ({probability:.0%} sure)"
                suspects.append(Suspect(path, [labels, predicted, probability], remark))
        return suspects

    def chart(self, metrics: Metrics) -> "Figure":
        from .._drawing.tags import tags_figure

        return tags_figure(metrics)

    def _named(self, is_present: np.ndarray) -> Tags:
        return tuple(self.class_names[index] for index in is_present.nonzero()[0])
