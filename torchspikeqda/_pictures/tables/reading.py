"""Samples from a table. Every row is used, or is counted in a warning."""

import os
import re
from collections.abc import Collection, Container, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..._common.messages import listed, warn
from ..samples import TRAINING, Sample
from . import headers
from .cells import Table, table_in
from .columns import Columns, other_columns, path_column
from .locating import Locator
from .options import FOR_TAGS, TableOptions, flag, refuse_separator
from .text import Row
from .values import bit_in, names_in, part_in, several_classes_in


class Known(NamedTuple):
    """What a model has of its earlier samples, for reading a table that updates it."""

    paths: Container[str] = ()  # absolute. These files need not exist any more.
    classes: Collection[str] = ()


class TableSamples(NamedTuple):
    samples: list[Sample]
    description: str  # of the columns that were taken


class PictureRows(NamedTuple):
    table: Table  # with only the rows that name a picture
    paths: int  # the column of the pictures
    locator: Locator


def table_samples(path: Path, options: TableOptions, known: Known | None = None) -> TableSamples:
    """A row whose picture is missing keeps its place, so that reading the pictures can name it."""
    refuse_separator(options)
    rows = picture_rows(path, options, known or Known())
    columns = other_columns(rows.table, rows.paths, options)
    warn_of_long_rows(rows.table)
    samples = samples_of(rows, columns, targets=labels_of(rows.table, columns.labels))
    role = "one-hot labels" if len(columns.labels) > 1 else "labels"
    return TableSamples(samples, description_of(rows, columns, role))


def picture_rows(path: Path, options: TableOptions, known: Known) -> PictureRows:
    if options.images is not None and not os.path.isdir(options.images):
        raise FileNotFoundError(f"There is no folder {os.fspath(options.images)!r}. Check {flag('images')}.")
    roots = [path.parent, Path()] if options.images is None else [Path(options.images)]
    locator = Locator(roots, known.paths)
    table = table_in(path, options, locator, known.classes)
    paths = path_column(table, options)
    return PictureRows(_rows_of_pictures(table, paths, locator, path), paths, locator)


def samples_of(rows: PictureRows, columns: Columns, targets: Sequence[Any]) -> list[Sample]:
    """A sample for each row whose target is not None."""
    table = rows.table
    cells = table.column(rows.paths)
    groups = [None] * len(cells) if columns.groups is None else names_in(table.column(columns.groups))
    parts = [TRAINING] * len(cells) if columns.split is None else _parts_of(table, columns.split)
    samples = map(Sample, map(rows.locator.expected_file, cells), targets, groups, parts)
    return [sample for sample in samples if sample.target is not None]


def _rows_of_pictures(table: Table, paths: int, locator: Locator, path: Path) -> Table:
    """The table without rows such as totals, units and notes."""
    cells = table.column(paths)
    if not any(map(locator.file_of, cells)):
        example = next(filter(locator.names_a_picture, cells), cells[0])
        advice = f"Pass {flag('images')} with the folder where the table's paths start."
        if "data/upload" in example:
            advice = (
                f"For an export of Label Studio, pass {flag('images')} with the pictures that you uploaded."
            )
        raise FileNotFoundError(
            f"None of the pictures in {str(path)!r} exists, such as {str(locator.expected_file(example))!r}. "
            f"{advice}"
        )
    warn_of_rows(
        [row for row in table.rows if not locator.names_a_picture(row.cells[paths])], "name no picture"
    )
    return table._replace(rows=[row for row in table.rows if locator.names_a_picture(row.cells[paths])])


def labels_of(table: Table, columns: list[int]) -> list[str | None]:
    """Each row's label, or None for a row that is left out."""
    if len(columns) > 1:
        names = without_common_prefix([table.header[index] for index in columns])
        marked = [
            [name for name, index in zip(names, columns, strict=True) if bit_in(row.cells[index])]
            for row in table.rows
        ]
        labels = names_in([own[0] if own else "" for own in marked])
        has_several = [len(own) > 1 for own in marked]
    else:
        labels = names_in(table.column(columns[0]))
        lists = several_classes_in(labels, ";|,")
        has_several = [label in lists for label in labels]
        doubtful = several_classes_in(labels, " +/&") + _like_lists(labels)
        if doubtful := sorted(set(doubtful).difference(lists)):
            warn(
                f"The labels {listed(doubtful, 3)} may hold several tags, but each becomes one class. This "
                f"is no multi-label classifier, so give each picture one label. {FOR_TAGS}"
            )
    if not any(labels):
        raise ValueError(
            f"The column {table.title(columns[0])!r} is empty. Choose the labels with {flag('label_column')}."
        )
    warn_of_rows([row for row, label in zip(table.rows, labels, strict=True) if not label], "have no label")
    several = [row for row, is_several in zip(table.rows, has_several, strict=True) if is_several]
    warn_of_rows(several, "have several labels, since this is no multi-label classifier", remedy=FOR_TAGS)
    return [None if is_several else label for label, is_several in zip(labels, has_several, strict=True)]


def _like_lists(labels: list[str | None]) -> list[str]:
    """The labels with a sign that is rare in a name, or with so few words that these must recur as tags."""
    distinct = set(filter(None, labels))
    words = {word.strip() for label in distinct for word in re.split("[, ]", label)}
    has_few_words = 2 * len(words) <= len(distinct) or (
        "," in "".join(distinct) and len(words) < len(distinct)
    )
    has_few_words &= len({len(label.split()) + label.count(",") for label in distinct}) > 2
    pattern = r"[;|, ]" if has_few_words else r"[;|]|^[\[{].*,"
    return [label for label in distinct if re.search(pattern, label)]


def without_common_prefix(names: list[str]) -> list[str]:
    """pandas names one-hot columns label_cat and label_dog."""
    prefix = names[0].partition("_")[0]
    is_added = headers.squeezed(prefix) in {"tag", "tags", *headers.LABELS} and all(
        name.startswith(f"{prefix}_") for name in names
    )
    return [name[len(prefix) + 1 :] for name in names] if is_added else names


def _parts_of(table: Table, column: int) -> list[str]:
    cells = table.column(column)
    marked = headers.SPLIT_MARKS.get(headers.squeezed(table.header[column]))
    if marked and None not in map(bit_in, cells):
        return [marked[0] if bit_in(cell) else marked[1] for cell in cells]
    if unknown := [cell for cell in cells if part_in(cell) is None]:
        warn(
            f"{len(unknown)} rows have {listed(sorted(set(unknown)), 5)} in the column "
            f"{table.title(column)!r}, which is neither 'train', 'test' nor 'val'. They count as rows for "
            "training."
        )
    return [part_in(cell) or TRAINING for cell in cells]


def warn_of_rows(rows: list[Row], reason: str, remedy: str = "") -> None:
    if rows:
        examples = [f"line {row.line} ({', '.join(filter(None, row.cells))!r:.80})" for row in rows[:3]]
        shown = ", ".join(examples + ["and more"] * (len(rows) > 3))
        warn(f"Left out {len(rows)} rows that {reason}: {shown}. {remedy}".rstrip())


def warn_of_long_rows(table: Table) -> None:
    """A separator in a cell without quotes pushes the rest of that cell beyond the header."""
    width = max((index + 1 for index, title in enumerate(table.header) if title), default=len(table.header))
    lines = [row.line for row in table.rows if any(row.cells[width:])]
    if 0 < len(lines) < len(table.rows):
        warn(
            f"The lines {listed(lines, 5)} have more cells than the header. If a label holds the separator, "
            f"put it in quotes. {FOR_TAGS}"
        )


def description_of(rows: PictureRows, columns: Columns, role_of_labels: str) -> str:
    table = rows.table

    def taken(role: str, indices: list[int | None]) -> str:
        titles = [table.title(index) for index in indices if index is not None]
        return f"{role} from {listed(titles)}" if titles else f"no {role}"

    roles = [
        taken("paths", [rows.paths]),
        taken(role_of_labels, list(columns.labels)),
        taken("groups", [columns.groups]),
        taken("split", [columns.split]),
    ]
    text = f"Columns: {'; '.join(roles)}."
    if table.titles:
        text += f" Passed over {len(table.titles)} rows of titles above the header."
    return text
