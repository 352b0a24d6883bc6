"""Treat labels as text: decide which spellings are one class, and warn of those that look like a mistake.

Operating systems, spreadsheets and pandas each respell labels, so that one class may arrive as 7, 7.0 or 007.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal

from .._common.messages import listed, warn

_NUMBER = re.compile(r"[+-]?\d{1,18}(\.\d{1,18})?([eE][+-]\d\d?)?")
_PLAIN_INTEGER = re.compile(r"[+-]?[0-9]+(,000)?")  # The comma of 1,000 is not taken for a decimal one.
# A spreadsheet takes '=text and ="text" as plain text, and not as a formula or a number.
_PROTECTED = re.compile(r"""'(?P<after_apostrophe>[=+@-].*)|="(?P<in_quotes>.*)\"""", re.DOTALL)
_INVISIBLE = " \t\r\n\xa0\ufeff\u200b"


def class_name(label: object) -> str:
    """A label as text. macOS stores accents as separate characters, which must not make another class."""
    return unicodedata.normalize("NFC", str(label))


def cleaned(cell: str) -> str:
    """A table's cell without padding, and without the marks that make a spreadsheet take it as text."""
    cell = cell.strip(_INVISIBLE)
    if protected := _PROTECTED.fullmatch(cell):
        return protected["after_apostrophe"] or protected["in_quotes"]
    return cell


def number_in(text: str) -> Decimal | None:
    """The value of a text that is a number, also with a decimal comma or in full-width digits."""
    plain = unicodedata.normalize("NFKC", text).replace(",", ".")
    return Decimal(plain) if _NUMBER.fullmatch(plain) else None


def whole_number_in(text: str) -> str | None:
    """The plain digits of a whole number that is written otherwise: "1" for "1.0".

    Any other text gives None, also one that is already a plain integer, such as "007" or "1,000".
    """
    number = number_in(text)
    if number is None or number != int(number) or _PLAIN_INTEGER.fullmatch(text):
        return None
    return str(int(number))


def with_numbers_joined(labels: Sequence[str | None]) -> list[str | None]:
    """The labels, with 1.0 as 1 where both occur. pandas writes 1.0 once a column has a missing value."""
    distinct = {label for label in labels if label}
    respelled: dict[str | None, str | None] = {}
    for label in distinct:
        plain_spelling = whole_number_in(label)
        if plain_spelling in distinct:
            respelled[label] = plain_spelling
    return [respelled.get(label, label) for label in labels]


def matches_among(labels: Iterable[str], classes: Sequence[str]) -> dict[str, str]:
    """Map each label that is no class to the class that a spreadsheet may have turned into it.

    A spreadsheet saves 007 as 7 and true as TRUE, and drops spaces and a leading apostrophe. A label that
    could come from no class, or from several, has no entry.
    """
    classes_by_key = defaultdict(list)
    for name in classes:
        classes_by_key[_spreadsheet_key(name)].append(name)

    matches = {}
    for label in set(labels).difference(classes):
        candidates = classes_by_key[_spreadsheet_key(label)]
        if len(candidates) == 1:
            matches[label] = candidates[0]
    return matches


def _spreadsheet_key(text: str) -> Decimal | str:
    """A key that is equal for a label and for what a spreadsheet makes of it."""
    text = cleaned(class_name(text))
    number = number_in(text)
    if number is not None:
        return number
    return text.lower() if text.lower() in ("true", "false") else text


def warn_of_similar_names(names: Iterable[str]) -> None:
    """Warn of classes such as "Cat" and "cat.", or "7" and "07", which stay apart but may be meant as one."""
    names_by_key = defaultdict(list)
    for name in names:
        number = number_in(name)
        simplified = unicodedata.normalize("NFKC", name).strip().rstrip(".").casefold()
        names_by_key[simplified if number is None else number].append(name)
    similar = [name for spellings in names_by_key.values() if len(spellings) > 1 for name in spellings]
    if similar:
        warn(
            f"The classes {listed(similar)} differ only in capitals, spaces or punctuation. If they are one, "
            "spell them alike."
        )
