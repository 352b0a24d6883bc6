"""What classification and tagging share. In both, a target consists of class names."""

from abc import abstractmethod
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from .._common.labels import IGNORED_LABEL
from .._common.messages import listed, warn
from .._drawing.overlays import with_heat
from .._metrics.labels import Metrics
from .._pictures.folder_names import folder_names
from .._pictures.labels import class_name, matches_among
from .._pictures.resizing import resized_map
from .._pictures.samples import Sample
from .._pictures.sources import samples_in
from .._pictures.streaming import Reading
from .._pictures.tables.reading import Known
from .task import Figures, FitFigures, Result, Source, Task

if TYPE_CHECKING:
    from matplotlib.figure import Figure

HEAT = "heat"  # an output that only a model in torch gives, on request


class LabelTask(Task):
    """A target is a hashable value that JSON can hold, or None if it is missing."""

    default_size = 128
    metrics_type = Metrics
    has_heat_in_onnx = False
    is_updatable = True
    suspects_title = "most doubtful labels"
    suspect_columns = ("label", "predicted", "probability")
    chart_name: ClassVar[str]  # the word in the file's name, as in model.confusion.png

    @classmethod
    def training_samples(cls, source: Source) -> list[Sample]:
        fewest = 2 if cls.has_exclusive_classes else 1
        return samples_in(
            source.path,
            source.table,
            fewest_classes=fewest,
            progress=True,
            tags=not cls.has_exclusive_classes,
        )

    @classmethod
    @abstractmethod
    def require_enough(cls, classes: Sequence[str]) -> None:
        """Raise ValueError if a fit needs more classes."""

    @classmethod
    @abstractmethod
    def renamed(cls, target: Any, names: Mapping[str, str | None]) -> Any:
        """The target with some classes renamed, and without those whose new name is None."""

    @classmethod
    @abstractmethod
    def encoded(cls, targets: Sequence[Any], classes: Sequence[str]) -> np.ndarray:
        """The targets as the head's labels, in int64. Missing and unknown ones get IGNORED_LABEL."""

    @classmethod
    def calibrated(
        cls, classes: Sequence[str], held_out: Metrics | None
    ) -> "tuple[LabelTask, Metrics | None]":
        """The task of a new fit, and its held-out predictions as that task would judge them."""
        return cls(classes, settings={}), held_out

    def metrics(self, probabilities: np.ndarray, labels: np.ndarray) -> Metrics:
        return Metrics(probabilities, labels, class_names=self.class_names)

    def samples_in(self, source: Source) -> list[Sample]:
        return samples_in(
            source.path,
            source.table,
            fewest_classes=1,
            progress=True,
            known=Known(classes=self.class_names),
            tags=not self.has_exclusive_classes,
        )

    def checked(self, samples: Sequence[Sample]) -> Sequence[Sample]:
        samples = self.in_own_spelling(samples)
        given = self.classes_in(sample.target for sample in samples)
        if given and set(given).isdisjoint(map(class_name, self.class_names)):
            raise ValueError(
                f"The model does not know the classes {listed(given)}; its own are "
                f"{listed(self.class_names)}. Name the classes as in the fit."
            )
        self.warn_of_unknown_classes(sample.target for sample in samples)
        return samples

    def label_of(self, sample: Sample) -> Hashable:
        return sample.target

    def figures(self, samples: Sequence[Sample], results: Iterable[Result]) -> Figures:
        probabilities = np.full((len(samples), len(self.class_names)), np.nan, np.float32)
        targets = []
        paths = []
        for row, sample, result in zip(probabilities, samples, results, strict=True):
            if result.outputs:
                row[:] = result.outputs["probabilities"]
            targets.append(sample.target if result.outputs else None)
            paths.append(result.path)
        labels = self.encoded(targets, self.class_names)
        if (labels == IGNORED_LABEL).all():
            raise ValueError("No picture of a known class can be read. Pass files such as JPEG or PNG.")
        return Figures(self.metrics(probabilities, labels), paths)

    def overlaid(self, picture: np.ndarray, result: Result) -> np.ndarray:
        height, width, _ = picture.shape
        heat = resized_map(result.outputs[HEAT], (height, width))
        return with_heat(picture, heat, coldest=0, hottest=heat.max())

    @abstractmethod
    def chart(self, metrics: Metrics) -> "Figure":
        """A chart of how well each class is predicted."""

    def drawings(self, figures: FitFigures, reading: Reading) -> dict[str, "Figure"]:
        from .._drawing.sheets import no_evaluation_figure

        headline = figures.headline
        return {
            self.chart_name: self.chart(headline.metrics) if headline else no_evaluation_figure(),
            "suspects": self._suspects_drawing(figures, reading),
        }

    def in_own_spelling(self, samples: Sequence[Sample]) -> list[Sample]:
        spellings = self.spellings_of(self.classes_in(sample.target for sample in samples))
        return [sample._replace(target=self.renamed(sample.target, spellings)) for sample in samples]

    def spellings_of(self, labels: Sequence[str]) -> dict[str, str]:
        """The classes that labels stand for, as a spreadsheet saves them or as sorted folders are named."""
        classes = list(map(class_name, self.class_names))
        by_folder = {folder: name for name, folder in folder_names(classes).items() if folder not in classes}
        return matches_among(labels, classes) | by_folder

    def warn_of_unknown_classes(self, targets: Iterable[Any]) -> None:
        if unknown := sorted(set(self.classes_in(targets)).difference(map(class_name, self.class_names))):
            warn(
                f"The model does not know the classes {listed(unknown)}; its own are "
                f"{listed(self.class_names)}. They are left out of the figures."
            )

    def _suspects_drawing(self, figures: FitFigures, reading: Reading) -> "Figure":
        from .._drawing.sheets import Doubt, doubts_figure, no_evaluation_figure

        if figures.cross_validation is None:
            return no_evaluation_figure()
        suspects = self.suspects(figures.cross_validation)
        return doubts_figure([Doubt(suspect.path, *suspect.cells) for suspect in suspects], reading)
