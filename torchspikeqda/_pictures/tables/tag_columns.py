"""Choose the columns of a table of tags: those of the tags, of the groups and of the split.

A table gives its tags in one of two ways. *Lists* name them in the cells of one column, or of a few. *Binary*
columns have a tag as their header, and a mark such as 0 or 1 in each cell.

1. Take the columns that the options name, and those with a usual header for tags.
2. Among the others, find the split and the groups.
3. If no column is named for tags, choose them from what is left.
4. Warn of the unused columns that could have held tags or groups.

The *groups* say which pictures belong together, such as a patient's. The *split* says which rows are for
training and which for testing.

Columns are given by their indices. A column is *free* until it has been taken for one of these roles. The
module `headers` has sets of usual headers, such as `TAGS`, and `with_header` picks the columns that have one.
`headers.squeezed` gives a header in lower case, without spaces and signs.
"""

import functools
import re
from typing import NamedTuple

from ..._common.messages import warn
from ..labels import number_in
from . import headers
from .cells import Table
from .columns import (
    Columns,
    given_column,
    groups_among,
    may_be_groups,
    recurs,
    split_among,
    titles_of,
    with_header,
)
from .options import TableOptions, flag
from .values import bit_in

# Marks for a tag's presence and absence, beside 0, 1 and their English words.
_MARKS = {
    **dict.fromkeys(["x", "y", "t", "✓", "✔", "ja", "oui", "wahr", "vrai", "verdadero"], True),
    **dict.fromkeys(["-", "n", "f", "nein", "non", "falsch", "faux", "falso"], False),
}
_NUMBERED = re.compile(r"(tag|label|class|keyword|category)\d+")
_ROW_NUMBER_HEADERS = ("", "id", "index", "unnamed0")
_SMALLEST_SHARE_OF_MARKS = 0.85  # among the filled cells of a binary column


class TagColumns(NamedTuple):
    columns: Columns  # Its `labels` are the tags' columns.
    are_binary: bool  # Otherwise the tags' columns hold lists.


def tag_columns(table: Table, paths: int, options: TableOptions) -> TagColumns:
    """Choose among the columns other than that of the `paths`. The table must have only rows of pictures."""
    # 1. The columns that the user or a header names.
    given = given_column(table, options, "label_column")
    groups = given_column(table, options, "group_column")
    split = given_column(table, options, "split_column")
    not_given = [index for index in range(len(table.header)) if index not in (paths, given, groups, split)]
    named = _named_for_tags(table, not_given) if given is None else [given]
    candidates = _candidates_beside(named, table, not_given)

    # 2. The split and the groups.
    reserved_for_tags = 0 if named else 1  # If the tags are still to be found, one column must stay for them.
    if options.split_column is None and len(candidates) > reserved_for_tags:
        split = split_among(table, candidates)
    if options.group_column is None:
        for_groups = [index for index in candidates if index != split and _may_hold_groups(table, index)]
        groups = groups_among(table, for_groups)
    free = [index for index in candidates if index not in (split, groups)]

    # 3. The tags.
    if named:
        chosen = named
        are_binary = _is_one_binary_tag(table, given)
    else:
        binary = [index for index in free if _is_binary(table, index)]
        chosen = _guess_tags(table, free, binary, has_separator=bool(options.separator))
        are_binary = chosen == binary
        if are_binary:  # An empty column is a tag that no picture has.
            chosen = sorted({*chosen, *_empty_columns(table)} - {groups, split})
    if not are_binary:
        chosen = [*chosen, *_beyond_the_header(table, chosen[-1], free)]

    # 4. What is left.
    _warn_of_unused(table, [index for index in free if index not in chosen], has_groups=groups is not None)
    return TagColumns(Columns(labels=chosen, groups=groups, split=split), are_binary)


def _candidates_beside(named: list[int], table: Table, columns: list[int]) -> list[int]:
    """The columns that are not `named` for the tags, and not empty."""
    others = [index for index in columns if index not in named and any(table.column(index))]
    if not named:
        return others
    # With the tags known, the columns that this package's command writes, such as "predicted", play no part.
    return [index for index in others if not headers.is_written_by_the_command(table.header[index])]


def _is_one_binary_tag(table: Table, given: int | None) -> bool:
    """Whether the column that the user gave is the binary column of a single tag.

    A column with a header such as "tags" always holds lists, even if its tags are called 0 and 1.
    """
    return given is not None and _is_binary(table, given) and not _has_a_word_for_tags(table, given)


@functools.lru_cache(maxsize=256)
def mark_in(cell: str) -> bool | None:
    """Whether a cell says that a picture has its column's tag. None for a cell that is no such mark."""
    if number_in(cell) == -1:  # Some tables write 1 and -1 in place of 1 and 0.
        return False
    return _MARKS.get(cell.lower(), bit_in(cell))  # `bit_in` reads 0, 1, their English words and a blank.


def _named_for_tags(table: Table, columns: list[int]) -> list[int]:
    """The column with a usual header for tags, or else columns of lists such as tag1 and tag2."""
    named = with_header(table, columns, headers.TAGS)
    if len(named) > 1:
        raise _unclear_tags_error(table, named)
    if named:
        return named
    numbered = [index for index in columns if _NUMBERED.fullmatch(headers.squeezed(table.header[index]))]
    if all(_is_binary(table, index) for index in numbered):  # There are none, or "tag1" is a tag's own name.
        return []
    return sorted(with_header(table, columns, {"tag", "label"}) + numbered)


def _may_hold_groups(table: Table, index: int) -> bool:
    """A binary column with the header "person" is a tag, but one with "person_id" may be the groups."""
    return not _is_binary(table, index) or headers.is_id_of_a_group(table.header[index])


def _guess_tags(table: Table, columns: list[int], binary: list[int], has_separator: bool) -> list[int]:
    """The tags' columns in a table where none has a usual header for them. Some `columns` are `binary`."""
    texts = [index for index in columns if index not in binary and not may_be_groups(table.header[index])]
    hinted = [index for index in texts if _has_a_word_for_tags(table, index)]  # such as "image tags"

    # A single binary column beside a text is more likely a flag than the only tag.
    has_binary_tags = len(binary) > 1 or (len(binary) == 1 and not texts)
    if has_binary_tags and not _beats_binary_columns(table, hinted, binary, has_separator):
        return binary

    # If there is no header and some rows end early, each row lists its tags one to a cell.
    has_header = any(table.header)
    has_short_rows = bool(texts) and not all(table.column(texts[-1]))
    if has_short_rows and not has_header:
        return texts

    titled = [index for index in texts if table.header[index]] or texts
    candidates = hinted or [index for index in titled if not _numbers_the_rows(table, index)]
    if len(candidates) != 1:
        raise _unclear_tags_error(table, candidates)
    return candidates


def _beats_binary_columns(table: Table, hinted: list[int], binary: list[int], has_separator: bool) -> bool:
    """Whether columns whose headers hint at tags are more likely to hold them than the binary ones.

    They are if the user gave a separator, if their cells look like lists, or if few binary columns vary.
    """
    if not hinted:
        return False
    has_lists = any(re.search(r"[;|,\[]", cell) for index in hinted for cell in table.column(index))
    varying = [index for index in binary if len(set(table.column(index))) > 1]
    return has_separator or has_lists or len(varying) < 2


def _empty_columns(table: Table) -> list[int]:
    """The columns that have a header, and nothing below it."""
    return [index for index, title in enumerate(table.header) if title and not any(table.column(index))]


def _is_binary(table: Table, index: int) -> bool:
    """Whether nearly all of a column's cells are marks. A few others may be typing errors, or gaps."""
    cells = list(filter(None, table.column(index)))
    marks = sum(mark_in(cell) is not None for cell in cells)
    is_id = headers.squeezed(table.header[index]) in _ROW_NUMBER_HEADERS
    is_all_but_one = marks >= 3 and marks == len(cells) - 1  # One error is a large share of a short column.
    return not is_id and (is_all_but_one or marks >= _SMALLEST_SHARE_OF_MARKS * len(cells))


def _has_a_word_for_tags(table: Table, index: int) -> bool:
    # The labeling tool Label Studio exports its tags under "choices" or "choice".
    words = {"tag", "choices", headers.LABEL_STUDIOS_LABELS, *headers.TAGS, *headers.LABELS}
    return headers.holds_a_word(table.header[index], words)


def _numbers_the_rows(table: Table, index: int) -> bool:
    """Whether a column holds a different whole number in each row."""
    cells = table.column(index)
    return len(set(cells)) == len(cells) and all(map(str.isdecimal, cells))


def _beyond_the_header(table: Table, last: int, free: list[int]) -> list[int]:
    """The free columns after the `last` one of tags, if the header ends with that.

    A list without quotes spills into further cells, if its separator is also the table's.
    """
    is_last = any(table.header) and not any(table.header[last + 1 :])
    return [index for index in free if index > last] if is_last else []


def _warn_of_unused(table: Table, columns: list[int], has_groups: bool) -> None:
    """Warn of those among the columns whose values repeat and vary, as tags and groups do."""
    if unused := [index for index in columns if recurs(table, index)]:
        advice = f" If one says which pictures belong together, pass it as {flag('group_column')}."
        warn(
            f"The columns {titles_of(table, unused)} went unused. If one holds the tags, pass it as "
            f"{flag('label_column')}.{'' if has_groups else advice}"
        )


def _unclear_tags_error(table: Table, candidates: list[int]) -> ValueError:
    return ValueError(
        f"Cannot tell which of the table's columns holds the tags: "
        f"{titles_of(table, candidates) or 'none has them'}. Choose one with {flag('label_column')}, or "
        "give each tag a column of 0 and 1 under its name."
    )
