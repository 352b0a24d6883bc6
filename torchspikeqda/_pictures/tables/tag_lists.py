"""Split a table's cells into tags, and find the separator between them."""

import ast
import json
import re
from collections import Counter
from collections.abc import Collection
from contextlib import suppress

from ..labels import cleaned
from .options import flag
from .values import several_classes_in

_CLEAR_SEPARATORS = (";", "|", "\n", "\t")
_SEPARATORS_IN_NAMES = (" ", "/", "+", "&")
_BRACKETS = ("[]", "()", "{}")
_QUOTED = re.compile(r"""'([^']*)'|"([^"]*)\"""")
_LONGEST_LIST = 10_000  # characters


def tags_in(cell: str, separator: str | None, known: Collection[str] = ()) -> list[str]:
    """A cell that is a `known` tag is not split."""
    if cell in known:
        return [cell]
    parts = list_in(cell)
    if parts is None and separator == " ":
        parts = cell.split()
    elif parts is None:
        parts = cell.split(separator.strip(" ") or " ") if separator else [cell]
    return list(filter(None, map(cleaned, parts)))


def list_in(cell: str) -> list[str] | None:
    """The entries of a list as JSON, Python, NumPy or Label Studio writes it. None for any other cell."""
    if cell == "set()":
        return []
    if cell[:1] + cell[-1:] not in _BRACKETS or len(cell) > _LONGEST_LIST:
        return None
    inner = cell[1:-1]
    if re.search(r"""['"]\s+['"]|np\.str_\(""", inner):  # NumPy prints no commas.
        return [single or double for single, double in _QUOTED.findall(inner)]
    for parse in (json.loads, ast.literal_eval):
        with suppress(ValueError, SyntaxError, TypeError, RecursionError):
            value = parse(cell)
            value = value.get("choices") if isinstance(value, dict) and value else value
            if isinstance(value, list | tuple | set | dict):
                return list(map(str, value))
    if cell.startswith("(") or "]" in inner:
        return None
    return re.split(r"\s+" if re.fullmatch(r"[\d\s]+", inner) else "[,;|]", inner)


def separator_of(cells: Collection[str], known: Collection[str]) -> str | None:
    """The one separator that the cells can have, or None if each holds one tag. Raises if that is unclear."""
    plain = {cell for cell in cells if cell and cell not in known and list_in(cell) is None}
    present = [one for one in (*_CLEAR_SEPARATORS, ",", *_SEPARATORS_IN_NAMES) if one in "".join(plain)]
    for separator in present:
        if all(tag in known for cell in plain for tag in tags_in(cell, separator)):
            return separator
    signs = [one for one in present if one not in _SEPARATORS_IN_NAMES]
    if len(signs) == 1 and (signs[0] in _CLEAR_SEPARATORS or _have_shared_tags(plain, signs[0], known)):
        return signs[0]
    if signs:
        raise _unclear(plain, signs)
    for separator in present:
        tags = {tag for cell in plain for tag in tags_in(cell, separator)}
        # Names such as "ace of spades" share their words too, but all have as many.
        are_lists = 2 * len(tags) <= len(plain) and len({cell.count(separator) for cell in plain}) > 1
        if are_lists or (separator == " " and all(map(str.isdecimal, tags))):
            return separator
        if len(tags) < len(plain) or several_classes_in([*plain, *known], separator):
            raise _unclear(plain, [separator])
    return None


def _have_shared_tags(cells: set[str], separator: str, known: Collection[str]) -> bool:
    """Whether most of what the separator splits off occurs again, unlike the halves of "Smith, J."."""
    counts = Counter(tag for cell in cells for tag in set(tags_in(cell, separator)))
    split_off = [tag for cell in cells if separator in cell for tag in tags_in(cell, separator)]
    return 2 * sum(counts[tag] > 1 or tag in known for tag in split_off) >= len(split_off)


def _unclear(cells: set[str], separators: list[str]) -> ValueError:
    example = max(sorted(cells), key=lambda cell: sum(one in cell for one in separators))
    options = " or ".join(map(repr, separators))
    return ValueError(
        f"Cannot tell what separates the tags in cells such as {example!r:.80}: it may be {options}. Pass it "
        f"as {flag('separator')}. If each cell is one tag, pass a sign that none holds."
    )
