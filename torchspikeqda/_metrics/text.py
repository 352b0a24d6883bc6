"""The pieces of text that the summaries of all tasks share."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from .._common.messages import listed, printable

_MOST_CLASSES = 30
_MOST_CONFUSIONS = 5


def shown_names(class_names: Sequence[str] | None, classes: int) -> list[str]:
    """The classes' names or numbers, fit to be shown."""
    return [printable(str(name)) for name in class_names or range(classes)]


def percent(share: float) -> str:
    return "-" if math.isnan(share) else f"{share:.1%}"


def percents(shares: Iterable[float]) -> list[str]:
    return [percent(share) for share in shares]


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def source(samples: str, folds: int | None) -> str:
    """What the figures were measured on."""
    return f"on {samples} held out in {folds} folds" if folds else f"on {samples}"


def table(columns: dict[str, list[str]], ranking: np.ndarray, rest: str) -> list[str]:
    """A line of titles and a line for each class, whose name is in the first column.

    Of very many classes it has those with the lowest `ranking` [K], and `rest` describes the others.
    """
    classes = len(ranking)
    shown = np.arange(classes)
    if classes > _MOST_CLASSES:
        shown = np.argsort(ranking, kind="stable")[:_MOST_CLASSES]  # NaN sorts last.
    rows = [list(columns)]
    rows += [[column[label] for column in columns.values()] for label in shown]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]) for name, *cells in rows]
    if len(shown) < classes:
        lines.append(f"... and {classes - len(shown)} {rest}")
    return lines


def note_on(names: list[str], is_named: np.ndarray, note: str) -> list[str]:
    """A paragraph that names the marked classes [K], or no lines if there are none."""
    named = [names[label] for label in np.flatnonzero(is_named)]
    return ["", f"{note}: {listed(named)}"] if named else []


def commonest_confusions(confusion: np.ndarray, names: list[str]) -> list[str]:
    """A paragraph on the largest errors of a confusion matrix [K, K], or no lines if there are none."""
    errors = confusion.copy()
    np.fill_diagonal(errors, 0)
    cells = np.argwhere(errors)
    order = np.argsort(-errors[errors != 0], kind="stable")
    lines = []
    for actual, predicted in cells[order[:_MOST_CONFUSIONS]]:
        share = errors[actual, predicted] / confusion[actual].sum()
        lines.append(f"{share:6.1%} of {names[actual]} taken for {names[predicted]}")
    return ["", "commonest confusions", *lines] if lines else []
