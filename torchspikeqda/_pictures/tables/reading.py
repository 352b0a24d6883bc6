"""Make the samples for classification from a table. Every row is used, or is counted in a warning.

`table_samples` takes these steps:

1. `picture_rows` reads the file, finds the column of the paths, and keeps the rows that name a picture.
2. `other_columns` chooses the columns of the labels, the groups and the split.
3. `labels_of` reads each row's label.
4. `samples_of` makes the samples, and `description_of` says which columns were taken.

The readers of tables of tags and of anomalies reuse these steps. Columns are given by their indices.

The *groups* say which pictures belong together, such as a patient's. The *split* gives each row a *part*:
TRAINING, "test" or "validation". In messages, `flag` spells an option's name, and `FOR_TAGS` is the advice to
fit a model of tags instead.
"""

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
from .values import are_bits, bit_in, names_in, part_in, several_classes_in

_MOST_EXAMPLES = 3  # rows in one warning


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
    locator: Locator  # finds the file that a cell names


def table_samples(path: Path, options: TableOptions, known: Known | None = None) -> TableSamples:
    """Read a table. A row whose file is missing still gives a sample, so that a later warning can name it."""
    refuse_separator(options)
    rows = picture_rows(path, options, known or Known())
    columns = other_columns(rows.table, rows.paths, options)
    _warn_of_long_rows(rows.table)
    labels = labels_of(rows.table, columns.labels)
    samples = samples_of(rows, columns, targets=labels)
    role = "one-hot labels" if len(columns.labels) > 1 else "labels"
    return TableSamples(samples, description_of(rows, columns, role))


def picture_rows(path: Path, options: TableOptions, known: Known) -> PictureRows:
    """Read a table's file, and leave out the rows that name no picture, such as totals, units and notes."""
    if options.images is not None and not os.path.isdir(options.images):
        raise FileNotFoundError(f"There is no folder {os.fspath(options.images)!r}. Check {flag('images')}.")
    # Unless the user names a folder, paths start in the table's folder, or else in the working directory.
    roots = [path.parent, Path()] if options.images is None else [Path(options.images)]
    locator = Locator(roots, known.paths)
    table = table_in(path, options, locator, known.classes)
    paths = path_column(table, options)
    _require_some_file(path, table.column(paths), locator)

    with_picture = [row for row in table.rows if locator.names_a_picture(row.cells[paths])]
    without_picture = [row for row in table.rows if not locator.names_a_picture(row.cells[paths])]
    warn_of_rows(without_picture, "name no picture")
    return PictureRows(table._replace(rows=with_picture), paths, locator)


def _require_some_file(path: Path, cells: list[str], locator: Locator) -> None:
    """Raise unless at least one of the cells in the table at `path` names a file that is there."""
    if any(locator.file_of(cell) for cell in cells):
        return
    example = next((cell for cell in cells if locator.names_a_picture(cell)), cells[0])
    if "data/upload" in example:
        advice = f"For an export of Label Studio, pass {flag('images')} with the pictures that you uploaded."
    else:
        advice = f"Pass {flag('images')} with the folder where the table's paths start."
    raise FileNotFoundError(
        f"None of the pictures in {str(path)!r} exists, such as {str(locator.expected_file(example))!r}. "
        f"{advice}"
    )


def _warn_of_long_rows(table: Table) -> None:
    """Warn if some rows go on beyond the header, as a separator in a cell without quotes makes them do."""
    titled_columns = [index for index, title in enumerate(table.header) if title]
    header_width = titled_columns[-1] + 1 if titled_columns else len(table.header)
    lines = [row.line for row in table.rows if any(row.cells[header_width:])]
    if 0 < len(lines) < len(table.rows):  # If all the rows do, it is just a column without a header.
        warn(
            f"The lines {listed(lines, 5)} have more cells than the header. If a label holds the separator, "
            f"put it in quotes. {FOR_TAGS}"
        )


def labels_of(table: Table, columns: list[int]) -> list[str | None]:
    """Each row's label, from one column of labels or from several one-hot columns.

    A row with no label or with several gets None, and is counted in a warning.
    """
    if len(columns) > 1:
        labels, has_several = _one_hot_labels(table, columns)
    else:
        labels, has_several = _written_labels(table, columns[0])
    if not any(labels):
        raise ValueError(
            f"The column {table.title(columns[0])!r} is empty. Choose the labels with {flag('label_column')}."
        )

    with_none = [row for row, label in zip(table.rows, labels, strict=True) if not label]
    warn_of_rows(with_none, "have no label")
    with_several = [row for row, is_several in zip(table.rows, has_several, strict=True) if is_several]
    warn_of_rows(with_several, "have several labels, since this is no multi-label classifier", FOR_TAGS)
    return [None if is_several else label for label, is_several in zip(labels, has_several, strict=True)]


def _one_hot_labels(table: Table, columns: list[int]) -> tuple[list[str | None], list[bool]]:
    """For each row, the header of its first column with a 1, and whether it has several such columns."""
    classes = without_common_prefix([table.header[column] for column in columns])
    first_classes = []
    has_several = []
    for row in table.rows:
        marked = [name for name, column in zip(classes, columns, strict=True) if bit_in(row.cells[column])]
        first_classes.append(marked[0] if marked else "")
        has_several.append(len(marked) > 1)
    return names_in(first_classes), has_several


def without_common_prefix(names: list[str]) -> list[str]:
    """The headers of one-hot columns without the prefix that pandas adds, as in label_cat and label_dog."""
    word, _, _ = names[0].partition("_")
    prefix = f"{word}_"
    is_word_for_labels = headers.squeezed(word) in {"tag", "tags", *headers.LABELS}
    if is_word_for_labels and all(name.startswith(prefix) for name in names):
        return [name.removeprefix(prefix) for name in names]
    return names


def _written_labels(table: Table, column: int) -> tuple[list[str | None], list[bool]]:
    """For each row, its label, and whether that clearly lists several other labels, as "cat;dog" may.

    A label that only might be a list stays one class, with a warning.
    """
    labels = names_in(table.column(column))  # None for a missing one
    # `several_classes_in` finds the labels that consist of other labels, joined by one of these characters.
    clear_lists = several_classes_in(labels, separators=";|,")
    possible_lists = several_classes_in(labels, separators=" +/&") + _labels_that_look_like_lists(labels)
    doubtful = sorted(set(possible_lists).difference(clear_lists))
    if doubtful:
        warn(
            f"The labels {listed(doubtful, 3)} may hold several tags, but each becomes one class. This "
            f"is no multi-label classifier, so give each picture one label. {FOR_TAGS}"
        )
    return labels, [label in clear_lists for label in labels]


def _labels_that_look_like_lists(labels: list[str | None]) -> list[str]:
    """The labels that have a sign of a list, although their entries need not be labels themselves.

    The signs are ";", "|", and a comma after an opening bracket, which are rare in a name. Any comma or space
    counts too if the labels seem to be combinations of tags: they reuse a few words, and vary in length.
    """
    distinct = {label for label in labels if label}
    words = {word.strip() for label in distinct for word in re.split("[, ]", label)}
    has_commas = any("," in label for label in distinct)
    # Combinations make many labels from few words. With commas, fewer words than labels are evidence enough.
    reuse_words = 2 * len(words) <= len(distinct) or (has_commas and len(words) < len(distinct))
    lengths = {len(label.split()) + label.count(",") for label in distinct}
    are_combinations = reuse_words and len(lengths) > 2

    sign_of_a_list = r"[;|, ]" if are_combinations else r"[;|]|^[\[{].*,"
    return [label for label in distinct if re.search(sign_of_a_list, label)]


def samples_of(rows: PictureRows, columns: Columns, targets: Sequence[Any]) -> list[Sample]:
    """A sample for each row whose target is not None."""
    table = rows.table
    cells = table.column(rows.paths)
    groups = [None] * len(cells) if columns.groups is None else names_in(table.column(columns.groups))
    parts = [TRAINING] * len(cells) if columns.split is None else _parts_of(table, columns.split)
    return [
        Sample(rows.locator.expected_file(cell), target, group, part)
        for cell, target, group, part in zip(cells, targets, groups, parts, strict=True)
        if target is not None
    ]


def _parts_of(table: Table, column: int) -> list[str]:
    """Each row's part of the split, from words such as "test", or from 0 and 1 in a column like is_test."""
    cells = table.column(column)
    header = headers.squeezed(table.header[column])
    # `squeezed` turns "is_test" into "istest", and `SPLIT_MARKS` gives the parts that its 1 and 0 mean.
    if header in headers.SPLIT_MARKS and are_bits(cells):
        part_of_ones, part_of_zeros = headers.SPLIT_MARKS[header]
        return [part_of_ones if bit_in(cell) else part_of_zeros for cell in cells]

    unknown = [cell for cell in cells if part_in(cell) is None]
    if unknown:
        warn(
            f"{len(unknown)} rows have {listed(sorted(set(unknown)), 5)} in the column "
            f"{table.title(column)!r}, which is neither 'train', 'test' nor 'val'. They count as rows for "
            "training."
        )
    return [part_in(cell) or TRAINING for cell in cells]


def description_of(rows: PictureRows, columns: Columns, role_of_labels: str) -> str:
    """Tell the user what was taken: "Columns: paths from 'file'; labels from 'class'; no groups; ..."."""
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


def warn_of_rows(rows: list[Row], reason: str, remedy: str = "") -> None:
    """Warn that these rows are left out, if there are any. `reason` completes "rows that ..."."""
    if not rows:
        return
    examples = []
    for row in rows[:_MOST_EXAMPLES]:
        contents = ", ".join(cell for cell in row.cells if cell)
        examples.append(f"line {row.line} ({contents!r:.80})")
    if len(rows) > _MOST_EXAMPLES:
        examples.append("and more")
    warn(f"Left out {len(rows)} rows that {reason}: {', '.join(examples)}. {remedy}".rstrip())
