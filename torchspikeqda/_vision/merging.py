"""Merge the pictures of an update into those that a model has stored, for `updating.py`.

An `Entry` is one sample. It has a path, a target (its class or tags), a part (such as "train" or "test"), any
group with which it is held out, and a digest, which is a hash of the picture's contents. Its `row` is where
the `FeatureStore` keeps the picture's features and thumbnail. A picture is identified by its digest and not
by its path, so a file that was moved to another class's folder is a corrected label. Each new entry has one
of three fates:

1. It matches a stored entry of the same picture, and replaces that entry.
2. It is an edit, with other contents at a stored entry's path, and replaces that entry.
3. It is added.

A stored entry that is not replaced stays, although its target may follow that of an identical picture.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from os.path import isfile
from typing import NamedTuple

from .._pictures.copies.near import look_alike
from .._pictures.samples import UNLABELED
from .collection import Entry
from .store import NO_ROW, FeatureStore

# A refill is a folder that was emptied, and then filled with other pictures under the old names. Fewer
# changed files than this are always taken for edits.
_MIN_CHANGED_IN_A_REFILL = 3

_Pairs = dict[int, int]  # from the index of a new entry to the index of a stored one


class Merged(NamedTuple):
    """The entries after a merge, and counts of what changed."""

    entries: list[Entry]
    added: int
    relabeled: int
    edited: int  # new contents under a known path, which replace the old
    reused_names: int  # new contents under a known path, which are added while the old picture stays
    moved_to_another_part: int  # such as from training to testing


def merge(stored: Sequence[Entry], new: Sequence[Entry], store: FeatureStore) -> Merged:
    """Merge two lists that hold only entries whose pictures could be read.

    Pictures without a label are stored in a part of their own, `UNLABELED`, and are never replaced.
    """
    labeled = [index for index, entry in enumerate(stored) if entry.part != UNLABELED]
    matches = _pair_by_contents(stored, labeled, new)
    changed_files = _pair_by_path(stored, labeled, new, matches)
    edits = _edits_among(changed_files, matches, stored, new, store)
    replacements = matches | edits

    entries = list(stored)
    for new_index, stored_index in replacements.items():
        entry = new[new_index]
        if entry.group is None:  # An update that names no group keeps the stored one.
            entry = entry._replace(group=stored[stored_index].group)
        entries[stored_index] = entry

    replaced = set(replacements.values())
    remaining = [index for index in labeled if index not in replaced]
    for index, target in _targets_from_twins(stored, entries, replaced, remaining).items():
        entries[index] = entries[index]._replace(target=target)
    new_paths = {entry.absolute_path for entry in new}
    for index in remaining:
        # If a new picture has taken over an entry's path, the entry stays but no longer has a file.
        if stored[index].absolute_path in new_paths:
            entries[index] = entries[index]._replace(path=None, absolute_path=None)

    added = [entry for index, entry in enumerate(new) if index not in replacements]
    before_and_after = list(zip(stored, entries, strict=True))
    return Merged(
        entries=entries + added,
        added=len(added),
        relabeled=sum(before.target != after.target for before, after in before_and_after),
        edited=len(edits),
        reused_names=len(changed_files) - len(edits),
        moved_to_another_part=sum(before.part != after.part for before, after in before_and_after),
    )


def _pair_by_contents(stored: Sequence[Entry], labeled: list[int], new: Sequence[Entry]) -> _Pairs:
    """Pair new entries with labeled stored ones of the same picture, using each entry at most once."""
    # A picture may be stored several times. Pairs with the same path are formed first, then those with the
    # same target and part, and then any others.
    keys: list[Callable[[Entry], Hashable]] = [
        lambda entry: (_digest_of(entry), entry.absolute_path),
        lambda entry: (_digest_of(entry), entry.target, entry.part),
        _digest_of,
    ]
    pairs: _Pairs = {}
    for key_of in keys:
        paired = set(pairs.values())
        unpaired_by_key = defaultdict(list)
        for stored_index in reversed(labeled):  # so that `pop` gives the earliest
            if stored_index not in paired:
                unpaired_by_key[key_of(stored[stored_index])].append(stored_index)
        for new_index, entry in enumerate(new):
            if new_index not in pairs and unpaired_by_key[key_of(entry)]:
                pairs[new_index] = unpaired_by_key[key_of(entry)].pop()
    return pairs


def _pair_by_path(
    stored: Sequence[Entry], labeled: list[int], new: Sequence[Entry], matches: _Pairs
) -> _Pairs:
    """Among the entries that are in no match, pair those that have the same path."""
    matched = set(matches.values())
    stored_by_path = {stored[index].absolute_path: index for index in labeled if index not in matched}
    pairs = {}
    for new_index, entry in enumerate(new):
        path = entry.absolute_path
        if new_index not in matches and path is not None and path in stored_by_path:
            pairs[new_index] = stored_by_path.pop(path)
    return pairs


def _edits_among(
    changed_files: _Pairs, matches: _Pairs, stored: Sequence[Entry], new: Sequence[Entry], store: FeatureStore
) -> _Pairs:
    """Decide which files with new contents are edited versions of the stored pictures.

    Usually all are. But a folder that was emptied and filled again holds other pictures under the old names,
    and the earlier ones must not be lost. So if most of the known files have changed, only those that still
    look like the stored picture count as edits.
    """
    unchanged_count = sum(
        new[new_index].absolute_path == stored[stored_index].absolute_path
        for new_index, stored_index in matches.items()
    )
    is_refilled = len(changed_files) >= _MIN_CHANGED_IN_A_REFILL and len(changed_files) > unchanged_count
    if not is_refilled:
        return changed_files
    return {
        new_index: stored_index
        for new_index, stored_index in changed_files.items()
        if _look_alike(stored[stored_index], new[new_index], store)
    }


def _targets_from_twins(
    before: Sequence[Entry], after: Sequence[Entry], replaced: set[int], remaining: list[int]
) -> dict[int, object]:
    """Carry a corrected target over to the other stored copies of the same picture. Return them by index.

    `before` and `after` are the stored entries without and with the replacements. `replaced` and `remaining`
    are the indices of the labeled ones that were and were not replaced.

    A remaining entry's *twin* is a replaced entry of the same picture. The entry takes its twin's new target
    in two cases. One is that their targets were equal before, so that a correction reaches both. The other is
    that the entry has no file, as when the user has deleted a wrongly labeled copy.
    """
    replaced_by_digest = {_digest_of(after[index]): index for index in sorted(replaced)}
    targets = {}
    for index in remaining:
        twin = replaced_by_digest.get(_digest_of(before[index]))
        if twin is None:
            continue
        agreed_before = before[twin].target == before[index].target
        if agreed_before or not isfile(before[index].absolute_path or ""):
            targets[index] = after[twin].target
    return targets


def _look_alike(first: Entry, second: Entry, store: FeatureStore) -> bool:
    """Whether the two pictures are near copies, judged by their thumbnails in the store."""
    rows = [first.row, second.row]
    if NO_ROW in rows:  # A picture that has not been embedded yet has no thumbnail.
        return False
    return look_alike(store.thumbnails.read(rows))


def _digest_of(entry: Entry) -> bytes:
    assert entry.record
    return entry.record.digest
