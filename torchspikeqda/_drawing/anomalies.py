"""Draw an anomaly detector's scores as a strip plot, with a dot for each picture and a line at the threshold.

There is a row for each *kind* of picture, such as "good", "scratch" or "dent". A picture is *flagged* as an
anomaly if its *novelty*, the share of good pictures that score lower, is above FLAGGED_NOVELTY. `as_text`
gives matplotlib's arguments for drawing a user's names as plain text, in a font that has their characters.
"""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from .._metrics.anomalies import AnomalyEvaluation
from .._metrics.anomaly_figures import FLAGGED_NOVELTY
from .._metrics.anomaly_kinds import Kind, kinds_of
from .names import as_text, shortened

_MAX_KINDS = 30
_MAX_LARGE_DOTS = 100  # A row with more has small, faint ones.
_JITTER_HEIGHT = 0.6  # as a share of a row's height
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
_ORANGE = "#d95f02"
_BLUE = "#08519c"
# Ratios of the highest score to the lowest.
_MAX_LINEAR_RANGE = 20  # Above it, the axis is logarithmic.
_MAX_FINELY_TICKED_RANGE = 1000  # Below it, that axis has ticks at 2 and 5 times the powers of ten too.


def draw_scores(evaluation: AnomalyEvaluation, threshold: float, ax: Axes) -> None:
    """Draw on `ax`. A picture is flagged above the score `threshold`, which is drawn if it is finite."""
    kinds = kinds_of(evaluation)
    shown = kinds[:_MAX_KINDS]
    for row, kind in enumerate(shown):
        _draw_dots(kind, row, ax)

    names = shortened(kind.name for kind in shown)
    labels = [f"{name} ({len(kind.scores)})" for name, kind in zip(names, shown, strict=True)]
    ax.set_yticks(range(len(shown)), labels, size=9, **as_text(labels))
    first_row_on_top = (len(shown) - 0.4, -0.6)
    ax.set(ylim=first_row_on_top, xlabel="score", ylabel="kind (pictures)")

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
    jitter = (0.5 + _GOLDEN_RATIO * np.arange(count)) % 1 - 0.5  # from -0.5 to 0.5
    are_few = count <= _MAX_LARGE_DOTS
    ax.scatter(
        np.sort(kind.scores),
        row + _JITTER_HEIGHT * jitter,
        s=28 if are_few else 8,
        color=_ORANGE if kind.is_anomalous else _BLUE,
        alpha=0.8 if are_few else 0.4,
        linewidths=0,
    )


def _choose_scale(scores: np.ndarray, ax: Axes) -> None:
    """Use a log axis for a wide range. Otherwise a few gross defects would squeeze the rest into one spot."""
    finite = scores[np.isfinite(scores)]
    if not len(finite):
        return
    lowest = finite.min()
    highest = finite.max()
    if lowest <= 0 or highest <= _MAX_LINEAR_RANGE * lowest:
        return
    ax.set_xscale("log")
    if highest < _MAX_FINELY_TICKED_RANGE * lowest:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")


def _title_of(evaluation: AnomalyEvaluation) -> str:
    if not math.isnan(evaluation.auroc):  # There are both good pictures and anomalies.
        return f"AUROC {evaluation.auroc:.1%}"
    if not math.isnan(evaluation.recall):  # There are only anomalies.
        return "Scores of anomalies"
    return "Held-out scores of good pictures" if evaluation.folds else "Scores of good pictures"
