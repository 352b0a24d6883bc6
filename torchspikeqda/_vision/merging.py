"""Merge new entries into stored ones, in which a picture is known by its contents."""

from collections import defaultdict
from collections.abc import Sequence
from os.path import isfile
from typing import NamedTuple

from .._pictures.copies.near import look_alike
from .._pictures.samples import UNLABELED
from .collection import Entry
from .store import NO_ROW, FeatureStore

_FEWEST_REUSED_NAMES = 3


class Merged(NamedTuple):
    entries: list[Entry]
    added: int
    relabeled: int
    edited: int  # new contents under a known path, which replace the old
    reused_names: int  # new contents under a known path, beside which the old stay
    moved_to_another_part: int


def merged(stored: Sequence[Entry], new: Sequence[Entry], store: FeatureStore) -> Merged:
    """Both lists hold only entries whose pictures could be read."""
    entries = list(stored)
    labeled = [place for place, entry in enumerate(stored) if entry.part != UNLABELED]
    places = _matches(stored, labeled, new)  # for each new entry, the stored one that it takes over
    taken = set(places.values())

    # Other contents at a known path are an edit. But a folder that was emptied and filled again holds other
    # pictures under the old names, and the earlier ones must not be lost.
    by_path = {stored[place].absolute_path: place for place in labeled if place not in taken}
    by_path.pop(None, None)
    unmatched = [number for number in range(len(new)) if number not in places]
    changed = {
        number: by_path.pop(path) for number in unmatched if (path := new[number].absolute_path) in by_path
    }
    unchanged = sum(
        stored[place].absolute_path == new[number].absolute_path for number, place in places.items()
    )
    is_refilled = len(changed) >= max(_FEWEST_REUSED_NAMES, unchanged + 1)
    edits = {
        number: place
        for number, place in changed.items()
        if not is_refilled or _look_alike(stored[place], new[number], store)
    }

    for number, place in (places | edits).items():
        group = stored[place].group if new[number].group is None else new[number].group
        entries[place] = new[number]._replace(group=group)
    taken.update(edits.values())
    _relabel_twins(entries, stored, taken, [place for place in labeled if place not in taken])
    new_paths = {entry.absolute_path for entry in new}
    for place in labeled:
        if place not in taken and stored[place].absolute_path in new_paths:  # It now names another picture.
            entries[place] = entries[place]._replace(path=None, absolute_path=None)
    added = [new[number] for number in unmatched if number not in edits]
    pairs = list(zip(stored, entries, strict=True))
    return Merged(
        entries=entries + added,
        added=len(added),
        relabeled=sum(before.target != after.target for before, after in pairs),
        edited=len(edits),
        reused_names=len(changed) - len(edits),
        moved_to_another_part=sum(before.part != after.part for before, after in pairs),
    )


def _matches(stored: Sequence[Entry], labeled: list[int], new: Sequence[Entry]) -> dict[int, int]:
    """Pair entries of the same picture. Among identical ones, the same path decides, then the target."""
    places: dict[int, int] = {}
    for fields in (["absolute_path"], ["target", "part"], []):

        def key_of(entry: Entry, fields: list[str] = fields) -> tuple[object, ...]:
            return _digest_of(entry), *(getattr(entry, field) for field in fields)

        taken = set(places.values())
        free = defaultdict(list)
        for place in reversed(labeled):
            if place not in taken:
                free[key_of(stored[place])].append(place)
        for number, entry in enumerate(new):
            if number not in places and free[key_of(entry)]:
                places[number] = free[key_of(entry)].pop()
    return places


def _relabel_twins(entries: list[Entry], stored: Sequence[Entry], taken: set[int], others: list[int]) -> None:
    """Give the stored pictures that were not passed again the target of an identical one that was.

    That happens if the target was corrected, or if the twin's own file is gone, as after a wrong copy is
    deleted.
    """
    passed = {_digest_of(entries[place]): place for place in sorted(taken)}
    for place in others:
        twin = passed.get(_digest_of(stored[place]))
        if twin is None:
            continue
        is_corrected = stored[twin].target == stored[place].target
        if is_corrected or not isfile(stored[place].absolute_path or ""):
            entries[place] = stored[place]._replace(target=entries[twin].target)


def _look_alike(first: Entry, second: Entry, store: FeatureStore) -> bool:
    return NO_ROW not in (first.row, second.row) and look_alike(
        store.thumbnails.read([first.row, second.row])
    )


def _digest_of(entry: Entry) -> bytes:
    assert entry.record
    return entry.record.digest
