"""From the bytes of a table as people save it to rows of cells, with the column that names the pictures."""

import codecs
import csv
import functools
import io
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from .._common.messages import warn
from .opening import SUFFIXES

# A longer mark comes first, because UTF-32's begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_LEGACY_ENCODINGS = ("cp1252", "cp1250", "cp1251", "cp932", "gbk", "cp949", "big5", "mac_roman", "cp850")
_SEPARATORS = ("\t", ";", ",", "|", " ", ":")
_SAMPLED_ROWS = 300
_INVISIBLE = " \t\r\n\xa0\ufeff\u200b"

Rows = list[list[str]]


class Locator:
    """Finds the file that a cell names, under the first of several folders that has it."""

    def __init__(self, roots: list[Path]) -> None:
        self.roots = roots

    def file_of(self, cell: str) -> Path | None:
        """The cell may have backslashes, accents in another Unicode form, or no suffix."""
        if not cell:
            return None
        with_slashes = cell.replace("\\", "/")
        spellings = [
            cell,
            with_slashes,
            *(unicodedata.normalize(form, with_slashes) for form in ("NFC", "NFD")),
        ]
        has_suffix = looks_like_a_picture(cell)
        suffixes = [""] if has_suffix else [*SUFFIXES, *map(str.upper, SUFFIXES), ""]
        for root in self.roots:
            for spelling in dict.fromkeys(spellings):
                for suffix in suffixes:
                    if os.path.isfile(root / (spelling + suffix)):
                        return root / (spelling + suffix)
        return None

    def expected_file(self, cell: str) -> Path:
        return self.file_of(cell) or self.roots[0] / cell.replace("\\", "/")


class Cells(NamedTuple):
    rows: Rows  # of equal length, without the blank ones
    pictures: Counter[int]  # for each column, how well its first cells name pictures


def cells_of(table: Path, locator: Locator, encoding: str | None) -> Cells:
    """Read a table with the encoding and the separator under which some column names the most pictures."""
    data = table.read_bytes()
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise ValueError(
            f"{str(table)!r} is a workbook or an archive. Save the table as CSV, or unpack the archive."
        )
    texts = dict(_decodings(table, data, encoding))
    weight_of = functools.cache(lambda cell: looks_like_a_picture(cell) + 2 * bool(locator.file_of(cell)))

    def split(text: str, separator: str) -> Cells:
        rows = _rows(text, separator)
        pictures = Counter[int]()
        for row in rows[:: max(len(rows) // _SAMPLED_ROWS, 1)]:
            if sum(map(bool, row)) > 1:
                pictures.update({column: weight_of(cell) for column, cell in enumerate(row)})
        return Cells(rows, +pictures)

    def score(cells: Cells) -> int:
        return max(cells.pictures.values(), default=0)

    first = next(iter(texts.values()))
    separator = max(_SEPARATORS, key=lambda one: score(split(first, one)))
    readings = {name: split(text, separator) for name, text in texts.items()}
    best = max(readings, key=lambda name: score(readings[name]))
    tied = [name for name, cells in readings.items() if score(cells) == score(readings[best]) > 0]
    if any(texts[name] != texts[best] for name in tied):
        example = next(cell for row in readings[best].rows for cell in row if not cell.isascii())
        warn(
            f"{str(table)!r} is not in Unicode, and was read as {best}. If {example!r} looks wrong, pass "
            "--encoding."
        )
    return readings[best]


def looks_like_a_picture(cell: str) -> bool:
    return cell.lower().endswith(SUFFIXES)


def _decodings(table: Path, data: bytes, encoding: str | None) -> Iterator[tuple[str, str]]:
    """The encodings that the table may have, each with its text. Only legacy encodings give several."""
    encoding = encoding or next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    start = data[:200]
    # UTF-16 without a mark has a zero byte beside each ASCII character.
    if not encoding and 5 * start.count(0) > len(start):
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except (LookupError, UnicodeError):
        if encoding:
            raise ValueError(
                f"{str(table)!r} is no text in the encoding {encoding!r}. Pass a CSV file, and check "
                "--encoding."
            ) from None
        for name in _LEGACY_ENCODINGS:
            with suppress(UnicodeError):
                yield name, data.decode(name)
    else:
        yield encoding or "utf-8", text


def _rows(text: str, separator: str) -> Rows:
    lines = io.StringIO(text.replace("\0", "").rstrip("\x1a"), newline=None)
    try:
        rows = [
            list(map(_cleaned, row)) for row in csv.reader(lines, delimiter=separator, skipinitialspace=True)
        ]
    except csv.Error:
        return []
    rows = list(filter(any, rows))
    width = max(map(len, rows), default=0)
    return [row + [""] * (width - len(row)) for row in rows]


def _cleaned(cell: str) -> str:
    """Without padding, and without the marks that keep a cell from being read as a formula or a number."""
    cell = cell.strip(_INVISIBLE)
    if protected := re.fullmatch(r"""'([=+@-].*)|="(.*)\"""", cell):
        return protected[1] or protected[2]
    return cell
