"""What the tasks `Classification` and `Tagging` share: reading, measuring and drawing labels that are names.

In both, a picture's *target* consists of class names: one for classification, and any number for tagging. The
model's output "probabilities" has one value per class. A task with one class per picture has
`has_exclusive_classes`. A `Sample` is a picture with its target, a `Result` is the model's outputs for it,
and `Figures` are the metrics of many results. A *suspect* is a picture whose result contradicts its target.

The base class `Task` documents the class attributes. Axes: N pictures, K classes.
"""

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

# The name of the output that shows which parts of a picture count for its class. Only a model in torch gives
# this heat map, and only on request.
HEAT = "heat"


class LabelTask(Task):
    """A target is a hashable value that JSON can hold, or None if it is missing."""

    default_size = 128
    metrics_type = Metrics
    has_heat_in_onnx = False
    is_updatable = True
    suspects_title = "most doubtful labels"
    suspect_columns = ("label", "predicted", "probability")
    chart_name: ClassVar[str]  # the word in the file's name, as in model.confusion.png

    # What the two tasks each provide.

    @classmethod
    @abstractmethod
    def require_enough(cls, classes: Sequence[str]) -> None:
        """Raise ValueError if a fit needs more classes."""

    @classmethod
    @abstractmethod
    def renamed(cls, target: Any, names: Mapping[str, str | None]) -> Any:
        """Return the target with some classes renamed, and without those whose new name is None."""

    @classmethod
    @abstractmethod
    def encoded(cls, targets: Sequence[Any], classes: Sequence[str]) -> np.ndarray:
        """Turn targets into the head's labels, in int64: class indices [N], or 0 and 1 [N, K] for tags.

        A missing target or an unknown class gets IGNORED_LABEL, which is -100. An unknown tag is dropped.
        """

    @abstractmethod
    def chart(self, metrics: Metrics) -> "Figure":
        """Draw how well each class is predicted."""

    # Fitting.

    @classmethod
    def training_samples(cls, source: Source, progress: bool) -> list[Sample]:
        """Read the labeled pictures for a fit from a folder or a table."""
        return samples_in(
            source.path,
            source.table,
            fewest_classes=2 if cls.has_exclusive_classes else 1,
            progress=progress,
            tags=not cls.has_exclusive_classes,
        )

    @classmethod
    def calibrated(
        cls, classes: Sequence[str], held_out: Metrics | None
    ) -> "tuple[LabelTask, Metrics | None]":
        """Make the task for a new fit, from that fit's cross-validated predictions, if there are any.

        Tagging chooses its thresholds here, which changes how the predictions are judged. So the predictions
        are returned too. Classification has nothing to choose.
        """
        return cls(classes, settings={}), held_out

    # Evaluating.

    def samples_in(self, source: Source) -> list[Sample]:
        """Read the labeled pictures for an evaluation. The model's classes help to interpret a table."""
        return samples_in(
            source.path,
            source.table,
            fewest_classes=1,
            progress=True,
            known=Known(classes=self.class_names),
            tags=not self.has_exclusive_classes,
        )

    def checked(self, samples: Sequence[Sample]) -> Sequence[Sample]:
        """Respell the targets as the model does. Warn of unknown classes, and raise if all are unknown."""
        samples = self.in_own_spelling(samples)
        given = self.classes_in(sample.target for sample in samples)
        if given and set(given).isdisjoint(self._normalized_names()):
            raise ValueError(
                f"The model does not know the classes {listed(given)}; its own are "
                f"{listed(self.class_names)}. Name the classes as in the fit."
            )
        self.warn_of_unknown_classes(sample.target for sample in samples)
        return samples

    def in_own_spelling(self, samples: Sequence[Sample]) -> list[Sample]:
        """Rewrite the targets that spell one of the model's classes differently."""
        given = self.classes_in(sample.target for sample in samples)
        spellings = self.spellings_of(given)
        return [sample._replace(target=self.renamed(sample.target, spellings)) for sample in samples]

    def spellings_of(self, labels: Sequence[str]) -> dict[str, str]:
        """Map other spellings of the model's classes to those classes.

        A name changes in two ways. A spreadsheet may save it differently, such as 007 as 7. And
        `predict --sort-into` escapes a name that cannot be a folder's, such as a/b.
        """
        classes = self._normalized_names()
        # A folder's name that is itself a class keeps meaning that class.
        by_folder = {folder: name for name, folder in folder_names(classes).items() if folder not in classes}
        by_spreadsheet_cell = matches_among(labels, classes)
        return by_spreadsheet_cell | by_folder

    def warn_of_unknown_classes(self, targets: Iterable[Any]) -> None:
        unknown = set(self.classes_in(targets)).difference(self._normalized_names())
        if unknown:
            warn(
                f"The model does not know the classes {listed(sorted(unknown))}; its own are "
                f"{listed(self.class_names)}. They are left out of the figures."
            )

    def _normalized_names(self) -> list[str]:
        """Return the class names in the Unicode form that targets have."""
        return [class_name(name) for name in self.class_names]

    def label_of(self, sample: Sample) -> Hashable:
        """Return what copies of the same picture should agree on."""
        return sample.target

    def figures(self, samples: Sequence[Sample], results: Iterable[Result]) -> Figures:
        """Measure each sample's predicted probabilities against its target."""
        probabilities = np.full((len(samples), len(self.class_names)), np.nan, np.float32)
        targets = []
        paths = []
        for index, (sample, result) in enumerate(zip(samples, results, strict=True)):
            paths.append(result.path)
            if result.outputs:
                probabilities[index] = result.outputs["probabilities"]
                targets.append(sample.target)
            else:  # The picture cannot be read. Without a target, it is left out of the figures.
                targets.append(None)
        labels = self.encoded(targets, self.class_names)
        if (labels == IGNORED_LABEL).all():
            raise ValueError("No picture of a known class can be read. Pass files such as JPEG or PNG.")
        return Figures(metrics=self.metrics(probabilities, labels), paths=paths)

    def metrics(self, probabilities: np.ndarray, labels: np.ndarray) -> Metrics:
        """Measure probabilities [N, K] against labels from `encoded`."""
        return Metrics(probabilities, labels, class_names=self.class_names)

    # Reporting.

    def overlaid(self, picture: np.ndarray, result: Result) -> np.ndarray:
        """Tint the picture [H, W, 3] where its heat is positive, which is where it counts for the class."""
        height, width, _ = picture.shape
        heat = resized_map(result.outputs[HEAT], (height, width))
        return with_heat(picture, heat, coldest=0, hottest=heat.max())

    def drawings(self, figures: FitFigures, reading: Reading) -> dict[str, "Figure"]:
        """Draw a fit's chart and its suspects, by name. `reading` says how to decode the pictures."""
        from .._drawing.sheets import no_evaluation_figure  # Imported late, as serving needs no matplotlib.

        headline = figures.headline  # on held-out pictures, or None if there were too few
        return {
            self.chart_name: self.chart(headline.metrics) if headline else no_evaluation_figure(),
            "suspects": self._suspects_drawing(figures, reading),
        }

    def _suspects_drawing(self, figures: FitFigures, reading: Reading) -> "Figure":
        """Draw the training pictures whose cross-validated predictions contradict their labels."""
        from .._drawing.sheets import Doubt, doubts_figure, no_evaluation_figure

        if figures.cross_validation is None:
            return no_evaluation_figure()
        doubts = []
        for suspect in self.suspects(figures.cross_validation):
            label, predicted, probability = suspect.cells
            doubts.append(Doubt(suspect.path, label, predicted, probability))
        return doubts_figure(doubts, reading)
