"""Labels as text: which spellings are one class, and which look like a mistake."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal

from .._common.messages import listed, warn

_NUMBER = re.compile(r"[+-]?\d{1,18}(\.\d{1,18})?([eE][+-]\d\d?)?")
_INVISIBLE = " \t\r\n\xa0\ufeff\u200b"


def class_name(label: object) -> str:
    """A label as text. macOS stores accents as separate characters, which must not make another class."""
    return unicodedata.normalize("NFC", str(label))


def cleaned(cell: str) -> str:
    """Without padding, and without the marks that keep a cell from being read as a formula or a number."""
    cell = cell.strip(_INVISIBLE)
    if protected := re.fullmatch(r"""'([=+@-].*)|="(.*)\"""", cell, re.DOTALL):
        return protected[1] or protected[2]
    return cell


def number_in(text: str) -> Decimal | None:
    """The value of a text that is a number, also with a decimal comma or in full-width digits."""
    plain = unicodedata.normalize("NFKC", text).replace(",", ".")
    return Decimal(plain) if _NUMBER.fullmatch(plain) else None


def whole_number_in(text: str) -> str | None:
    """The plain digits of a whole number that is written otherwise, as 1.0 is. None for 007 and 1,000."""
    number = number_in(text)
    is_plain = re.fullmatch(r"[+-]?[0-9]+(,000)?", text)
    return str(int(number)) if number is not None and number == int(number) and not is_plain else None


def with_numbers_joined(labels: Sequence[str | None]) -> list[str | None]:
    """The labels, with 1.0 as 1 where both occur. pandas writes whole numbers so once a column has a gap."""
    distinct = set(filter(None, labels))
    plain = {label: whole for label in distinct if (whole := whole_number_in(label)) in distinct}
    return [label and plain.get(label, label) for label in labels]


def matches_among(labels: Iterable[str], classes: Sequence[str]) -> dict[str, str]:
    """For each label that is no class, the one class that a spreadsheet may have turned into it.

    A spreadsheet saves 007 as 7 and true as TRUE, and drops spaces and a leading apostrophe.
    """

    def key(text: str) -> object:
        text = cleaned(class_name(text))
        number = number_in(text)
        if number is not None:
            return number
        return text.lower() if text.lower() in ("true", "false") else text

    by_key = defaultdict(list)
    for name in classes:
        by_key[key(name)].append(name)
    unknown = set(labels).difference(classes)
    return {label: by_key[key(label)][0] for label in unknown if len(by_key[key(label)]) == 1}


def warn_of_similar_names(names: Iterable[str]) -> None:
    by_spelling = defaultdict(list)
    for name in names:
        number = number_in(name)
        spelling = unicodedata.normalize("NFKC", name).strip().rstrip(".").casefold()
        by_spelling[spelling if number is None else number].append(name)
    if similar := [name for spellings in by_spelling.values() if len(spellings) > 1 for name in spellings]:
        warn(
            f"The classes {listed(similar)} differ only in capitals, spaces or punctuation. If they are one, "
            "spell them alike."
        )
