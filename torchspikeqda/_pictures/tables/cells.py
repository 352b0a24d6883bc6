"""Read a table's file, a CSV file or a workbook, into its header and its rows of cells.

A file says neither how it is to be split into cells nor where its header is. Both are found from one fact:
some column must name pictures.

1. Read the rows. Of a workbook, take the sheet that names pictures. Of a text file, take the separator and
   the encoding under which a column names the most pictures.
2. Score each column by how well it names pictures.
3. Find the header among the rows above the first picture. Any rows above the header are *titles*.

A `Row` has its `cells` and its `line` in the file. A `Locator` finds the file that a cell names. `flag`
spells an option's name for a message.
"""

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

_SAMPLED_ROWS = 300  # About this many rows are looked at to score the columns.
# What a cell adds to its column's score. It can earn both.
_SCORE_OF_A_SUFFIX = 1  # It ends as a picture's name does.
_SCORE_OF_A_FILE = 2  # It names a file that exists.


class Table(NamedTuple):
    """A table's cells as text, with the header set apart."""

    header: list[str]  # blank if the table has none
    rows: list[Row]  # below the header, of its length, and without the blank ones
    titles: list[Row]  # the rows above the header
    picture_scores: Counter[int]  # for each column that names pictures, how well it does

    def column(self, index: int) -> list[str]:
        """The cells of one column, from top to bottom."""
        return [row.cells[index] for row in self.rows]

    def title(self, index: int) -> str | int:
        """What a message calls a column: its header, or else its number from 1."""
        return self.header[index] or index + 1


class _EncodingScore(NamedTuple):
    """How well a text reads in one encoding. The second field breaks a tie in the first."""

    pictures: int  # the score of the column that best names pictures
    known_classes: int  # how many of the expected labels occur


class _HeaderScore(NamedTuple):
    """How much a row looks like the header. The second field breaks a tie in the first."""

    usual_headers: int  # how many cells are words such as "path" or "label"
    filled_cells: int  # 0 for a row that looks like data or like a title


def table_in(path: Path, options: TableOptions, locator: Locator, classes: Collection[str]) -> Table:
    """Read the table in a file.

    Args:
        path: A text file or a workbook.
        options: May give the sheet or the encoding.
        locator: Finds the file that a cell names.
        classes: Labels that the table is likely to hold, which may show its encoding.
    """
    rows = _rows_of_file(path, options, locator, classes)
    picture_scores = _picture_scores(rows, locator)
    if not picture_scores:
        raise _no_pictures_error(path, rows)
    _warn_of_stray_quotes(rows)
    return _split_at_header(rows, picture_scores, locator)


def place_among(names: list[str], given: str | int, option: str) -> int:
    """The index of the column or the sheet that an option gives, by its name or by its number from 1."""
    if isinstance(given, str):
        wanted = given.strip().casefold()
        for index, name in enumerate(names):
            if name.casefold() == wanted:
                return index
    if str(given).isdecimal() and 1 <= int(given) <= len(names):
        return int(given) - 1

    choices = [name or number for number, name in enumerate(names, start=1)]
    kind = option.rpartition("_")[2]  # "column" or "sheet"
    raise ValueError(
        f"The table has no {kind} {given!r}. Give {flag(option)} one of {listed(choices, 30)}, or a number "
        "from 1."
    )


def _rows_of_file(path: Path, options: TableOptions, locator: Locator, classes: Collection[str]) -> list[Row]:
    """All the rows that are not blank, with any titles and header. Refuses an option for the other format."""
    data = path.read_bytes()
    if is_workbook(data):
        if options.encoding:
            raise ValueError(
                f"{flag('encoding')} is for a text file, but {str(path)!r} is a workbook. Leave it out."
            )
        return _rows_of_workbook(path, data, options.sheet, locator)
    if options.sheet is not None:
        raise ValueError(f"{flag('sheet')} is for a workbook, but {str(path)!r} is none. Leave it out.")
    return _rows_of_text(path, data, options.encoding, locator, classes)


def _rows_of_workbook(path: Path, data: bytes, sheet: str | int | None, locator: Locator) -> list[Row]:
    """The rows of the given sheet, or else of the only one that names pictures. Empty if none does."""
    rows_by_sheet = {name: _tidied(rows) for name, rows in sheets_in(path, data).items()}
    if sheet is not None:
        names = list(rows_by_sheet)
        chosen = names[place_among(names, sheet, option="sheet")]
        return rows_by_sheet[chosen]

    names = [name for name, rows in rows_by_sheet.items() if _picture_scores(rows, locator)]
    if len(names) > 1:
        raise ValueError(f"The sheets {listed(names)} all name pictures. Choose one with {flag('sheet')}.")
    return rows_by_sheet[names[0]] if names else []


def _rows_of_text(
    path: Path, data: bytes, encoding: str | None, locator: Locator, classes: Collection[str]
) -> list[Row]:
    """The rows of a text file, read with the separator and the encoding that reveal the most pictures."""
    text_by_encoding = decodings(path, data, encoding)  # several only if none is given and it is not Unicode
    first_text = next(iter(text_by_encoding.values()))
    separator = _best_separator(first_text, locator)
    rows_by_encoding = {name: _split(text, separator, locator) for name, text in text_by_encoding.items()}

    scores = {name: _encoding_score(rows, locator, classes) for name, rows in rows_by_encoding.items()}
    best_score = max(scores.values())
    tied = [name for name, score in scores.items() if score == best_score]
    first_rows = rows_by_encoding[tied[0]]
    texts_differ = len({text_by_encoding[name] for name in tied}) > 1
    if not (best_score.pictures and texts_differ):  # The table will be refused, or the tie does not matter.
        return first_rows

    # Neither the paths nor the classes tell these encodings apart, so guess from how the words look.
    guess = likeliest_encoding(_non_ascii_cells(first_rows), tied)
    rows = rows_by_encoding[guess]
    example = min(_non_ascii_cells(rows))
    warn(
        f"{str(path)!r} is not in Unicode, and was read as {guess}. If {example!r} looks wrong, pass "
        f"{flag('encoding')}."
    )
    return rows


def _best_separator(text: str, locator: Locator) -> str:
    """The separator under which some column names the most pictures. A tie goes to the earlier one."""

    def score_under(separator: str) -> int:
        return _best_picture_score(_split(text, separator, locator), locator)

    occurring = [separator for separator in SEPARATORS if separator in text]
    return max(occurring or SEPARATORS[:1], key=score_under)


def _split(text: str, separator: str, locator: Locator) -> list[Row]:
    """A text's rows of cells."""
    return _tidied(rows_in(text, separator, locator.names_a_picture))


def _tidied(rows: Iterable[Row]) -> list[Row]:
    """The rows that are not blank, with their cells stripped, and padded with empty cells to one length."""
    filled_rows = []
    for row in rows:
        cells = [cleaned(cell) for cell in row.cells]
        if any(cells):
            filled_rows.append(row._replace(cells=cells))

    width = max((len(row.cells) for row in filled_rows), default=0)
    for row in filled_rows:
        row.cells.extend([""] * (width - len(row.cells)))
    return filled_rows


def _encoding_score(rows: list[Row], locator: Locator, classes: Collection[str]) -> _EncodingScore:
    """Score the rows that one encoding gives. A wrong encoding garbles paths and labels."""
    known_classes = _distinct_cells(rows).intersection(classes)
    return _EncodingScore(pictures=_best_picture_score(rows, locator), known_classes=len(known_classes))


def _distinct_cells(rows: list[Row]) -> set[str]:
    """Every text that some cell holds."""
    return {cell for row in rows for cell in row.cells}


def _non_ascii_cells(rows: list[Row]) -> list[str]:
    """The distinct cells that depend on the encoding, in sorted order."""
    return sorted(cell for cell in _distinct_cells(rows) if not cell.isascii())


def _best_picture_score(rows: list[Row], locator: Locator) -> int:
    """The score of the column that best names pictures, or 0 if none names any."""
    return max(_picture_scores(rows, locator).values(), default=0)


def _picture_scores(rows: list[Row], locator: Locator) -> Counter[int]:
    """How well each column names pictures, by its index. A column that names none has no entry.

    A repeated cell counts once. Otherwise a column of the labels 0 and 1 would score as well as the paths if
    there are pictures 0.jpg and 1.jpg, since a cell may leave out the file type.
    """
    scores = Counter[int]()
    for column, cells in _sampled_cells(rows).items():
        suffixes = sum(looks_like_a_picture(cell) for cell in cells)
        files = sum(locator.file_of(cell) is not None for cell in cells)
        if suffixes or files:
            scores[column] = _SCORE_OF_A_SUFFIX * suffixes + _SCORE_OF_A_FILE * files
    return scores


def _sampled_cells(rows: list[Row]) -> dict[int, set[str]]:
    """Each column's distinct cells in some evenly spaced rows."""
    has_header = bool(rows) and _count_usual_headers(rows[0]) > 1
    step = max(len(rows) // _SAMPLED_ROWS, 1)
    cells_by_column = defaultdict(set)
    for row in rows[::step]:
        # A lone cell is a title, or a line split at the wrong separator, unless a header shows other columns.
        if has_header or _count_filled_cells(row) > 1:
            for column, cell in enumerate(row.cells):
                cells_by_column[column].add(cell)
    return cells_by_column


def _no_pictures_error(path: Path, rows: list[Row]) -> ValueError:
    """The error for a file in which no column names pictures."""
    if len(rows) == 1 and _count_usual_headers(rows[0]):
        return ValueError(f"{str(path)!r} has a header, but no rows. Add a row for each picture.")
    return ValueError(
        f"{str(path)!r} is no table with a column of pictures and a column of labels. Pass a CSV file, a "
        f"workbook or a folder. If the paths do not start in the table's folder, pass {flag('images')}."
    )


def _warn_of_stray_quotes(rows: list[Row]) -> None:
    lines = [row.line for row in rows if row.has_stray_quote]
    if lines:
        warn(f"The lines {listed(lines, 5)} have a quote that is never closed. They were read without it.")


def _split_at_header(rows: list[Row], picture_scores: Counter[int], locator: Locator) -> Table:
    """Divide the rows into the titles, the header and the body. Without a header, all are the body."""
    path_column = max(picture_scores, key=lambda column: picture_scores[column])
    place = _place_of_header(rows, path_column, locator)
    if place is None:
        blank_header = [""] * len(rows[0].cells)
        return Table(header=blank_header, rows=rows, titles=[], picture_scores=picture_scores)
    header = rows[place].cells
    body = [row for row in rows[place + 1 :] if row.cells != header]  # Joined tables repeat the header.
    return Table(header=header, rows=body, titles=rows[:place], picture_scores=picture_scores)


def _place_of_header(rows: list[Row], path_column: int, locator: Locator) -> int | None:
    """The index of the row above the first picture that looks most like a header, or None if none does."""
    picture_places = [
        place for place, row in enumerate(rows) if locator.names_a_picture(row.cells[path_column])
    ]
    picture_rows = [rows[place].cells for place in picture_places]
    column_values = [set(column) - {""} for column in zip(*picture_rows, strict=True)]

    best_place = None
    best_score = _HeaderScore(usual_headers=0, filled_cells=0)
    for place in reversed(range(picture_places[0])):  # A tie goes to the row nearest to the pictures.
        score = _header_score(rows[place], column_values)
        if score > best_score:
            best_place = place
            best_score = score
    return best_place


def _header_score(row: Row, column_values: list[set[str]]) -> _HeaderScore:
    """Score a row as the header of columns that hold these values in the rows of pictures."""
    filled_cells = _count_filled_cells(row)
    is_title = filled_cells < 2
    is_data = any(cell in values for cell, values in zip(row.cells, column_values, strict=True))
    if is_title or is_data:
        filled_cells = 0
    return _HeaderScore(usual_headers=_count_usual_headers(row), filled_cells=filled_cells)


def _count_usual_headers(row: Row) -> int:
    return sum(is_usual_header(cell) for cell in row.cells)


def _count_filled_cells(row: Row) -> int:
    return sum(cell != "" for cell in row.cells)
