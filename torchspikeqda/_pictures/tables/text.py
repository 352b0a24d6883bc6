"""Turn the bytes of a CSV file into rows of cells, whatever its encoding and despite unclosed quotes.

`cells.py` calls three functions, and judges their results by how many pictures they name:

1. `decodings` gives the text in each encoding that the file may have.
2. `rows_in` splits a text at one separator.
3. `likeliest_encoding` guesses among the encodings that remain tied.
"""

import codecs
import csv
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from ..._common.settings import TemporarySetting
from .options import flag

SEPARATORS = ("\t", ";", ",", "|", " ", ":")
# Each byte order mark's encoding. A longer mark comes first, because UTF-32's begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_WESTERN = "cp1252"
# The encodings to try if a file is not in Unicode. A tie goes to the earlier one.
_LEGACY_ENCODINGS = (_WESTERN, "cp1250", "cp1251", "cp932", "gbk", "cp949", "big5", "mac_roman", "cp850")
# Western text has no accented capital after a small letter, and none of these signs before one.
_ODD_IN_A_WORD = re.compile("[a-z][À-ÞŠŒŽŸ]|[¹³¾£¥][a-z]")
_WORST_GARBLING = 2  # for an encoding that charset_normalizer rejects, which is above all its scores
_LONGEST_CELL = 2**31 - 1  # characters
_END_OF_FILE = "\x1a"  # DOS ends a text file with this character.
_UNCLOSED = "\1"  # This control character marks a cell whose quote was never closed.


class Row(NamedTuple):
    line: int  # where the row starts in the file, from 1
    cells: list[str]
    has_stray_quote: bool = False  # whether it opens a quote that is never closed


def decodings(table: Path, data: bytes, encoding: str | None) -> dict[str, str]:
    """The encodings that the table may have, each with its text. Only legacy encodings give several.

    `encoding` is the user's choice, if there is one.
    """
    encoding = encoding or _evident_encoding(data)
    first_choice = encoding or "utf-8"
    with suppress(LookupError, UnicodeError):
        return {first_choice: data.decode(first_choice)}
    if encoding:
        raise ValueError(
            f"{str(table)!r} is no text in the encoding {encoding!r}. Pass a CSV file, and check "
            f"{flag('encoding')}."
        )

    texts = {}
    for name in _LEGACY_ENCODINGS:
        with suppress(UnicodeError):
            texts[name] = data.decode(name)
    return texts


def _evident_encoding(data: bytes) -> str | None:
    """The encoding that a byte order mark or many zero bytes show, or None."""
    for mark, name in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return name

    # UTF-16 has a zero byte beside each ASCII character: after it if little-endian, and otherwise before it.
    start = data[:200]
    if start.count(0) > len(start) / 5:
        zeros_after = data[1::2].count(0)
        zeros_before = data[::2].count(0)
        return "utf-16-le" if zeros_after > zeros_before else "utf-16-be"
    return None


def rows_in(text: str, separator: str, names_a_picture: Callable[[str], bool]) -> Iterator[Row]:
    """Split a text into rows of cells.

    A quoted cell may span lines. But a quote that would swallow another picture's line is a stray one, and
    its own line is then split without regard to quotes.
    """
    text = text.replace("\0", "").rstrip(_END_OF_FILE)
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    lines = [f"{line}\n" for line in text.split("\n")]

    start = 0
    with _LONG_CELLS:
        while start < len(lines):
            # The reader takes only as many of these lines as one row needs.
            available = _lines_for_one_row(lines, start, separator, names_a_picture)
            reader = csv.reader(available, delimiter=separator, skipinitialspace=True)
            cells = next(reader)
            if cells and cells[-1].endswith(_UNCLOSED):
                cells = _split_ignoring_quotes(lines[start], separator)
                yield Row(line=start + 1, cells=cells, has_stray_quote=True)
                start += 1
            else:
                yield Row(line=start + 1, cells=cells)
                start += reader.line_num


def _lines_for_one_row(
    lines: list[str], start: int, separator: str, names_a_picture: Callable[[str], bool]
) -> Iterator[str]:
    """The line at `start` and those after it, up to but without the next row that names a picture.

    The csv reader asks for a further line only while a quote is open. If it uses up all these lines, it gets
    an artificial one, which ends the cell with `_UNCLOSED` and closes the quote.
    """
    yield lines[start]
    for index in range(start + 1, len(lines)):
        if _is_row_of_a_picture(lines[index], separator, names_a_picture):
            break
        yield lines[index]
    yield f'{_UNCLOSED}"'


def _is_row_of_a_picture(line: str, separator: str, names_a_picture: Callable[[str], bool]) -> bool:
    """Whether a line that comes inside an open quote looks like a row of its own.

    Only the text up to a closing quote counts, since the open row's own picture may come after that.
    """
    up_to_closing_quote = re.match(rf'(?:[^"]|"")*"(?={re.escape(separator)}|$)', line)
    cells = _split_ignoring_quotes(up_to_closing_quote[0] if up_to_closing_quote else line, separator)
    return len(cells) > 1 and any(names_a_picture(cell.strip()) for cell in cells)


def _split_ignoring_quotes(line: str, separator: str) -> list[str]:
    return [cell.strip('"') for cell in line.rstrip("\n").split(separator)]


def likeliest_encoding(words: list[str], encodings: list[str]) -> str:
    """The encoding in which some words look the least garbled. A tie goes to the earlier one.

    The `words` come as the first of the `encodings` decodes them.
    """
    from charset_normalizer import from_bytes

    text = " ".join(words)
    if encodings[0] == _WESTERN and _looks_western(text):
        return _WESTERN
    data = text.encode(encodings[0])

    def garbling(encoding: str) -> float:
        match = from_bytes(data, cp_isolation=[encoding], threshold=1, enable_fallback=False).best()
        # `chaos` is the library's measure of garbling. Rounding lets a near tie go to the earlier encoding.
        return round(match.chaos, 1) if match else _WORST_GARBLING

    return min(encodings, key=garbling)


def _looks_western(text: str) -> bool:
    """Whether a text that was decoded as Western looks right. Another script gives mostly accents instead."""
    plain_letters = sum(letter.isascii() and letter.islower() for letter in text)
    other_characters = sum(not letter.isascii() for letter in text)
    return 2 * plain_letters >= other_characters and not _ODD_IN_A_WORD.search(text)


def _allow_long_cells(restore: ExitStack) -> None:
    """Lift the csv module's limit on the length of a cell, since one may hold an outline or a mask."""
    earlier_limit = csv.field_size_limit(_LONGEST_CELL)
    restore.callback(csv.field_size_limit, earlier_limit)


_LONG_CELLS = TemporarySetting(_allow_long_cells)  # The limit is lifted within `with _LONG_CELLS`.
