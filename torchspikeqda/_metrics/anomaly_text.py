"""An `AnomalyEvaluation` as the text that it prints."""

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
    if any(kind.is_anomalous for kind in kinds):
        return "\n".join(_with_anomalies(evaluation, kinds))
    return "\n".join(_without_anomalies(evaluation))


def _with_anomalies(evaluation: AnomalyFigures, kinds: list[Kind]) -> list[str]:
    is_scored = ~np.isnan(evaluation.scores)
    good = evaluation.scores[is_scored & ~evaluation.is_anomalous]
    anomalous = counted(int(is_scored.sum()) - len(good), "anomalous picture")
    if len(good):
        low, high = evaluation.auroc_interval
        lines = [
            f"AUROC {evaluation.auroc:.1%} (95% interval {low:.1%} to {high:.1%}), "
            f"{source(f'{len(good)} good and {anomalous}', evaluation.folds)}",
            f"average precision {evaluation.average_precision:.1%}",
            f"{_FLAGGED}: {evaluation.recall:.1%} of the anomalies and "
            f"{evaluation.false_alarm_rate:.1%} of the good pictures",
        ]
    else:
        lines = [
            f"AUROC unknown without good pictures, {source(anomalous, evaluation.folds)}",
            f"{_FLAGGED}: {evaluation.recall:.1%} of the anomalies",
        ]
    if not math.isnan(evaluation.pixel_auroc):
        lines.append(
            f"pixels: AUROC {evaluation.pixel_auroc:.1%}, "
            f"average precision {evaluation.pixel_average_precision:.1%}"
        )
    return [*lines, "", *_table_of(kinds, good)]


def _table_of(kinds: list[Kind], good: np.ndarray) -> list[str]:
    """A line for each kind, whose AUROC is against the scores of all good pictures."""
    aurocs = [auroc_of(score_counts(good, kind.scores)) if kind.is_anomalous else math.nan for kind in kinds]
    columns = {
        "kind": [kind.name for kind in kinds],
        "pictures": [str(len(kind.scores)) for kind in kinds],
        "median score": [f"{np.median(kind.scores):.4g}" for kind in kinds],
        "flagged": [percent(kind.is_flagged.mean()) for kind in kinds],
        "AUROC": percents(aurocs),
    }
    return table(columns, ranking=np.nan_to_num(aurocs, nan=-1), rest="kinds whose AUROC is no lower")


def _without_anomalies(evaluation: AnomalyFigures) -> list[str]:
    is_scored = ~np.isnan(evaluation.scores)
    scores = evaluation.scores[is_scored]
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
