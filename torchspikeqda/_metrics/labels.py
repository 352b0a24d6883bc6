"""The figures of predicted labels, together with the text that they print as."""

from dataclasses import dataclass

from .label_figures import LabelFigures
from .label_text import summary_of


@dataclass(frozen=True, repr=False, eq=False)
class Metrics(LabelFigures):
    """An `Evaluation` in NumPy arrays."""

    def __repr__(self) -> str:
        return summary_of(self)
