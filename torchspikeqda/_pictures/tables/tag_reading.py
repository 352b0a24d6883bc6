"""Make the samples for tagging (multi-label classification) from a table.

A picture may have no tag, and may have a row for each of its tags. `tag_table_samples` takes these steps:

1. Read the rows that name pictures, and choose the columns of the tags.
2. Read each row's tags: from a column of 0 and 1 for each tag, or from cells that list them.
3. If the table is read for a fitted model, spell the tags as that model does.
4. Join the rows of each picture.

`Known` has such a model's tags in `classes`, and the helpers take these as `known`. Columns are given by
their indices, and `columns.labels` are those of the tags. `warn_of_rows` warns of rows that are left out.
"""

from collections.abc import Collection
from pathlib import Path

from ..._common.messages import listed, warn
from ..labels import class_name, matches_among, number_in
from ..samples import Sample
from ..tags import WRITTEN_SEPARATOR, Tags
from . import headers
from .cells import Table
from .columns import titles_of
from .options import TableOptions, flag
from .reading import (
    Known,
    TableSamples,
    description_of,
    picture_rows,
    samples_of,
    warn_of_rows,
    without_common_prefix,
)
from .tag_columns import mark_in, tag_columns
from .tag_lists import list_in, separator_of, tags_in
from .values import names_in

_WORDS_FOR_NO_TAG = ("na", "n/a", "nan", "null", "none", "-")


def tag_table_samples(path: Path, options: TableOptions, known: Known | None = None) -> TableSamples:
    """Read a table into samples whose targets are sorted tuples of distinct tags."""
    known = known or Known()
    rows = picture_rows(path, options, known)
    table = rows.table
    columns, are_binary = tag_columns(table, rows.paths, options)

    if are_binary:
        tags_per_row = _marked_tags(table, columns.labels, known.classes)
        role = "tags as 0 and 1"
    else:
        separator = _separator(table, columns.labels, options.separator, known.classes)
        tags_per_row = _listed_tags(table, columns.labels, separator, known.classes)
        role = f"tags separated by {separator!r}" if separator else "tags"
    if not any(tags_per_row) and not known.classes:
        raise ValueError(
            f"No row has a tag in {titles_of(table, columns.labels)}. Choose the column of the tags with "
            f"{flag('label_column')}."
        )

    targets = _as_targets(tags_per_row, known.classes)
    row_samples = samples_of(rows, columns, targets)
    samples = _one_per_picture(row_samples)

    description = description_of(rows, columns, role)
    if len(samples) < len(row_samples):
        description += f" Joined the tags of {len(row_samples)} rows for {len(samples)} pictures."
    if untagged := sum(not sample.target for sample in samples):
        description += f" {untagged} pictures have no tag."
    return TableSamples(samples, description)


def _marked_tags(table: Table, columns: list[int], known: Collection[str]) -> list[list[str] | None]:
    """Each row's tags from columns of 0 and 1, or None for a row that is left out."""
    names = [class_name(table.header[column]) for column in columns]
    # Headers such as tag_cat and tag_dog lose their prefix, unless the model knows a tag by such a name.
    if not set(names).intersection(known):
        names = without_common_prefix(names)

    tags_per_row: list[list[str] | None] = []
    unclear_rows = []
    for row in table.rows:
        marks = [mark_in(row.cells[column]) for column in columns]  # True, False, or None if unclear
        if None in marks:
            unclear_rows.append(row)
            tags_per_row.append(None)
        else:
            tags_per_row.append([name for name, is_marked in zip(names, marks, strict=True) if is_marked])
    warn_of_rows(unclear_rows, "have something other than 0 or 1 for a tag")

    numbers = {number_in(cell) for cell in _distinct_cells(table, columns)}
    if -1 in numbers and 0 in numbers:
        warn("The columns of tags hold -1 beside 0 and 1. It counts as 0. If that is wrong, replace it.")
    absent = set(names).difference(known, _distinct_tags(tags_per_row))
    if absent:
        warn(f"No picture has the tags {listed(sorted(absent))}, so they are left out.")
    return tags_per_row


def _separator(table: Table, columns: list[int], given: str | None, known: Collection[str]) -> str | None:
    """The separator between the tags in a cell: the user's, or else a guess. None if no cell has several."""
    cells = _distinct_cells(table, columns)
    if given:
        separator = given.replace("\\t", "\t").replace("\\n", "\n")  # as typed on a command line
        _warn_of_other_separators(cells, separator, known)
        return separator
    # A column such as "predicted" shows that this package's command wrote the table, with its own separator.
    is_from_the_command = any(headers.is_written_by_the_command(header) for header in table.header)
    if is_from_the_command and len(columns) == 1:
        return WRITTEN_SEPARATOR
    return separator_of(cells, known)


def _warn_of_other_separators(cells: set[str], separator: str, known: Collection[str]) -> None:
    """Warn of tags that still look like lists once they are split at the user's separator."""
    # A cell in brackets, such as "['cat', 'dog']", is parsed by `list_in` and needs no separator.
    tags = {tag for cell in cells if list_in(cell) is None for tag in tags_in(cell, separator, known)}
    # A comma may be part of a name, so it is suspect only if the user's separator occurs nowhere.
    suspect_signs = ";|" if any(separator in cell for cell in cells) else ";|,"
    doubtful = sorted(tag for tag in tags.difference(known) if set(tag).intersection(suspect_signs))
    if doubtful:
        warn(
            f"The tags were split at {separator!r}, so each of {listed(doubtful, 3)} is one tag. If they are "
            f"several, check {flag('separator')}."
        )


def _listed_tags(
    table: Table, columns: list[int], separator: str | None, known: Collection[str]
) -> list[list[str] | None]:
    """Each row's tags from cells that name them, or None for a row that is left out."""
    cells = _distinct_cells(table, columns)
    blanks = {cell for cell in cells if cell.lower() in _WORDS_FOR_NO_TAG and cell not in known}
    if blanks:
        warn(f"The cells {listed(sorted(blanks))} were taken to mean that a picture has no tag.")
    entries_by_cell = {cell: [] if cell in blanks else tags_in(cell, separator, known) for cell in cells}

    # Entries are read as labels are: 1.0 may become 1, and an error such as #REF! becomes None.
    all_entries = sorted({entry for entries in entries_by_cell.values() for entry in entries})
    tag_by_entry = dict(zip(all_entries, names_in(all_entries), strict=True))

    tags_per_row: list[list[str] | None] = []
    rows_with_errors = []
    for row in table.rows:
        tags = [tag_by_entry[entry] for column in columns for entry in entries_by_cell[row.cells[column]]]
        if None in tags:
            rows_with_errors.append(row)
            tags_per_row.append(None)
        else:
            tags_per_row.append([tag for tag in tags if tag])
    warn_of_rows(rows_with_errors, "have an error in place of their tags")
    return tags_per_row


def _as_targets(tags_per_row: list[list[str] | None], known: Collection[str]) -> list[Tags | None]:
    """Sort each row's tags, and restore the known ones that a spreadsheet respelled, as it does 007 to 7."""
    known_spelling = matches_among(_distinct_tags(tags_per_row), list(known))
    targets: list[Tags | None] = []
    for tags in tags_per_row:
        if tags is None:
            targets.append(None)
        else:
            targets.append(tuple(sorted({known_spelling.get(tag, tag) for tag in tags})))
    return targets


def _one_per_picture(samples: list[Sample]) -> list[Sample]:
    """Join the samples of each picture into one, with all their tags and the first one's group.

    A picture on both sides of a split stays on both, so that the search for copies can warn of it.
    """
    joined: dict[tuple[object, str], Sample] = {}
    for sample in samples:
        key = (sample.picture, sample.part)
        earlier = joined.get(key, sample)
        all_tags = {*earlier.target, *sample.target}
        joined[key] = earlier._replace(target=tuple(sorted(all_tags)))
    return list(joined.values())


def _distinct_cells(table: Table, columns: list[int]) -> set[str]:
    return {cell for column in columns for cell in table.column(column)}


def _distinct_tags(tags_per_row: list[list[str] | None]) -> set[str]:
    return {tag for tags in tags_per_row if tags for tag in tags}
