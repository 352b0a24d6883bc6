"""The metrics of predicted labels, such as the accuracy, together with the text that they print as.

`label_figures.py` computes the metrics, and `label_text.py` writes the text. The second imports the first, so
they are joined here.
"""

from dataclasses import dataclass

from .label_figures import LabelFigures
from .label_text import summary_of


@dataclass(frozen=True, repr=False, eq=False)
class Metrics(LabelFigures):
    """Predictions beside their labels. This is the public `Evaluation`, with NumPy arrays for its tensors."""

    def __repr__(self) -> str:
        return summary_of(self)
