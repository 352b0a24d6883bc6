"""Which pictures are copies of each other: identical ones, those that Roboflow names so, and near ones."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from pathlib import Path

import numpy as np

from .near import near_pairs

_ROBOFLOW = re.compile(
    r"(.+)\.rf\.[0-9A-Za-z]{20,}"
)  # The augmented copies of a picture share the first part.
_MOST_BY_NAME = 10  # More pictures of one name and much of one class had a common name, such as image.jpg.


def copy_numbers(
    digests: Sequence[bytes],
    paths: Sequence[Path | None],
    targets: Sequence[Hashable],
    thumbnails: np.ndarray,
    sketches: np.ndarray,
    has_exclusive_classes: bool,
) -> list[int]:
    """A number for each picture, which its copies share. The sets of copies do not depend on the order.

    `thumbnails` and `sketches` are as in `near_pairs`, with a row for each distinct digest, in sorted order.
    Unless the targets are exclusive classes, all the pictures count as one class.
    """
    places = {digest: place for place, digest in enumerate(sorted(set(digests)))}
    distinct = [places[digest] for digest in digests]
    targets_of: dict[int, set[Hashable]] = defaultdict(set)
    by_name = defaultdict(set)
    for place, path, target in zip(distinct, paths, targets, strict=True):
        targets_of[place].add(target if has_exclusive_classes else None)
        if path and (match := _ROBOFLOW.match(path.name)):
            by_name[match[1], target].add(place)
    class_sizes = Counter(target for own in targets_of.values() for target in own)

    def is_most_of_a_class(members: Iterable[int], more_than: int) -> bool:
        sizes = Counter(target for place in members for target in targets_of[place])
        return any(size > max(class_sizes[target] / 2, more_than) for target, size in sizes.items())

    # Pictures that make up most of their class are a tight class, which must still be learned and evaluated.
    near = connected(near_pairs(thumbnails, sketches).tolist())
    sets = [members for members in near if not is_most_of_a_class(members, more_than=2)]
    sets += [list(members) for members in by_name.values() if not is_most_of_a_class(members, _MOST_BY_NAME)]
    numbers = {place: min(members) for members in connected(sets) for place in members}
    return [numbers.get(place, place) for place in distinct]


def connected(sets: Iterable[Sequence[int]]) -> list[list[int]]:
    """The sets, with those that overlap joined."""
    parents: dict[int, int] = {}

    def root_of(item: int) -> int:
        while (parent := parents.setdefault(item, item)) != item:
            parents[item] = parents[parent]
            item = parent
        return item

    for first, *others in sets:
        root = root_of(first)
        for other in others:
            parents[root_of(other)] = root
    joined = defaultdict(list)
    for item in parents:
        joined[root_of(item)].append(item)
    return list(joined.values())
