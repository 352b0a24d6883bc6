"""From the bytes of a CSV file as people save it to rows of cells."""

import codecs
import csv
import itertools
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from ..._common.settings import TemporarySetting
from .options import flag

SEPARATORS = ("\t", ";", ",", "|", " ", ":")
# A longer mark comes first, because UTF-32's begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_LEGACY_ENCODINGS = ("cp1252", "cp1250", "cp1251", "cp932", "gbk", "cp949", "big5", "mac_roman", "cp850")
_ODD_IN_A_WORD = re.compile("[a-z][À-ÞŠŒŽŸ]|[¹³¾£¥][a-z]")
_LONGEST_CELL = 2**31 - 1


class Row(NamedTuple):
    line: int  # from 1
    cells: list[str]
    has_stray_quote: bool = False


def decodings(table: Path, data: bytes, encoding: str | None) -> dict[str, str]:
    """The encodings that the table may have, each with its text. Only legacy encodings give several."""
    encoding = encoding or next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    start = data[:200]
    # UTF-16 without a mark has a zero byte beside each ASCII character.
    if not encoding and 5 * start.count(0) > len(start):
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    with suppress(LookupError, UnicodeError):
        return {encoding or "utf-8": data.decode(encoding or "utf-8")}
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


def likeliest_encoding(words: list[str], encodings: list[str]) -> str:
    """The first encoding in which some words, as the first one decodes them, are the least garbled."""
    from charset_normalizer import from_bytes

    text = " ".join(words)
    if encodings[0] == _LEGACY_ENCODINGS[0] and _is_western(text):
        return encodings[0]
    data = text.encode(encodings[0])

    def garbling(encoding: str) -> float:
        match = from_bytes(data, cp_isolation=[encoding], threshold=1, enable_fallback=False).best()
        return round(match.chaos, 1) if match else 2

    return min(encodings, key=garbling)


def _is_western(text: str) -> bool:
    """Other scripts, read as Western text, are rows of accents and signs with few plain letters between."""
    plain = sum(letter.isascii() and letter.islower() for letter in text)
    return 2 * plain >= sum(not letter.isascii() for letter in text) and not _ODD_IN_A_WORD.search(text)


def rows_in(text: str, separator: str, names_a_picture: Callable[[str], bool]) -> Iterator[Row]:
    """A quoted cell may span lines. But a quote that would swallow another picture's line is a stray one."""
    text = text.replace("\0", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    lines = [f"{line}\n" for line in text.split("\n")]

    def unquoted(line: str) -> list[str]:
        return [cell.strip('"') for cell in line.rstrip("\n").split(separator)]

    def is_a_row(line: str) -> bool:
        """The last line of a quoted cell may go on with the row's own picture, after a closing quote."""
        closing = re.match(rf'(?:[^"]|"")*"(?={re.escape(separator)}|$)', line)
        cells = unquoted(closing[0] if closing else line)
        return len(cells) > 1 and any(names_a_picture(cell.strip()) for cell in cells)

    start = 0
    with _LONG_CELLS:
        while start < len(lines):
            following = (lines[place] for place in range(start + 1, len(lines)))
            own = itertools.chain(
                [lines[start]], itertools.takewhile(lambda line: not is_a_row(line), following)
            )
            # The last line is reached only if a quote is still open, and then closes it.
            reader = csv.reader(itertools.chain(own, ['\1"']), delimiter=separator, skipinitialspace=True)
            cells = next(reader)
            if cells and cells[-1].endswith("\1"):
                yield Row(start + 1, unquoted(lines[start]), has_stray_quote=True)
                start += 1
            else:
                yield Row(start + 1, cells)
                start += reader.line_num


def _allow_long_cells(restore: ExitStack) -> None:
    """A cell may hold an outline or a mask."""
    restore.callback(csv.field_size_limit, csv.field_size_limit(_LONGEST_CELL))


_LONG_CELLS = TemporarySetting(_allow_long_cells)
