"""Draw the scores of good pictures and of each kind of anomaly, beside the threshold."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from .._metrics.anomalies import AnomalyEvaluation
from .._metrics.anomaly_figures import FLAGGED_NOVELTY
from .._metrics.anomaly_kinds import Kind, kinds_of
from .names import as_text, shortened

_MOST_KINDS = 30
_WIDEST_LINEAR_RANGE = 20  # the ratio of the highest score to the lowest
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


def draw_scores(evaluation: AnomalyEvaluation, threshold: float, ax: Axes) -> None:
    """A row of dots for each kind. `threshold` is the score above which a picture is flagged."""
    kinds = kinds_of(evaluation)
    shown = kinds[:_MOST_KINDS]
    for row, kind in enumerate(shown):
        _draw_dots(kind, row, ax)
    names = shortened(kind.name for kind in shown)
    labels = [f"{name} ({len(kind.scores)})" for name, kind in zip(names, shown, strict=True)]
    ax.set_yticks(range(len(shown)), labels, size=9, **as_text(labels))
    ax.set(ylim=(len(shown) - 0.4, -0.6), xlabel="score", ylabel="kind (pictures)")
    if math.isfinite(threshold):
        ax.axvline(threshold, color="0.2", linestyle="--", linewidth=1)
        ax.set_xlabel(f"score (flagged right of the dashed line, where novelty is {FLAGGED_NOVELTY})")
    _choose_scale(np.append(evaluation.scores, threshold), ax)
    title = _title_of(evaluation)
    if len(shown) < len(kinds):
        title += f"; {len(shown)} of {len(kinds)} kinds"
    ax.set_title(title)


def _draw_dots(kind: Kind, row: int, ax: Axes) -> None:
    count = len(kind.scores)
    # Multiples of the golden ratio put neighboring scores at different heights, without random numbers.
    offsets = (0.5 + _GOLDEN_RATIO * np.arange(count)) % 1 - 0.5
    are_few = count <= 100
    ax.scatter(
        np.sort(kind.scores),
        row + 0.6 * offsets,
        s=28 if are_few else 8,
        color="#d95f02" if kind.is_anomalous else "#08519c",
        alpha=0.8 if are_few else 0.4,
        linewidths=0,
    )


def _choose_scale(scores: np.ndarray, ax: Axes) -> None:
    """On a linear axis, a few gross defects would squeeze all other pictures into one spot."""
    finite = scores[np.isfinite(scores)]
    if not len(finite) or not 0 < _WIDEST_LINEAR_RANGE * finite.min() < finite.max():
        return
    ax.set_xscale("log")
    if finite.max() < 1000 * finite.min():
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")


def _title_of(evaluation: AnomalyEvaluation) -> str:
    if not math.isnan(evaluation.auroc):
        return f"AUROC {evaluation.auroc:.1%}"
    if not math.isnan(evaluation.recall):
        return "Scores of anomalies"
    return "Held-out scores of good pictures" if evaluation.folds else "Scores of good pictures"
