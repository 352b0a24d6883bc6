"""The pieces of text, such as tables and percentages, that all printed evaluations share."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from .._common.messages import listed, printable

_MOST_CLASSES = 30  # in a table
_MOST_CONFUSIONS = 5  # that are listed


def shown_names(class_names: Sequence[str] | None, classes: int) -> list[str]:
    """The classes' names, or else their numbers, with any control characters escaped."""
    return [printable(str(name)) for name in class_names or range(classes)]


def percent(share: float) -> str:
    """A share as a percentage, or a dash if it is not defined."""
    return "-" if math.isnan(share) else f"{share:.1%}"


def percents(shares: Iterable[float]) -> list[str]:
    return [percent(share) for share in shares]


def counted(count: int, noun: str) -> str:
    """A number with its noun, such as "1 picture" or "2 pictures"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def source(samples: str, folds: int | None) -> str:
    """A phrase for what was measured, such as "on 60 samples held out in 5 folds".

    `samples` is a phrase such as "60 samples". `folds` is None unless they were cross-validated.
    """
    return f"on {samples} held out in {folds} folds" if folds else f"on {samples}"


def table(columns: dict[str, list[str]], ranking: np.ndarray, rest: str) -> list[str]:
    """The lines of a table: the titles, and then a line for each of K classes.

    Args:
        columns: Each column's title and its K cells. The first column holds the classes' names.
        ranking: A value [K] such as the recall. If the classes are too many, those with the lowest are shown.
        rest: The words for the classes that are then left out, as in "... and 5 {rest}".
    """
    classes = len(ranking)
    shown = np.arange(classes)
    if classes > _MOST_CLASSES:
        shown = np.argsort(ranking, kind="stable")[:_MOST_CLASSES]  # NaN sorts last.

    aligned_columns = []
    for number, (title, column) in enumerate(columns.items()):
        cells = [title] + [column[label] for label in shown]
        width = max(len(cell) for cell in cells)
        align = str.ljust if number == 0 else str.rjust
        aligned_columns.append([align(cell, width) for cell in cells])
    lines = ["  ".join(row) for row in zip(*aligned_columns, strict=True)]

    if len(shown) < classes:
        lines.append(f"... and {classes - len(shown)} {rest}")
    return lines


def note_on(names: list[str], is_named: np.ndarray, note: str) -> list[str]:
    """A paragraph with a note and the first few classes that a mask [K] marks. Empty if it marks none."""
    named = [names[label] for label in np.flatnonzero(is_named)]
    return ["", f"{note}: {listed(named)}"] if named else []


def commonest_confusions(confusion: np.ndarray, names: list[str]) -> list[str]:
    """A paragraph on the largest errors of a confusion matrix [K, K], or no lines if there are none."""
    errors = confusion.copy()
    np.fill_diagonal(errors, 0)
    cells = np.argwhere(errors)  # the row and the column of each entry that is not 0
    largest_first = np.argsort(-errors[errors != 0], kind="stable")
    lines = []
    for actual, predicted in cells[largest_first[:_MOST_CONFUSIONS]]:
        share = errors[actual, predicted] / confusion[actual].sum()
        lines.append(f"{share:6.1%} of {names[actual]} taken for {names[predicted]}")
    return ["", "commonest confusions", *lines] if lines else []
