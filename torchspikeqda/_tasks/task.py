"""The interface of a *task*, which is one of the four jobs on pictures: classes, tags, masks or anomalies.

A `Task` does everything that depends on the job, for the command line and for the Python models of pictures.
It finds labeled pictures, measures a model's outputs against their targets, and shows them in tables and
charts. A *target* is what a picture is labeled with, such as a class's name or a mask. A `Sample` is a
picture with its target, and with its *part* of the user's split, which is "train", "test" or "validation".

An instance describes one fitted model, and works on that model's outputs as NumPy arrays. So it is the same
for a model in torch and for its ONNX file. `_vision/tasks/` has each task's other half, which fits the head.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from PIL import Image

from .._pictures.resizing import Size
from .._pictures.samples import Sample
from .._pictures.streaming import Reading
from .._pictures.tables.options import TableOptions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .._drawing.examples import Example

Outputs = Mapping[str, np.ndarray]  # by their names in an ONNX file
Cell = str | float  # in a table


class Result(NamedTuple):
    """A model's outputs for one picture."""

    path: Path | None
    outputs: Outputs  # empty if the picture cannot be read
    size: Size = (0, 0)  # the picture's height and width before it was resized
    pixels: np.ndarray | None = None  # [H, W, 3], as the model got them


class Figures(NamedTuple):
    """The measurements of a model on some labeled pictures. These are numbers, and no matplotlib figures."""

    metrics: Any  # an instance of the task's `metrics_type`
    paths: Sequence[Path | None]  # one for each sample of the metrics; None if it came from no file
    examples: Sequence["Example"] = ()  # a few pictures with their results, to be drawn


class FitFigures(NamedTuple):
    """The measurements that a fit makes of its own model."""

    cross_validation: Figures | None  # None if the distinct pictures are too few to hold any out
    tests: dict[str, Figures]  # on the held-out parts of the user's split, by names such as "test"

    @property
    def headline(self) -> Figures | None:
        """The main figures: those on the test part, else on the validation part, else cross-validated."""
        all_figures = self.all_figures
        return all_figures[0] if all_figures else None

    @property
    def all_figures(self) -> list[Figures]:
        return [figures for figures in (*self.tests.values(), self.cross_validation) if figures]


class Suspect(NamedTuple):
    """A picture whose result contradicts its target."""

    path: Path
    cells: list[Any]  # its row in the table of suspects, under the task's `suspect_columns`
    remark: str  # the same as a phrase, for the terminal


class Source(NamedTuple):
    """Labeled pictures, as the command is given them."""

    path: Path  # a folder or a table
    masks: Path | None  # a folder
    table: TableOptions  # how to read a table


class Task(ABC):
    name: ClassVar[str]  # in a model's file
    title: ClassVar[str]  # in messages, as in "a classifier"

    # What a fit uses where the user chose nothing.
    default_backbone: ClassVar[str] = "resnet18.a1_in1k"
    default_size: ClassVar[int | None] = None  # the pictures' side in pixels. None lets the fit choose.
    default_priors: ClassVar[str | None] = None  # None takes the classes' frequencies as their priors.

    # What the model gives and can do.
    output_names: ClassVar[tuple[str, ...]]  # the keys of a result's outputs
    has_exclusive_classes: ClassVar[bool] = False  # whether each picture has exactly one class
    has_heat_in_onnx: ClassVar[bool] = True  # whether the outputs of an ONNX file suffice for `overlaid`
    is_updatable: ClassVar[bool] = False  # whether a saved model can take more pictures
    flags: ClassVar[frozenset[str]]  # those of the command's task-specific flags that this task accepts

    # How it is measured and reported.
    metrics_type: ClassVar[type]  # a dataclass that has the fields `groups` and `folds`, and prints itself
    error_rates: ClassVar[tuple[str, ...]] = ()  # the names from `headline` for which lower is better
    # This is the message for a fit that could not be cross-validated.
    no_evaluation: ClassVar[str] = "Too few distinct pictures can be held out to say how well the model does."
    suspects_title: ClassVar[str]  # the heading of the printed list of suspects
    suspect_columns: ClassVar[tuple[str, ...]]  # the header of their table, after the path

    def __init__(self, class_names: Sequence[str], settings: Mapping[str, Any]) -> None:
        """`settings` are what a model keeps beside its head, such as thresholds, in a form fit for JSON."""
        self.class_names = tuple(class_names)
        self.settings = dict(settings)

    # Fitting.

    @classmethod
    @abstractmethod
    def training_samples(cls, source: Source, progress: bool) -> list[Sample]:
        """Find the pictures and targets for a fit. Each sample names its part of any train/test split."""

    @classmethod
    def classes_in(cls, targets: Iterable[Any]) -> list[str]:
        """List the classes that some targets name, sorted. Masks and anomalies have no such names."""
        return []

    # Evaluating.

    @abstractmethod
    def samples_in(self, source: Source) -> list[Sample]:
        """Find the pictures and targets on which to evaluate the model. Each sample names its part."""

    def checked(self, samples: Sequence[Sample]) -> Sequence[Sample]:
        """Respell the samples' targets as the model spells its classes. Raise if none can be evaluated."""
        return samples

    def label_of(self, sample: Sample) -> Hashable:
        """Return the part of a target that copies of the same picture should agree on, or None."""
        return None

    @abstractmethod
    def figures(self, samples: Sequence[Sample], results: Iterable[Result]) -> Figures:
        """Measure each sample's result against its target, with few results in memory at a time."""

    @abstractmethod
    def headline(self, metrics: Any) -> tuple[str, float]:
        """Return the name and the value of the one figure by which to compare two models."""

    # Reporting.

    @abstractmethod
    def columns(self, top: int) -> list[str]:
        """Name the columns of the table of predictions, after the path. `top` is how many classes to list."""

    @abstractmethod
    def cells(self, result: Result, top: int) -> list[Cell]:
        """Fill in those columns for a picture that could be read."""

    @abstractmethod
    def overlaid(self, picture: np.ndarray, result: Result) -> np.ndarray:
        """Draw the result's heat map or mask over its picture [H, W, 3], which may be of any size."""

    def mask_image(self, result: Result) -> Image.Image:
        """Make the predicted mask's image. Only a task whose flags include "predicted_masks" has one."""
        raise NotImplementedError

    @abstractmethod
    def suspects(self, figures: Figures) -> list[Suspect]:
        """List the suspects, the most doubtful first. A picture that came from no file is left out."""

    @abstractmethod
    def drawings(self, figures: FitFigures, reading: Reading) -> dict[str, "Figure"]:
        """Draw the charts that show how a fit did. A key such as "confusion" goes into the file's name.

        `reading` says how to decode any pictures that are shown. A subclass imports its drawing code here,
        so that serving a model needs no matplotlib.
        """
