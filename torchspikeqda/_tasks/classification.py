"""The task of giving each picture one class: how its labels are encoded and its predictions are reported.

For each picture the model gives the classes' "probabilities", and a "novelty" from 0 to 1, which says how
unlike every class the picture is. The base classes `Task` and `LabelTask` document the class attributes, and
do the reading and the measuring.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._common.labels import IGNORED_LABEL
from .._metrics.labels import Metrics
from .._pictures.labels import class_name
from .labels import LabelTask
from .task import Cell, Figures, Result, Suspect

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Classification(LabelTask):
    """A picture's target is its class's name, or None if it has no label."""

    name = "classification"
    title = "a classifier"
    output_names = ("probabilities", "novelty")
    has_exclusive_classes = True
    no_evaluation = "No class has two pictures that can be held out apart, so the accuracy is unknown."
    flags = frozenset({"views", "unlabeled", "priors", "top", "sort_into"})  # of the command, for this task
    chart_name = "confusion"

    @classmethod
    def classes_in(cls, targets: Iterable[str | None]) -> list[str]:
        return sorted({target for target in targets if target})

    @classmethod
    def require_enough(cls, classes: Sequence[str]) -> None:
        if len(classes) < 2:
            found = f"only {classes[0]!r} has" if classes else "none has"
            raise ValueError(
                f"A fit needs two classes, but {found} a picture that can be read. Add pictures of others. "
                "To learn from normal pictures alone, pass --normal (AnomalyDetector in Python)."
            )

    @classmethod
    def renamed(cls, target: str | None, names: Mapping[str, str | None]) -> str | None:
        """Return the class's new name from `names`, or its old one if it is not listed."""
        if not target:
            return target
        return names.get(target, target)

    @classmethod
    def encoded(cls, targets: Sequence[str | None], classes: Sequence[str]) -> np.ndarray:
        """Return each target's index among the classes, or IGNORED_LABEL if it is missing or unknown."""
        # `class_name` gives a name the Unicode form that the targets have.
        index_of: dict[str | None, int] = {class_name(name): index for index, name in enumerate(classes)}
        return np.array([index_of.get(target, IGNORED_LABEL) for target in targets], np.int64)

    def headline(self, metrics: Metrics) -> tuple[str, float]:
        """Return the one metric by which to compare two models, with its name."""
        return "accuracy", metrics.accuracy

    def columns(self, top: int) -> list[str]:
        """Name the columns of the table of predictions, which lists the `top` most probable classes."""
        columns = ["label", "probability", "novelty"]
        for rank in range(2, min(top, len(self.class_names)) + 1):
            columns += [f"label_{rank}", f"probability_{rank}"]
        return columns

    def cells(self, result: Result, top: int) -> list[Cell]:
        """Fill in those columns from the model's outputs for one picture."""
        probabilities = result.outputs["probabilities"]
        novelty = float(result.outputs["novelty"])
        best, *runners_up = np.argsort(-probabilities, kind="stable")[:top]
        cells: list[Cell] = [self.class_names[best], float(probabilities[best]), novelty]
        for index in runners_up:
            cells += [self.class_names[index], float(probabilities[index])]
        return cells

    def suspects(self, figures: Figures) -> list[Suspect]:
        """List the misclassified pictures that have a file, with the least probable label first."""
        metrics = figures.metrics
        suspects = []
        for index in metrics.suspects:
            path = figures.paths[index]
            if not path:
                continue
            label = self.class_names[metrics.labels[index]]
            predicted = self.class_names[metrics.probabilities[index].argmax()]
            probability = float(metrics.probabilities[index].max())
            remark = f"labeled {label}, predicted {predicted} ({probability:.0%} sure)"
            suspects.append(Suspect(path, cells=[label, predicted, probability], remark=remark))
        return suspects

    def chart(self, metrics: Metrics) -> "Figure":
        from .._drawing.confusion import confusion_figure  # Imported late, as serving needs no matplotlib.

        return confusion_figure(metrics)
