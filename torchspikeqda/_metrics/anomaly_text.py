"""The text that an `AnomalyEvaluation` prints: the overall figures, and a table by kind of picture.

A kind is a name such as "good" or "scratch". A score of NaN marks a picture that was left out.
A picture is *flagged* as an anomaly if its *novelty*, the share of good pictures that score lower, is high.
`source` says what was measured, as in "on 60 pictures held out in 5 folds".
"""

import math

import numpy as np

from .anomaly_figures import FLAGGED_NOVELTY, AnomalyFigures
from .anomaly_kinds import Kind, kinds_of
from .groups import group_numbers
from .ranking import auroc_of, score_counts
from .text import counted, percent, percents, source, table

_FLAGGED = f"flagged at a novelty above {FLAGGED_NOVELTY}"


def summary_of(evaluation: AnomalyFigures) -> str:
    kinds = kinds_of(evaluation)
    if not kinds:
        return "no picture has a score"
    if not any(kind.is_anomalous for kind in kinds):
        return "\n".join(_lines_without_anomalies(evaluation))

    is_scored = ~np.isnan(evaluation.scores)
    good_scores = evaluation.scores[is_scored & ~evaluation.is_anomalous]
    anomaly_count = int(is_scored.sum()) - len(good_scores)
    lines = [
        *_lines_on_pictures(evaluation, good_count=len(good_scores), anomaly_count=anomaly_count),
        *_lines_on_pixels(evaluation),
        "",
        *_table_of(kinds, good_scores),
    ]
    return "\n".join(lines)


def _lines_on_pictures(evaluation: AnomalyFigures, good_count: int, anomaly_count: int) -> list[str]:
    """How well the scores tell the anomalies from the good pictures, and how many of each are flagged."""
    anomalies = counted(anomaly_count, "anomalous picture")
    if not good_count:
        return [
            f"AUROC unknown without good pictures, {source(anomalies, evaluation.folds)}",
            f"{_FLAGGED}: {evaluation.recall:.1%} of the anomalies",
        ]
    low, high = evaluation.auroc_interval
    measured_on = source(f"{good_count} good and {anomalies}", evaluation.folds)
    return [
        f"AUROC {evaluation.auroc:.1%} (95% interval {low:.1%} to {high:.1%}), {measured_on}",
        f"average precision {evaluation.average_precision:.1%}",
        f"{_FLAGGED}: {evaluation.recall:.1%} of the anomalies and "
        f"{evaluation.false_alarm_rate:.1%} of the good pictures",
    ]


def _lines_on_pixels(evaluation: AnomalyFigures) -> list[str]:
    """A line on how well the defects are located, or none if no masks show where they are."""
    if math.isnan(evaluation.pixel_auroc):
        return []
    return [
        f"pixels: AUROC {evaluation.pixel_auroc:.1%}, "
        f"average precision {evaluation.pixel_average_precision:.1%}"
    ]


def _table_of(kinds: list[Kind], good_scores: np.ndarray) -> list[str]:
    """A line for each kind, whose AUROC is against the scores of all good pictures."""
    aurocs = [
        auroc_of(score_counts(good_scores, kind.scores)) if kind.is_anomalous else math.nan for kind in kinds
    ]
    columns = {
        "kind": [kind.name for kind in kinds],
        "pictures": [str(len(kind.scores)) for kind in kinds],
        "median score": [f"{np.median(kind.scores):.4g}" for kind in kinds],
        "flagged": [percent(kind.is_flagged.mean()) for kind in kinds],
        "AUROC": percents(aurocs),
    }
    # A table with too many rows keeps those that rank lowest. Good kinds have no AUROC, and -1 keeps them.
    ranking = np.nan_to_num(aurocs, nan=-1)
    return table(columns, ranking=ranking, rest="kinds whose AUROC is no lower")


def _lines_without_anomalies(evaluation: AnomalyFigures) -> list[str]:
    """The summary of good pictures alone, which can show only their scores and the false alarms."""
    is_scored = ~np.isnan(evaluation.scores)
    scores = evaluation.scores[is_scored]
    # A group holds pictures that belong together, such as copies. Without ids, each is a group of its own.
    numbers = group_numbers(evaluation.groups, samples=len(is_scored))
    groups = len(np.unique(numbers[is_scored]))
    pictures = f"{counted(len(scores), 'good picture')} in {counted(groups, 'group')}"
    return [
        f"{pictures}, held out in {evaluation.folds} folds" if evaluation.folds else pictures,
        f"median score {np.median(scores):.4g}, from {scores.min():.4g} to {scores.max():.4g}",
        f"{_FLAGGED}: {evaluation.false_alarm_rate:.1%}",
        "",
        "Only pictures with defects can show how many defects are found. Evaluate on some.",
    ]
