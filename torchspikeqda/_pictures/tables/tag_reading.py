"""Samples from a table of tags. A picture may have no tag, and may have a row for each of its tags."""

from collections.abc import Collection
from pathlib import Path

from ..._common.messages import listed, warn
from ..labels import class_name, matches_among, number_in
from ..samples import Sample
from ..tags import WRITTEN_SEPARATOR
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
    """Each target is a sorted tuple of distinct names."""
    known = known or Known()
    rows = picture_rows(path, options, known)
    table = rows.table
    columns, are_binary = tag_columns(table, rows.paths, options)
    if are_binary:
        tags = _marked_tags(table, columns.labels, known.classes)
        role = "tags as 0 and 1"
    else:
        separator = _separator(table, columns.labels, options.separator, known.classes)
        tags = _listed_tags(table, columns.labels, separator, known.classes)
        role = f"tags separated by {separator!r}" if separator else "tags"
    names = {name for own in tags for name in own or ()}
    if not names and not known.classes:
        raise ValueError(
            f"No row has a tag in {titles_of(table, columns.labels)}. Choose the column of the tags with "
            f"{flag('label_column')}."
        )
    matches = matches_among(names, list(known.classes))
    targets = [
        own if own is None else tuple(sorted({matches.get(name, name) for name in own})) for own in tags
    ]
    per_row = samples_of(rows, columns, targets)
    samples = _one_per_picture(per_row)

    description = description_of(rows, columns, role)
    if len(samples) < len(per_row):
        description += f" Joined the tags of {len(per_row)} rows for {len(samples)} pictures."
    if untagged := sum(not sample.target for sample in samples):
        description += f" {untagged} pictures have no tag."
    return TableSamples(samples, description)


def _marked_tags(table: Table, columns: list[int], known: Collection[str]) -> list[list[str] | None]:
    """Each row's tags from columns of 0 and 1, or None for a row that is left out."""
    names = [class_name(table.header[index]) for index in columns]
    if not set(names).intersection(known):
        names = without_common_prefix(names)
    marks = [[mark_in(row.cells[index]) for index in columns] for row in table.rows]
    unclear = [row for row, own in zip(table.rows, marks, strict=True) if None in own]
    warn_of_rows(unclear, "have something other than 0 or 1 for a tag")
    tags = [
        None if None in own else [name for name, mark in zip(names, own, strict=True) if mark]
        for own in marks
    ]

    cells = {row.cells[index] for row in table.rows for index in columns}
    if {-1, 0} <= set(map(number_in, cells)):
        warn("The columns of tags hold -1 beside 0 and 1. It counts as 0. If that is wrong, replace it.")
    if absent := set(names).difference(known, *filter(None, tags)):
        warn(f"No picture has the tags {listed(sorted(absent))}, so they are left out.")
    return tags


def _separator(table: Table, columns: list[int], given: str | None, known: Collection[str]) -> str | None:
    cells = {cell for index in columns for cell in table.column(index)}
    if not given:
        is_written = any(map(headers.is_written_by_the_command, table.header)) and len(columns) == 1
        return WRITTEN_SEPARATOR if is_written else separator_of(cells, known)
    separator = given.replace("\\t", "\t").replace("\\n", "\n")
    tags = {tag for cell in cells if list_in(cell) is None for tag in tags_in(cell, separator, known)}
    signs = ";|" if any(separator in cell for cell in cells) else ";|,"
    if doubtful := sorted(tag for tag in tags.difference(known) if set(tag).intersection(signs)):
        warn(
            f"The tags were split at {separator!r}, so each of {listed(doubtful, 3)} is one tag. If they are "
            f"several, check {flag('separator')}."
        )
    return separator


def _listed_tags(
    table: Table, columns: list[int], separator: str | None, known: Collection[str]
) -> list[list[str] | None]:
    """Each row's tags from cells that name them, or None for a row that is left out."""
    cells = {cell for index in columns for cell in table.column(index)}
    blanks = {cell for cell in cells if cell.lower() in _WORDS_FOR_NO_TAG and cell not in known}
    if blanks:
        warn(f"The cells {listed(sorted(blanks))} were taken to mean that a picture has no tag.")
    parts = {cell: [] if cell in blanks else tags_in(cell, separator, known) for cell in cells}
    spellings = sorted({part for own in parts.values() for part in own})
    names = dict(zip(spellings, names_in(spellings), strict=True))

    tags: list[list[str] | None] = []
    for row in table.rows:
        own = [names[part] for index in columns for part in parts[row.cells[index]]]
        tags.append(None if None in own else list(filter(None, own)))
    gaps = [row for row, own in zip(table.rows, tags, strict=True) if own is None]
    warn_of_rows(gaps, "have an error in place of their tags")
    return tags


def _one_per_picture(samples: list[Sample]) -> list[Sample]:
    """A picture on both sides of a split stays on both, for the search for copies to name."""
    joined: dict[tuple[object, str], Sample] = {}
    for sample in samples:
        first = joined.setdefault((sample.picture, sample.part), sample)
        joined[sample.picture, sample.part] = first._replace(
            target=tuple(sorted({*first.target, *sample.target}))
        )
    return list(joined.values())
