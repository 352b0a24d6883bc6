"""From a table's file to its header and its rows."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import NamedTuple

from ..._common.messages import listed, warn
from ..labels import cleaned
from ..opening import looks_like_a_picture
from .headers import is_usual_header
from .locating import Locator
from .options import TableOptions, flag
from .text import SEPARATORS, Row, decodings, likeliest_encoding, rows_in
from .workbooks import is_workbook, sheets_in

_SAMPLED_ROWS = 300


class Table(NamedTuple):
    header: list[str]  # blank if the table has none
    rows: list[Row]  # below the header, of its length, and without the blank ones
    titles: list[Row]  # the rows above the header
    pictures: Counter[int]  # for each column, how well a sample of its cells name pictures

    def column(self, index: int) -> list[str]:
        return [row.cells[index] for row in self.rows]

    def title(self, index: int) -> str | int:
        return self.header[index] or index + 1


def table_in(path: Path, options: TableOptions, locator: Locator, classes: Collection[str]) -> Table:
    """`classes` are labels that the table is likely to hold, which may show its encoding."""
    data = path.read_bytes()
    if is_workbook(data):
        rows = _of_workbook(path, data, options, locator)
    elif options.sheet is not None:
        raise ValueError(f"{flag('sheet')} is for a workbook, but {str(path)!r} is none. Leave it out.")
    else:
        rows = _of_text(path, data, options.encoding, locator, classes)
    pictures = _pictures_in(rows, locator)
    if not pictures and len(rows) == 1 and any(map(is_usual_header, rows[0].cells)):
        raise ValueError(f"{str(path)!r} has a header, but no rows. Add a row for each picture.")
    if not pictures:
        raise ValueError(
            f"{str(path)!r} is no table with a column of pictures and a column of labels. Pass a CSV file, a "
            f"workbook or a folder. If the paths do not start in the table's folder, pass {flag('images')}."
        )
    if stray := [row.line for row in rows if row.has_stray_quote]:
        warn(f"The lines {listed(stray, 5)} have a quote that is never closed. They were read without it.")
    ((paths, _),) = pictures.most_common(1)
    return _with_header(rows, paths, locator)._replace(pictures=pictures)


def _of_workbook(path: Path, data: bytes, options: TableOptions, locator: Locator) -> list[Row]:
    if options.encoding:
        raise ValueError(
            f"{flag('encoding')} is for a text file, but {str(path)!r} is a workbook. Leave it out."
        )
    sheets = {name: _tidy(rows) for name, rows in sheets_in(path, data).items()}
    if options.sheet is not None:
        return list(sheets.values())[place_among(list(sheets), options.sheet, "sheet")]
    names = [name for name, rows in sheets.items() if _pictures_in(rows, locator)]
    if len(names) > 1:
        raise ValueError(f"The sheets {listed(names)} all name pictures. Choose one with {flag('sheet')}.")
    return sheets[names[0]] if names else []


def _of_text(
    path: Path, data: bytes, encoding: str | None, locator: Locator, classes: Collection[str]
) -> list[Row]:
    """The rows under the separator and the encoding with which some column names the most pictures."""

    def rows_of(text: str, separator: str) -> list[Row]:
        return _tidy(rows_in(text, separator, locator.names_a_picture))

    def score(rows: list[Row]) -> int:
        return max(_pictures_in(rows, locator).values(), default=0)

    texts = decodings(path, data, encoding)
    first = next(iter(texts.values()))
    separators = [one for one in SEPARATORS if one in first] or SEPARATORS[:1]
    separator = max(separators, key=lambda one: score(rows_of(first, one)))
    readings = {name: rows_of(text, separator) for name, text in texts.items()}
    cells = {name: {cell for row in rows for cell in row.cells} for name, rows in readings.items()}
    scores = {name: (score(rows), len(cells[name].intersection(classes))) for name, rows in readings.items()}
    tied = [name for name in readings if scores[name] == max(scores.values())]
    best = tied[0]
    if scores[best][0] and any(texts[name] != texts[best] for name in tied):
        best = likeliest_encoding(sorted(cell for cell in cells[best] if not cell.isascii()), tied)
        example = min(cell for cell in cells[best] if not cell.isascii())
        warn(
            f"{str(path)!r} is not in Unicode, and was read as {best}. If {example!r} looks wrong, pass "
            f"{flag('encoding')}."
        )
    return readings[best]


def place_among(names: list[str], given: str | int, option: str) -> int:
    """The index of the column or the sheet that an option gives, by its name or by its number from 1."""
    folded = [name.casefold() for name in names]
    if isinstance(given, str) and given.strip().casefold() in folded:
        return folded.index(given.strip().casefold())
    if str(given).isdecimal() and 1 <= int(given) <= len(names):
        return int(given) - 1
    known = listed((name or number for number, name in enumerate(names, 1)), 30)
    kind = option.rpartition("_")[2]
    raise ValueError(
        f"The table has no {kind} {given!r}. Give {flag(option)} one of {known}, or a number from 1."
    )


def _tidy(rows: Iterable[Row]) -> list[Row]:
    """The rows that are not blank, all of one length."""
    tidy = [row._replace(cells=list(map(cleaned, row.cells))) for row in rows]
    tidy = [row for row in tidy if any(row.cells)]
    width = max((len(row.cells) for row in tidy), default=0)
    return [row._replace(cells=row.cells + [""] * (width - len(row.cells))) for row in tidy]


def _pictures_in(rows: list[Row], locator: Locator) -> Counter[int]:
    """A cell scores 1 for a picture's suffix and 2 for a file that exists. Repeats score nothing.

    So the labels 0 and 1 do not pass for paths where the pictures are named by numbers.
    """
    columns = defaultdict(set)
    # A lone cell is a title, or a line split at the wrong separator, unless a header shows other columns.
    has_header = bool(rows) and sum(map(is_usual_header, rows[0].cells)) > 1
    for row in rows[:: max(len(rows) // _SAMPLED_ROWS, 1)]:
        if has_header or sum(map(bool, row.cells)) > 1:
            for column, cell in enumerate(row.cells):
                columns[column].add(cell)
    scores = Counter[int]()
    for column, cells in columns.items():
        scores[column] = sum(looks_like_a_picture(cell) + 2 * bool(locator.file_of(cell)) for cell in cells)
    return +scores


def _with_header(rows: list[Row], paths: int, locator: Locator) -> Table:
    """Of the rows above the first picture, the one with the most usual headers, or else the fullest."""
    start = next(place for place, row in enumerate(rows) if locator.names_a_picture(row.cells[paths]))
    below = [row.cells for row in rows[start:] if locator.names_a_picture(row.cells[paths])]
    values = [set(column) - {""} for column in zip(*below, strict=True)]

    def merit(place: int) -> tuple[int, int]:
        cells = rows[place].cells
        usual = sum(map(is_usual_header, cells))
        is_data = any(cell in column for cell, column in zip(cells, values, strict=True))
        filled = sum(map(bool, cells))
        return usual, 0 if is_data or filled < 2 else filled

    place = max(reversed(range(start)), key=merit, default=None)
    if place is None or not any(merit(place)):
        return Table([""] * len(values), rows, titles=[], pictures=Counter())
    header = rows[place].cells
    body = [row for row in rows[place + 1 :] if row.cells != header]  # Joined tables repeat it.
    return Table(header, body, titles=rows[:place], pictures=Counter())
