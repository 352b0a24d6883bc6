"""Split a table's cells into tags, and guess the separator between them.

A cell either lists its tags in brackets, as "['cat', 'dog']" does, or joins them with a separator, as
"cat;dog" does. `separator_of` guesses that separator from all the cells, and `tags_in` then splits each cell.

The `known` tags are those of a fitted model. A cell that equals one is never split.
"""

import ast
import json
import re
from collections import Counter
from collections.abc import Collection
from contextlib import suppress

from ..labels import cleaned
from .options import flag
from .values import several_classes_in

_CLEAR_SEPARATORS = (";", "|", "\n", "\t")  # These hardly occur inside a name.
_SEPARATORS_IN_NAMES = (" ", "/", "+", "&")  # These often do, and a comma sometimes does.
_BRACKETS = ("[]", "()", "{}")
_NUMPY_TEXTS = re.compile(r"""['"]\s+['"]|np\.str_\(""")  # as in ['cat' 'dog'] and [np.str_('cat')]
_QUOTED = re.compile(r"""'([^']*)'|"([^"]*)\"""")
_LONGEST_LIST = 10_000  # characters


def separator_of(cells: Collection[str], known: Collection[str]) -> str | None:
    """The one separator that the cells can have, or None if each holds one tag. Raises if that is unclear."""
    plain = {cell for cell in cells if cell and cell not in known and list_in(cell) is None}
    all_text = "".join(plain)
    candidates = [sign for sign in (*_CLEAR_SEPARATORS, ",", *_SEPARATORS_IN_NAMES) if sign in all_text]

    # The best evidence is a separator that splits every cell into known tags.
    for separator in candidates:
        if all(tag in known for cell in plain for tag in tags_in(cell, separator)):
            return separator

    likely = [separator for separator in candidates if separator not in _SEPARATORS_IN_NAMES]
    if not likely:
        return _separator_among_signs_of_names(plain, candidates, known)
    if len(likely) == 1 and (likely[0] in _CLEAR_SEPARATORS or _have_shared_tags(plain, likely[0], known)):
        return likely[0]
    raise _unclear_separator_error(plain, likely)


def tags_in(cell: str, separator: str | None, known: Collection[str] = ()) -> list[str]:
    """A cell's tags, without padding and without empty ones."""
    if cell in known:
        return [cell]
    entries = list_in(cell)
    if entries is None:
        entries = _split(cell, separator)
    tags = [cleaned(entry) for entry in entries]
    return [tag for tag in tags if tag]


def list_in(cell: str) -> list[str] | None:
    """The entries of a list as JSON, Python, NumPy or Label Studio writes it. None for any other cell."""
    if cell == "set()":
        return []
    first_and_last = cell[:1] + cell[-1:]
    if first_and_last not in _BRACKETS or len(cell) > _LONGEST_LIST:
        return None

    inner = cell[1:-1]
    if _NUMPY_TEXTS.search(inner):
        return [in_single or in_double for in_single, in_double in _QUOTED.findall(inner)]
    entries = _parsed_list(cell)
    if entries is not None:
        return entries

    # What remains is a list without quotes, such as [cat, dog] or [1 2], or a name such as "(other)".
    if cell.startswith("(") or "]" in inner:  # The second case is a name such as "[a] or [b]".
        return None
    holds_only_numbers = re.fullmatch(r"[\d\s]+", inner)
    return re.split(r"\s+" if holds_only_numbers else "[,;|]", inner)


def _parsed_list(cell: str) -> list[str] | None:
    """The entries of a cell that is a valid collection in JSON or in Python, or else None."""
    for parse in (json.loads, ast.literal_eval):
        with suppress(ValueError, SyntaxError, TypeError, RecursionError):
            value = parse(cell)
            if isinstance(value, dict) and value:  # Label Studio writes {"choices": ["cat", "dog"]}.
                value = value.get("choices")
            if isinstance(value, list | tuple | set | dict):  # The dict is for "{}", which lists nothing.
                return [str(entry) for entry in value]
    return None


def _split(cell: str, separator: str | None) -> list[str]:
    if not separator:
        return [cell]
    if separator == " ":
        return cell.split()
    return cell.split(separator.strip(" ") or " ")  # The separator ", " also splits "cat,dog".


def _separator_among_signs_of_names(
    cells: set[str], candidates: list[str], known: Collection[str]
) -> str | None:
    """The first of some signs, such as a space, that clearly separates tags and is no part of names.

    None if none does. Raises for a sign that may be either.
    """
    for separator in candidates:
        tags = {tag for cell in cells for tag in tags_in(cell, separator)}
        reuse_few_tags = 2 * len(tags) <= len(cells)
        # Names such as "ace of spades" share their words too, but all have the same number of them.
        vary_in_length = len({cell.count(separator) for cell in cells}) > 1
        are_numbered_tags = separator == " " and all(tag.isdecimal() for tag in tags)
        if (reuse_few_tags and vary_in_length) or are_numbered_tags:
            return separator
        # The sign may be either if the cells share words, or if one joins others, as "cat dog" beside "cat"
        # and "dog" does. `several_classes_in` finds such cells.
        if len(tags) < len(cells) or several_classes_in([*cells, *known], separator):
            raise _unclear_separator_error(cells, [separator])
    return None


def _have_shared_tags(cells: set[str], separator: str, known: Collection[str]) -> bool:
    """Whether most of what the separator splits off occurs again, unlike the halves of "Smith, J."."""
    cells_per_tag = Counter(tag for cell in cells for tag in set(tags_in(cell, separator)))
    split_off = [tag for cell in cells if separator in cell for tag in tags_in(cell, separator)]
    recurring = [tag for tag in split_off if cells_per_tag[tag] > 1 or tag in known]
    return 2 * len(recurring) >= len(split_off)


def _unclear_separator_error(cells: set[str], separators: list[str]) -> ValueError:
    """The error, with the cell that holds the most of these separators as its example."""
    example = max(sorted(cells), key=lambda cell: sum(separator in cell for separator in separators))
    options = " or ".join(map(repr, separators))
    return ValueError(
        f"Cannot tell what separates the tags in cells such as {example!r:.80}: it may be {options}. Pass it "
        f"as {flag('separator')}. If each cell is one tag, pass a sign that none holds."
    )
