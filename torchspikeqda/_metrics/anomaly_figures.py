"""The figures, or metrics, of an anomaly detector, such as its AUROC, for pictures and for their pixels.

A *good* picture has no defect. A picture is *flagged* if the detector takes it for an anomaly, and a pixel's
*heat* is its own anomaly score. Users get these figures as an `AnomalyEvaluation`, which can also be printed.

Axis: N pictures.
"""

import math
from dataclasses import dataclass

import numpy as np

from .arithmetic import defined_mean
from .groups import effective_size, group_numbers
from .ranking import auroc_interval_of, auroc_of, average_precision_of, score_counts

FLAGGED_NOVELTY = 0.95  # A picture whose novelty is higher is taken for an anomaly.


@dataclass(frozen=True, repr=False, eq=False)
class AnomalyFigures:
    """A detector's results beside the truth. A figure is NaN if the pictures that it needs are missing."""

    scores: np.ndarray  # higher for stranger pictures, and NaN for one that was left out, [N]
    novelty: np.ndarray  # the share of held-out good pictures that score lower, [N]
    is_anomalous: np.ndarray  # the truth, [N]
    kinds: tuple[str, ...]  # each picture's, such as "good" or "scratch"
    groups: np.ndarray | None = None  # ids that are equal for pictures that belong together, [N]
    pixel_counts: np.ndarray | None = None  # histograms of the heat of good pixels and of defects, [2, bins]
    folds: int | None = None  # their number, if the scores come from cross-validation

    @property
    def auroc(self) -> float:
        """The area under the ROC curve: the chance that an anomaly scores above a good picture."""
        return auroc_of(self._counts)

    @property
    def auroc_interval(self) -> tuple[float, float]:
        """The 95% interval of the AUROC. A group counts as one picture."""
        auroc = self.auroc
        if math.isnan(auroc):
            return math.nan, math.nan
        numbers = group_numbers(self.groups, samples=len(self.scores))
        return auroc_interval_of(
            auroc,
            good=effective_size(numbers[self._good]),
            anomalous=effective_size(numbers[self._anomalous]),
        )

    @property
    def average_precision(self) -> float:
        """The area under the anomalies' curve of precision against recall."""
        return average_precision_of(self._counts)

    @property
    def false_alarm_rate(self) -> float:
        """The share of the good pictures that are flagged."""
        return defined_mean(self._is_flagged[self._good])

    @property
    def recall(self) -> float:
        """The share of the anomalies that are flagged."""
        return defined_mean(self._is_flagged[self._anomalous])

    @property
    def pixel_auroc(self) -> float:
        """The chance that a pixel of a defect has more heat than a good pixel."""
        return math.nan if self.pixel_counts is None else auroc_of(self.pixel_counts)

    @property
    def pixel_average_precision(self) -> float:
        """The area under the curve of precision against recall for the pixels of defects."""
        return math.nan if self.pixel_counts is None else average_precision_of(self.pixel_counts)

    @property
    def suspects(self) -> np.ndarray:
        """The indices of the good pictures that are flagged and the anomalies that are missed, worst first.

        A good picture is as bad as the share of anomalies that score lower, and an anomaly as bad as the
        share of good pictures that score higher.
        """
        false_alarms = self._good[self._is_flagged[self._good]]
        missed = self._anomalous[~self._is_flagged[self._anomalous]]
        wrong = np.concatenate([false_alarms, missed])

        # A good picture is worse the higher it scores, and an anomaly the lower. With the anomalies' scores
        # negated, higher is worse for both. The good scores that they are compared with are negated too.
        signed_scores = np.where(self.is_anomalous, -self.scores, self.scores)
        of_false_alarms = _share_below(signed_scores[false_alarms], others=self.scores[self._anomalous])
        of_missed = _share_below(signed_scores[missed], others=-self.scores[self._good])
        badness = np.concatenate([of_false_alarms, of_missed])
        worst_first = np.lexsort((-signed_scores[wrong], -badness))  # The score only breaks ties.
        return wrong[worst_first]

    @property
    def _good(self) -> np.ndarray:
        """The indices of the good pictures that have a score."""
        return np.flatnonzero(~np.isnan(self.scores) & ~self.is_anomalous)

    @property
    def _anomalous(self) -> np.ndarray:
        """The indices of the anomalies that have a score."""
        return np.flatnonzero(~np.isnan(self.scores) & self.is_anomalous)

    @property
    def _is_flagged(self) -> np.ndarray:
        return self.novelty > FLAGGED_NOVELTY

    @property
    def _counts(self) -> np.ndarray:
        """How many good pictures and how many anomalies have each distinct score, [2, scores]."""
        return score_counts(good=self.scores[self._good], anomalous=self.scores[self._anomalous])


def _share_below(scores: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each score, the share of the others that are lower. 0 if there are no others."""
    return np.searchsorted(np.sort(others), scores) / max(len(others), 1)
