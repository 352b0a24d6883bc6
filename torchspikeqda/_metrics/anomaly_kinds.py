"""Sort the pictures of an `AnomalyEvaluation` by their kind, for its table and its chart.

A kind is a name such as "good" or "scratch". A picture is flagged as an anomaly if its *novelty*, the share
of good pictures that score lower, is above FLAGGED_NOVELTY. A score of NaN marks a picture that was left out.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from .._common.messages import printable
from .anomaly_figures import FLAGGED_NOVELTY, AnomalyFigures


class Kind(NamedTuple):
    """The n pictures of one kind that have a score."""

    name: str  # with control characters escaped
    is_anomalous: bool
    scores: np.ndarray  # [n]
    is_flagged: np.ndarray  # [n]


def kinds_of(evaluation: AnomalyFigures) -> list[Kind]:
    """The kinds of good pictures and then those of anomalies, each sorted by name."""
    pictures_by_kind = defaultdict(list)
    for index in np.flatnonzero(~np.isnan(evaluation.scores)):
        is_anomalous = bool(evaluation.is_anomalous[index])
        pictures_by_kind[is_anomalous, evaluation.kinds[index]].append(index)

    kinds = []
    for (is_anomalous, name), indices in sorted(pictures_by_kind.items()):
        default_name = "anomalous" if is_anomalous else "good"  # for a kind whose name is empty
        kind = Kind(
            name=printable(name) or default_name,
            is_anomalous=is_anomalous,
            scores=evaluation.scores[indices],
            is_flagged=evaluation.novelty[indices] > FLAGGED_NOVELTY,
        )
        kinds.append(kind)
    return kinds
