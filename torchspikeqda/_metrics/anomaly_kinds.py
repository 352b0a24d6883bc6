"""Sort the pictures of an `AnomalyEvaluation` by their kind, for its table and its chart."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from .._common.messages import printable
from .anomaly_figures import FLAGGED_NOVELTY, AnomalyFigures


class Kind(NamedTuple):
    """The n pictures of one kind that have a score."""

    name: str  # fit to be shown
    is_anomalous: bool
    scores: np.ndarray  # [n]
    is_flagged: np.ndarray  # [n]


def kinds_of(evaluation: AnomalyFigures) -> list[Kind]:
    """The kinds of good pictures and then those of anomalies, each by name."""
    pictures = defaultdict(list)
    for index in np.flatnonzero(~np.isnan(evaluation.scores)):
        pictures[bool(evaluation.is_anomalous[index]), evaluation.kinds[index]].append(index)
    return [
        Kind(
            name=printable(name) or ("anomalous" if is_anomalous else "good"),
            is_anomalous=is_anomalous,
            scores=evaluation.scores[indices],
            is_flagged=evaluation.novelty[indices] > FLAGGED_NOVELTY,
        )
        for (is_anomalous, name), indices in sorted(pictures.items())
    ]
