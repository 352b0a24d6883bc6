"""Choose the columns of the paths, the labels, the groups and the split.

A column is taken because an option names it, because it has a usual header, or because it is the only one
that can serve. Otherwise an error asks for the option.
"""

from typing import NamedTuple

from ..._common.messages import listed, warn
from ..samples import TRAINING
from . import headers
from .cells import Table, place_among
from .options import FOR_TAGS, NO_COLUMN, TableOptions, flag
from .values import bit_in, part_in

_RECURRING_SHARE = 0.75


class Columns(NamedTuple):
    labels: list[int]  # one column of labels, or a column of 0 and 1 for each class
    groups: int | None
    split: int | None


def path_column(table: Table, options: TableOptions) -> int:
    if options.path_column is not None:
        return place_among(table.header, options.path_column, "path_column")
    best = max(table.pictures.values())
    candidates = [index for index, score in table.pictures.most_common() if score >= 0.9 * best]
    named = [index for index in candidates if headers.squeezed(table.header[index]) in headers.PATHS]
    first, *others = named or candidates
    if others:
        doubt = f"The columns {titles_of(table, [first, *others])} all name pictures."
        if table.pictures[first] == table.pictures[others[0]]:
            raise ValueError(f"{doubt} Choose one with {flag('path_column')}.")
        warn(f"{doubt} The first was taken. To choose another, pass {flag('path_column')}.")
    return first


def other_columns(table: Table, paths: int, options: TableOptions) -> Columns:
    """The table must have only its rows of pictures."""
    labels = given_column(table, options, "label_column")
    groups = given_column(table, options, "group_column")
    split = given_column(table, options, "split_column")
    free = [index for index in range(len(table.header)) if index not in (paths, labels, groups, split)]
    if labels is None:
        labels = _only(table, with_header(table, free, headers.LABELS))
    free = [index for index in free if index != labels and any(table.column(index))]
    # A table whose only other column says "train" and "test" may be about vehicles and exams.
    if options.split_column is None and len(free) > (labels is None):
        split = split_among(table, free)
    free = [index for index in free if index != split]
    chosen = _labels_among(table, free) if labels is None else [labels]
    free = [index for index in free if index not in chosen]

    if options.group_column is None:
        groups = groups_among(table, free)
    columns = Columns(chosen, groups, split)
    _warn_of_other_readings(table, columns, free, options, is_guessed=labels is None)
    return columns


def given_column(table: Table, options: TableOptions, option: str) -> int | None:
    given = getattr(options, option)
    is_refused = str(given).lower() == NO_COLUMN and NO_COLUMN not in map(str.lower, table.header)
    if given is None or (is_refused and option != "label_column"):
        return None
    return place_among(table.header, given, option)


def with_header(table: Table, columns: list[int], words: set[str]) -> list[int]:
    return [index for index in columns if headers.squeezed(table.header[index]) in words]


def _only(table: Table, candidates: list[int]) -> int | None:
    """The one candidate for the labels, or None if there is none. Raises if there are several."""
    # "class" goes before "class name", as "label" goes before "true label".
    candidates = [index for index in candidates if table.header[index].isalpha()] or candidates
    if len(candidates) > 1:
        raise _unclear_labels(table, candidates)
    return candidates[0] if candidates else None


def split_among(table: Table, columns: list[int]) -> int | None:
    def is_split(index: int) -> bool:
        header = headers.squeezed(table.header[index])
        values = set(table.column(index)) - {""}
        if header in headers.SPLIT_MARKS:
            return None not in map(bit_in, values)
        parts = set(map(part_in, values))
        if header in headers.SPLITS:
            return parts != {None}
        return None not in parts and TRAINING in parts and len(parts) > 1

    found = list(filter(is_split, columns))
    found = with_header(table, found, headers.SPLITS) or found
    if len(found) > 1:
        warn(
            f"The columns {titles_of(table, found)} all mark rows for testing. The first was taken. To "
            f"choose another, pass {flag('split_column')}."
        )
    return found[0] if found else None


def groups_among(table: Table, columns: list[int]) -> int | None:
    named = with_header(table, columns, headers.GROUPS)
    named = named or [index for index in columns if headers.is_id_of_a_group(table.header[index])]
    return named[0] if len(named) == 1 else None


def _labels_among(table: Table, columns: list[int]) -> list[int]:
    """The labels' columns in a table where none has a usual header for them."""
    binary = [
        index for index in columns if table.header[index] and None not in map(bit_in, table.column(index))
    ]
    ones = [sum(bool(bit_in(row.cells[index])) for index in binary) for row in table.rows]
    is_one_hot = len(binary) > 1 and ones.count(1) > 0.9 * (len(ones) - ones.count(0))
    others = [index for index in columns if not (is_one_hot and index in binary)]
    named = [index for index in others if headers.holds_a_word(table.header[index], headers.LABELS)]
    named = named or with_header(table, others, {headers.LABEL_STUDIOS_LABELS})
    if is_one_hot and not named:
        return binary
    unnamed = [index for index in others if not may_be_groups(table.header[index])]
    candidates = named or [index for index in unnamed if recurs(table, index)] or unnamed
    if len(candidates) == 1:
        return candidates
    if len(binary) > 1 and not named and max(ones) > 1:
        raise ValueError(
            f"The columns {titles_of(table, binary)} hold 0 and 1, but are not one-hot: some rows have "
            "several ones. A classifier needs one class per picture. Choose one column with "
            f"{flag('label_column')}. {FOR_TAGS}"
        )
    raise _unclear_labels(table, candidates or others)


def _warn_of_other_readings(
    table: Table, columns: Columns, free: list[int], options: TableOptions, is_guessed: bool
) -> None:
    """Name the unused columns that could hold the labels, the groups or a split."""
    free = [index for index in free if not headers.is_written_by_the_command(table.header[index])]
    recurring = [index for index in free if recurs(table, index)]
    rivals = [index for index in recurring if not headers.is_id_of_a_group(table.header[index])]
    if is_guessed and rivals and options.group_column is None:
        warn(
            f"No column is called 'label', so the labels were taken from "
            f"{titles_of(table, columns.labels)}. If they are in {titles_of(table, rivals)}, pass "
            f"{flag('label_column')}."
        )
    if is_guessed and len(columns.labels) == 1 and not recurs(table, columns.labels[0]):
        warn(
            f"The labels were taken from {titles_of(table, columns.labels)}, although few of its values "
            "occur twice. If it holds no classes, add a column that does."
        )
    splits = with_header(table, recurring, headers.SPLITS)
    if splits and columns.split is None and options.split_column is None:
        warn(
            f"The column {titles_of(table, splits)} does not say 'train' and 'test', so every row counts as "
            "one for training. To keep rows for testing, write those words into it."
        )
    unused = [index for index in recurring if index not in splits]
    if unused and columns.groups is None and options.group_column is None:
        warn(
            f"The columns {titles_of(table, unused)} went unused. If one says which pictures belong "
            f"together, as a patient's do, pass it as {flag('group_column')}."
        )


def may_be_groups(header: str) -> bool:
    return headers.holds_a_word(header, headers.GROUPS) or headers.is_id_of_a_group(header)


def recurs(table: Table, index: int) -> bool:
    """Labels and groups recur, unlike row numbers and measurements, and they vary, unlike a constant note."""
    return 1 < len(set(table.column(index))) <= _RECURRING_SHARE * len(table.rows)


def _unclear_labels(table: Table, candidates: list[int]) -> ValueError:
    may_be_tags = any(
        headers.holds_a_word(table.header[index], {"tag", *headers.TAGS})
        or set(table.column(index)) <= {"", "x", "X", "1", "-1"}
        for index in candidates
    )
    return ValueError(
        "Cannot tell which of the table's columns holds the labels: "
        f"{titles_of(table, candidates) or 'none has them'}. Choose one with {flag('label_column')}, and any "
        f"groups with --group-column.{f' {FOR_TAGS}' * may_be_tags}"
    )


def titles_of(table: Table, columns: list[int]) -> str:
    return listed(map(table.title, columns))
