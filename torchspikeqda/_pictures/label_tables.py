"""Find the paths, the labels and the groups in a table."""

import re
from pathlib import Path
from typing import NamedTuple

from .._common.messages import listed, warn
from .cells import Locator, Rows, cells_of, looks_like_a_picture
from .folders import LabeledFiles

_LABEL_WORDS = {
    "label",
    "labels",
    "class",
    "classname",
    "category",
    "target",
    "species",
    "diagnosis",
    "breed",
}
_GROUP_WORDS = {"group", "groups", "patient", "subject", "person", "session", "video", "slide", "specimen"}


class TableOptions(NamedTuple):
    """The command's options of the same names."""

    images: Path | None = None
    path_column: str | None = None
    label_column: str | None = None
    group_column: str | None = None
    encoding: str | None = None


class _Table(NamedTuple):
    header: list[str]  # blank if the table has none
    rows: Rows

    def column(self, index: int) -> list[str]:
        return [row[index] for row in self.rows]

    def title(self, index: int) -> str:
        return self.header[index] or str(index + 1)

    def named_by(self, words: set[str], columns: list[int]) -> list[int]:
        """Those of the columns whose header is one of the words, or else those whose header holds one."""
        titles = {index: self.header[index].lower() for index in columns}
        exact = [index for index, title in titles.items() if title in words]
        return exact or [
            index for index, title in titles.items() if words.intersection(re.split(r"[\W_]+", title))
        ]


def read_table(path: Path, options: TableOptions) -> LabeledFiles:
    """The table's files and labels. A missing file keeps its row, so that the fit can name it."""
    if options.images and not options.images.is_dir():
        raise FileNotFoundError(f"There is no folder {str(options.images)!r}. Check --images.")
    locator = Locator([options.images] if options.images else [path.parent, Path()])
    cells = cells_of(path, locator, options.encoding)
    if not cells.pictures:
        raise ValueError(
            f"{str(path)!r} is no table with a column of pictures and a column of labels. Pass a CSV file or "
            "a folder. If the paths do not start in the table's folder, pass --images."
        )
    (paths, best), *others = cells.pictures.most_common(2)
    table = _split_off_header(cells.rows, paths, locator)
    if options.path_column:
        paths = _given_column(table, options.path_column, "--path-column")
    elif others and others[0][1] == best:
        titles = listed(table.title(index) for index in (paths, others[0][0]))
        raise ValueError(f"The columns {titles} both name pictures. Choose one with --path-column.")
    labels, groups = _label_and_group_columns(table, paths, options)

    rows = [row for row in table.rows if row[paths] and row[labels]]
    unlabeled = [row[paths] for row in table.rows if looks_like_a_picture(row[paths]) and not row[labels]]
    if unlabeled:
        warn(f"Left out {len(unlabeled)} rows without a label: {listed(unlabeled, 3)}.")
    if not rows:
        raise ValueError(
            f"The column {table.title(labels)!r} is empty. Choose the labels with --label-column."
        )
    files = [locator.expected_file(row[paths]) for row in rows]
    if not any(map(Path.is_file, files)):
        raise FileNotFoundError(
            f"None of the labeled pictures in {str(path)!r} exists, such as {str(files[0])!r}. Pass "
            "--images with the folder where the table's paths start."
        )
    return LabeledFiles(
        paths=files,
        labels=[row[labels] for row in rows],
        groups=None if groups is None else [row[groups] or None for row in rows],
    )


def _split_off_header(rows: Rows, paths: int, locator: Locator) -> _Table:
    """The header is the fullest row above the first picture. Titles and repeats of the header are dropped."""

    def names_a_picture(row: list[str]) -> bool:
        return looks_like_a_picture(row[paths]) or bool(locator.file_of(row[paths]))

    start = next(place for place, row in enumerate(rows) if names_a_picture(row))
    header = max(reversed(rows[:start]), key=lambda row: sum(map(bool, row)), default=[])
    if sum(map(bool, header)) < 2:
        header = [""] * len(rows[0])
    body = [row for row in rows[start:] if row != header]
    while not names_a_picture(body[-1]) and looks_like_a_picture(body[0][paths]):  # totals and footnotes
        body.pop()
    return _Table(header, body)


def _label_and_group_columns(table: _Table, paths: int, options: TableOptions) -> tuple[int, int | None]:
    labels = _given_column(table, options.label_column, "--label-column") if options.label_column else None
    groups = _given_column(table, options.group_column, "--group-column") if options.group_column else None
    free = [index for index in range(len(table.header)) if index not in (paths, labels, groups)]
    others = [index for index in free if any(table.column(index))]
    # Labels and groups recur, unlike row numbers and measurements, and they vary, unlike a constant note.
    recurring = [index for index in others if 1 < len(set(table.column(index))) <= 0.75 * len(table.rows)]
    if labels is None:
        unnamed = [index for index in others if index not in table.named_by(_GROUP_WORDS, others)]
        unnamed_recurring = [index for index in unnamed if index in recurring]
        by_name = table.named_by(_LABEL_WORDS, free)
        candidates = by_name or unnamed_recurring or unnamed
        if len(candidates) != 1:
            titles = listed(table.title(index) for index in candidates)
            raise ValueError(
                f"Cannot tell which of the table's columns holds the labels: {titles or 'none has them'}. "
                "Choose one with --label-column, and any groups with --group-column."
            )
        (labels,) = candidates
    if groups is None:
        named = table.named_by(_GROUP_WORDS, [index for index in others if index != labels])
        if len(named) == 1:
            (groups,) = named
        elif unused := [table.title(index) for index in recurring if index != labels]:
            warn(
                f"The labels come from the column {table.title(labels)!r}, and {listed(unused)} went unused. "
                "If one says which pictures belong together, as a patient's do, pass it as --group-column."
            )
    return labels, groups


def _given_column(table: _Table, given: str, flag: str) -> int:
    titles = [title.casefold() for title in table.header]
    if given.strip().casefold() in titles:
        return titles.index(given.strip().casefold())
    if given.isdecimal() and 1 <= int(given) <= len(titles):
        return int(given) - 1
    known = listed(map(table.title, range(len(titles))), 30)
    raise ValueError(f"The table has no column {given!r}. Give {flag} one of {known}, or a number from 1.")
