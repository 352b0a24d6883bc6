"""Samples whose targets are tags, from a user's lists, arrays and data frames."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

from .._common.messages import described, listed, warn
from .labels import class_name, cleaned
from .samples import Sample, as_groups, as_pictures, is_missing

Tags = tuple[str, ...]  # sorted and distinct
WRITTEN_SEPARATOR = ";"  # between tags, in the tables that the command writes


def listed_tag_samples(images: Any, tags: Any, groups: Any, known: Collection[str] = ()) -> list[Sample]:
    """`known` are a fitted model's tags, in its order. They name the columns of an array that has as many."""
    pictures = as_pictures(images)
    targets = _as_tags(tags, list(known))
    if len(targets) != len(pictures):
        raise ValueError(
            f"There are {len(pictures)} pictures but {len(targets)} lists of tags. Pass one for each picture."
        )
    return list(map(Sample, pictures, targets, as_groups(groups, len(pictures))))


def _as_tags(tags: Any, known: list[str]) -> list[Tags | None]:
    if hasattr(tags, "columns"):
        return _of_data_frame(tags)
    tags = tags.toarray() if hasattr(tags, "toarray") else tags
    if isinstance(tags, str | Mapping) or not isinstance(tags, Iterable):
        raise TypeError(f"tags must be a list with the tags of each picture, got {described(tags)}.")
    is_matrix = getattr(tags, "ndim", None) == 2
    entries = [_plain(entry) for entry in _plain(tags)]
    width = _width_of_numbers(entries)
    if width and (is_matrix or (width > 1 and all(map(_are_bits, entries)))):
        numbers = [str(index) for index in range(width)]
        return _of_bits(
            entries, names=known if len(known) == width and set(known) != set(numbers) else numbers
        )
    texts = {entry for entry in entries if isinstance(entry, str) and entry not in known}
    if doubtful := sorted(text for text in texts if set(text).intersection(";|,")):
        warn(f"Each of {listed(doubtful, 3)} is taken as one tag. If they are several, pass them as a list.")
    return list(map(_of_entry, entries))


def _of_data_frame(frame: Any) -> list[Tags | None]:
    rows = frame.to_numpy().tolist()
    if len(frame.columns) == 1 and not all(map(_are_bits, rows)):
        return _as_tags([row[0] for row in rows], known=[])
    return _of_bits(rows, names=list(map(class_name, frame.columns)))


def _of_bits(rows: list[Any], names: Sequence[str]) -> list[Tags | None]:
    """A row with a gap has no target."""
    for row in rows:
        if not _are_bits(row):
            name, value = next(pair for pair in zip(names, row, strict=True) if not _are_bits([pair[1]]))
            raise ValueError(
                f"The column {name!r} of the tags holds {value!r:.80}. Pass a column of 0 and 1 for each "
                "tag, or a list of names for each picture."
            )
    return [
        None if any(map(is_missing, row)) else _of_entry(dict(zip(names, row, strict=True))) for row in rows
    ]


def _of_entry(entry: Any) -> Tags | None:
    if isinstance(entry, Mapping):
        entry = [name for name, is_present in entry.items() if is_present]
    elif isinstance(entry, str):
        entry = [entry]
    elif not isinstance(entry, Iterable):
        return None if is_missing(entry) else (_name(entry),)
    names = {_name(tag) for tag in map(_plain, entry) if not is_missing(tag)}
    return tuple(sorted(names - {""}))


def _name(tag: Any) -> str:
    if isinstance(tag, list | tuple | set | Mapping):
        raise TypeError(f"A tag must be a name or a number, got {described(tag)}.")
    return cleaned(class_name(int(tag) if isinstance(tag, float) and tag.is_integer() else tag))


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _width_of_numbers(entries: list[Any]) -> int:
    """The length of the entries, if all are equally long lists of numbers. Otherwise 0."""
    if not all(isinstance(entry, list | tuple) for entry in entries) or len(set(map(len, entries))) != 1:
        return 0
    return len(entries[0]) if all(isinstance(_plain(one), Real) for entry in entries for one in entry) else 0


def _are_bits(row: Iterable[Any]) -> bool:
    return all(
        is_missing(value) or (isinstance(value, Real) and value in (0, 1)) for value in map(_plain, row)
    )
