"""An anomaly detector's evaluation: its metrics, together with the text that they print as.

`AnomalyFigures` has the fields and computes the metrics, and `summary_of` writes the text. The file also
re-exports the novelty above which a picture is flagged, and the histogram that `pixel_counts` is a sum of.
"""

from dataclasses import dataclass

from .anomaly_figures import FLAGGED_NOVELTY, AnomalyFigures
from .anomaly_text import summary_of
from .ranking import BINS, pixel_histogram

__all__ = ["BINS", "FLAGGED_NOVELTY", "AnomalyEvaluation", "pixel_histogram"]


@dataclass(frozen=True, repr=False, eq=False)
class AnomalyEvaluation(AnomalyFigures):
    """How well scores tell anomalies from good pictures. It prints as a table, and holds NumPy arrays.

    A good picture is one without defects. A picture is flagged as an anomaly if its novelty is above 0.95.
    A figure is NaN if the pictures that it needs are missing.

    Args:
        scores: [N], higher for stranger pictures. NaN marks a picture that was left out.
        novelty: [N], the share of held-out good pictures that score lower.
        is_anomalous: The truth, bool [N].
        kinds: Each picture's kind, such as "good" or "scratch".
        groups: Ids [N] that are equal for pictures that belong together, or None.
        pixel_counts: Histograms of the anomaly scores of good pixels and of defective ones, int64 [2, bins],
            or None if there are no masks of the defects.
        folds: The number of folds if the pictures were held out of a fit, or None.

    Example:
        >>> import numpy as np
        >>> result = AnomalyEvaluation(
        ...     scores=np.array([1.0, 1.2, 3.0, 1.1]),
        ...     novelty=np.array([0.3, 0.7, 1.0, 0.5]),
        ...     is_anomalous=np.array([False, False, True, True]),
        ...     kinds=("good", "good", "hole", "scratch"),
        ... )
        >>> result.auroc, result.recall, result.suspects.tolist()
        (0.75, 0.5, [3])
    """

    def __repr__(self) -> str:
        return summary_of(self)
