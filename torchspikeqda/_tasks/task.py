"""What the pipeline and the command ask of a task.

A task describes one fitted model, and works on that model's outputs as NumPy arrays. So it is the same for a
model in torch and for its ONNX file. `_vision/tasks/` has each task's other half, which fits the head.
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
    size: Size = (0, 0)  # the picture's own
    pixels: np.ndarray | None = None  # [H, W, 3], as the model got them


class Figures(NamedTuple):
    """How a model did on some pictures."""

    metrics: Any  # of the task's `metrics_type`
    paths: Sequence[Path | None]  # of its samples
    examples: Sequence["Example"] = ()  # a few pictures with their results, to be drawn


class FitFigures(NamedTuple):
    """How a fit did."""

    cross_validation: Figures | None  # None if too few pictures can be held out apart
    tests: dict[str, Figures]  # on the other parts of a split

    @property
    def headline(self) -> Figures | None:
        """The figures on the test part of a split, and otherwise the cross-validated ones."""
        return next(iter(self.all_figures), None)

    @property
    def all_figures(self) -> list[Figures]:
        return [figures for figures in (*self.tests.values(), self.cross_validation) if figures]


class Suspect(NamedTuple):
    """A picture whose result contradicts its target."""

    path: Path
    cells: list[Any]  # under the task's `suspect_columns`
    remark: str


class Source(NamedTuple):
    """Labeled pictures, as the command is given them."""

    path: Path  # a folder or a table
    masks: Path | None
    table: TableOptions


class Task(ABC):
    name: ClassVar[str]  # in a model's file
    title: ClassVar[str]  # in messages, as in "a classifier"
    default_backbone: ClassVar[str] = "resnet18.a1_in1k"
    default_size: ClassVar[int | None] = None  # None lets the fit choose
    default_priors: ClassVar[str | None] = None
    output_names: ClassVar[tuple[str, ...]]
    # A dataclass that has the fields `groups` and `folds`, and prints its figures.
    metrics_type: ClassVar[type]
    has_exclusive_classes: ClassVar[bool] = False
    has_heat_in_onnx: ClassVar[bool] = True
    error_rates: ClassVar[tuple[str, ...]] = ()  # the names from `headline` for which lower is better
    is_updatable: ClassVar[bool] = False
    flags: ClassVar[frozenset[str]]  # the flags in `_cli/flags.py` that apply to this task
    no_evaluation: ClassVar[str] = "Too few distinct pictures can be held out to say how well the model does."
    suspects_title: ClassVar[str]
    suspect_columns: ClassVar[tuple[str, ...]]

    def __init__(self, class_names: Sequence[str], settings: Mapping[str, Any]) -> None:
        """`settings` are what the task keeps beside its head, in a form that JSON can hold."""
        self.class_names = tuple(class_names)
        self.settings = dict(settings)

    # Fitting.

    @classmethod
    @abstractmethod
    def training_samples(cls, source: Source) -> list[Sample]:
        """The samples for a fit, with their parts of any split."""

    @classmethod
    def classes_in(cls, targets: Iterable[Any]) -> list[str]:
        """The sorted names of the classes that some targets name."""
        return []

    # Evaluating.

    @abstractmethod
    def samples_in(self, source: Source) -> list[Sample]:
        """The samples on which to evaluate the model, with their parts of any split."""

    def checked(self, samples: Sequence[Sample]) -> Sequence[Sample]:
        """The samples with their targets in the model's own terms. Raises if none can be evaluated."""
        return samples

    def label_of(self, sample: Sample) -> Hashable:
        """What the copies of a picture should agree on."""
        return None

    @abstractmethod
    def figures(self, samples: Sequence[Sample], results: Iterable[Result]) -> Figures:
        """Compare each sample with its result, holding few results at a time."""

    @abstractmethod
    def headline(self, metrics: Any) -> tuple[str, float]:
        """The name and the value of the one figure by which to compare two models."""

    # Reporting.

    @abstractmethod
    def columns(self, top: int) -> list[str]:
        """The header of the table of predictions, after the path."""

    @abstractmethod
    def cells(self, result: Result, top: int) -> list[Cell]:
        """A readable picture's row of that table."""

    @abstractmethod
    def overlaid(self, picture: np.ndarray, result: Result) -> np.ndarray:
        """A picture [H, W, 3] of any size, with its heat map or its mask drawn over it."""

    def mask_image(self, result: Result) -> Image.Image:
        """For a task whose flags include "predicted_masks"."""
        raise NotImplementedError

    @abstractmethod
    def suspects(self, figures: Figures) -> list[Suspect]:
        """The most doubtful first. A picture that came from no file is left out."""

    @abstractmethod
    def drawings(self, figures: FitFigures, reading: Reading) -> dict[str, "Figure"]:
        """The pictures that show how a fit did, by the word that names each one's file."""
