"""Decide which pictures are copies of each other, from three kinds of evidence.

1. Identical pictures have the same *digest*, a hash of their contents.
2. Near copies have similar thumbnails, which `near.py` finds.
3. Roboflow, a service for data sets, exports augmented copies of a picture under names with a common start.

Sets of copies that overlap are then joined. A set of the second or third kind is dropped if it makes up most
of a class. That is more likely a class of similar pictures, which must still be learned and evaluated.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from pathlib import Path

import numpy as np

from .near import near_pairs

_ROBOFLOW_NAME = re.compile(r"(?P<original>.+)\.rf\.[0-9A-Za-z]{20,}")
# Sets up to these sizes count as copies even if they make up most of a class.
_MOST_BY_THUMBNAIL = 2
_MOST_BY_NAME = 10  # More than these probably just had a common name, such as image.jpg.


def copy_numbers(
    digests: Sequence[bytes],
    paths: Sequence[Path | None],
    targets: Sequence[Hashable],
    thumbnails: np.ndarray,
    sketches: np.ndarray,
    has_exclusive_classes: bool,
) -> list[int]:
    """A number for each of N pictures, which its copies share. The sets do not depend on the pictures' order.

    Args:
        digests: The N digests, of which D are distinct.
        paths: The N files, with None for a picture that has none.
        targets: The N labels.
        thumbnails: A row for each of the D distinct digests, in sorted order.
        sketches: Short summaries of the pictures' features, with the same rows. They are overwritten.
        has_exclusive_classes: Whether the targets are classes. Otherwise all the pictures count as one class.
    """
    # Identical pictures share a row of the thumbnails, so each set below is a set of rows.
    row_of_digest = {digest: row for row, digest in enumerate(sorted(set(digests)))}
    rows = [row_of_digest[digest] for digest in digests]

    classes_of_row: dict[int, set[Hashable]] = defaultdict(set)  # Identical pictures may differ in label.
    for row, target in zip(rows, targets, strict=True):
        classes_of_row[row].add(target if has_exclusive_classes else None)
    class_sizes = Counter(target for classes in classes_of_row.values() for target in classes)

    def is_most_of_a_class(members: Iterable[int], more_than: int) -> bool:
        """Whether a set holds over half of some class, and more than so many of its pictures."""
        counts = Counter(target for row in members for target in classes_of_row[row])
        return any(count > max(class_sizes[target] / 2, more_than) for target, count in counts.items())

    by_thumbnail = connected(near_pairs(thumbnails, sketches).tolist())
    by_name = _roboflow_sets(rows, paths, targets)
    sets = [members for members in by_thumbnail if not is_most_of_a_class(members, _MOST_BY_THUMBNAIL)]
    sets += [members for members in by_name if not is_most_of_a_class(members, _MOST_BY_NAME)]

    # Each set is numbered by its first row. A picture without copies keeps its own row.
    number_of_row = {row: min(members) for members in connected(sets) for row in members}
    return [number_of_row.get(row, row) for row in rows]


def _roboflow_sets(
    rows: Sequence[int], paths: Sequence[Path | None], targets: Sequence[Hashable]
) -> list[list[int]]:
    """The sets of rows whose files have one target, and are named after one original."""
    rows_by_original = defaultdict(set)
    for row, path, target in zip(rows, paths, targets, strict=True):
        if path and (match := _ROBOFLOW_NAME.match(path.name)):
            rows_by_original[match["original"], target].add(row)
    return [list(members) for members in rows_by_original.values()]


def connected(sets: Iterable[Sequence[int]]) -> list[list[int]]:
    """The sets, with those that overlap joined. These are the connected components, by union-find."""
    parents: dict[int, int] = {}  # The items of a joined set form a tree, whose root is its own parent.

    def root_of(item: int) -> int:
        parents.setdefault(item, item)
        while parents[item] != item:
            parent = parents[item]
            parents[item] = parents[parent]  # This shortens the path for later searches.
            item = parent
        return item

    for first, *others in sets:
        root = root_of(first)
        for other in others:
            parents[root_of(other)] = root

    items_by_root = defaultdict(list)
    for item in parents:
        items_by_root[root_of(item)].append(item)
    return list(items_by_root.values())
