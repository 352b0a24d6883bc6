"""Make the samples for tagging (multi-label classification) from a user's lists, arrays and data frames.

The tags come in one of two forms:

- An *indicator matrix* has a row for each picture and a column of 0 and 1 for each tag.
- Otherwise each picture has an *entry*: one name, a list of names, or a mapping from names to booleans.

Either way, a picture's target becomes a sorted tuple of names, or None if its tags are missing.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

from .._common.messages import described, listed, warn
from .labels import class_name, cleaned
from .samples import Sample, as_groups, as_pictures, is_missing, zipped_samples

Tags = tuple[str, ...]  # sorted and distinct
WRITTEN_SEPARATOR = ";"  # between tags, in the tables that the command writes


def listed_tag_samples(images: Any, tags: Any, groups: Any, known: Collection[str] = ()) -> list[Sample]:
    """A sample for each picture.

    `known` are a fitted model's tags, in its order. They name the columns of a matrix that has as many.
    """
    pictures = as_pictures(images)
    targets = _as_tags(tags, list(known))
    if len(targets) != len(pictures):
        raise ValueError(
            f"There are {len(pictures)} pictures but {len(targets)} lists of tags. Pass one for each picture."
        )
    return zipped_samples(pictures, targets, as_groups(groups, len(pictures)))


def _as_tags(tags: Any, known: list[str]) -> list[Tags | None]:
    """Each picture's target, from either form."""
    if hasattr(tags, "columns"):
        return _tags_of_data_frame(tags)
    if hasattr(tags, "toarray"):  # a sparse matrix
        tags = tags.toarray()
    if isinstance(tags, str | Mapping) or not isinstance(tags, Iterable):
        raise TypeError(f"tags must be a list with the tags of each picture, got {described(tags)}.")

    is_2d_array = getattr(tags, "ndim", None) == 2
    entries = [_as_python(entry) for entry in _as_python(tags)]
    if _is_indicator_matrix(entries, is_2d_array):
        return _tags_of_matrix(entries, names=_column_names(len(entries[0]), known))
    _warn_of_joined_tags(entries, known)
    return [_tags_of_entry(entry) for entry in entries]


def _tags_of_data_frame(frame: Any) -> list[Tags | None]:
    """A data frame is an indicator matrix under its header, unless it is a single column of entries."""
    rows = frame.to_numpy().tolist()
    if len(frame.columns) == 1 and not _holds_only_indicators(rows):
        return _as_tags([row[0] for row in rows], known=[])
    return _tags_of_matrix(rows, names=[class_name(column) for column in frame.columns])


def _is_indicator_matrix(entries: list[Any], is_2d_array: bool) -> bool:
    """Whether the entries are the rows of a matrix. A 2-D array of numbers is always taken for one.

    Nested lists may also list numbered tags, so they need several columns and nothing but 0 and 1.
    """
    if not all(isinstance(entry, list | tuple) for entry in entries):
        return False
    widths = {len(entry) for entry in entries}
    if len(widths) != 1 or widths == {0}:
        return False
    if not all(isinstance(_as_python(value), Real) for entry in entries for value in entry):
        return False
    return is_2d_array or (widths != {1} and _holds_only_indicators(entries))


def _column_names(width: int, known: list[str]) -> list[str]:
    """The tags of a matrix's columns: the model's own if it has as many, or else the columns' numbers."""
    numbers = [str(index) for index in range(width)]
    # A model whose tags are these very numbers may list them in another order than the columns have.
    if len(known) == width and set(known) != set(numbers):
        return known
    return numbers


def _tags_of_matrix(rows: list[Any], names: Sequence[str]) -> list[Tags | None]:
    """The names of each row's ones. A row with a missing value has no target."""
    for row in rows:
        for name, value in zip(names, row, strict=True):
            if not _is_indicator(value):
                raise ValueError(
                    f"The column {name!r} of the tags holds {value!r:.80}. Pass a column of 0 and 1 for each "
                    "tag, or a list of names for each picture."
                )

    targets: list[Tags | None] = []
    for row in rows:
        if any(is_missing(value) for value in row):
            targets.append(None)
        else:
            targets.append(_tags_of_entry(dict(zip(names, row, strict=True))))
    return targets


def _warn_of_joined_tags(entries: list[Any], known: list[str]) -> None:
    """Warn of entries such as "cat;dog", which are not split."""
    texts = {entry for entry in entries if isinstance(entry, str) and entry not in known}
    doubtful = sorted(text for text in texts if set(text).intersection(";|,"))
    if doubtful:
        warn(f"Each of {listed(doubtful, 3)} is taken as one tag. If they are several, pass them as a list.")


def _tags_of_entry(entry: Any) -> Tags | None:
    if isinstance(entry, Mapping):
        entry = [name for name, is_present in entry.items() if is_present]
    elif isinstance(entry, str):
        entry = [entry]
    elif not isinstance(entry, Iterable):
        return None if is_missing(entry) else (_tag_name(entry),)
    names = {_tag_name(tag) for tag in map(_as_python, entry) if not is_missing(tag)}
    return tuple(sorted(names - {""}))


def _tag_name(tag: Any) -> str:
    if isinstance(tag, list | tuple | set | Mapping):
        raise TypeError(f"A tag must be a name or a number, got {described(tag)}.")
    if isinstance(tag, float) and tag.is_integer():
        tag = int(tag)
    return cleaned(class_name(tag))  # as text in one Unicode form, without padding


def _holds_only_indicators(rows: list[Any]) -> bool:
    return all(_is_indicator(value) for row in rows for value in row)


def _is_indicator(value: Any) -> bool:
    """Whether a value is 0, 1 or missing."""
    value = _as_python(value)
    return is_missing(value) or (isinstance(value, Real) and value in (0, 1))


def _as_python(value: Any) -> Any:
    """An array, a tensor or one of their numbers as Python's own lists and numbers."""
    return value.tolist() if hasattr(value, "tolist") else value
