"""Which entries must be held out together, and what the user should know about their copies."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from .._common.messages import warn
from .._evaluation.splitting import joined
from .._pictures.copies.finding import copy_numbers
from .._pictures.samples import TRAINING
from .collection import Entry
from .store import FeatureStore

_SKETCH_WIDTH = 128
_MOST_EXAMPLES = 10


def copies_among(entries: Sequence[Entry], store: FeatureStore) -> list[int]:
    """A number for each entry, which its copies share."""
    numbers = [-1 - place for place in range(len(entries))]
    usable = {place: entry.record for place, entry in enumerate(entries) if entry.record and entry.is_usable}
    if not usable:
        return numbers
    by_digest = {record.digest: record.row for record in usable.values()}
    rows = [by_digest[digest] for digest in sorted(by_digest)]
    projection = np.random.RandomState(0).randn(store.features.width, _SKETCH_WIDTH).astype(np.float32)
    found = copy_numbers(
        digests=[record.digest for record in usable.values()],
        paths=[entries[place].path for place in usable],
        targets=[entries[place].target for place in usable],
        thumbnails=store.thumbnails.read(rows),
        sketches=np.concatenate([x @ projection for x in store.features.in_chunks(rows)]),
    )
    for place, number in zip(usable, found, strict=True):
        numbers[place] = number
    return numbers


def group_numbers(entries: Sequence[Entry], copies: Sequence[int]) -> Tensor:
    """Numbers [N] from 0, which join the given groups and the copies."""
    given = [place if entry.group is None else entry.group for place, entry in enumerate(entries)]
    return joined([_numbered(given), _numbered(copies)], len(entries))


def repeat_weights(entries: Sequence[Entry]) -> Tensor | None:
    """Weights [N] under which identical pictures of one target count once, or None if there are none."""
    keys = [
        (entry.record.digest, entry.target) if entry.record else place for place, entry in enumerate(entries)
    ]
    counts = Counter(keys)
    return None if len(counts) == len(keys) else torch.tensor([1 / counts[key] for key in keys], device="cpu")


def warn_of_copies(entries: Sequence[Entry], copies: Sequence[int]) -> None:
    by_number = defaultdict(list)
    for place, number in enumerate(copies):
        by_number[number].append(place)
    sets = [places for places in by_number.values() if len(places) > 1]

    def name(place: int) -> str:
        path = entries[place].path
        return repr(str(path)) if path else f"image {place}"

    within = []
    across = []
    conflicts = []
    for places in sets:
        first_of_part: dict[str, int] = {}
        for place in places:
            first = first_of_part.setdefault(entries[place].part, place)
            if first != place:
                within.append(f"{name(place)} of {name(first)}")
        if TRAINING in first_of_part:
            held_out = [place for place in places if entries[place].part != TRAINING]
            across += [f"{name(place)} of {name(first_of_part[TRAINING])}" for place in held_out]
        first, *others = places
        conflicts += [
            f"{name(first)} is {entries[first].target!r} and {name(place)} is {entries[place].target!r}"
            for place in others
            if entries[place].target != entries[first].target
        ]
    if within:
        warn(
            f"{len(within)} pictures are copies or near copies of others, such as {within[0]}. Copies are "
            "held out together, and count as one sample."
        )
    if across:
        warn(
            f"{len(across)} pictures for testing are copies or near copies of training pictures, so the "
            f"figures on them are too good: {'; '.join(across[:_MOST_EXAMPLES])}. Keep each picture on one "
            "side of the split."
        )
    if conflicts:
        warn(
            f"Identical or nearly identical pictures have different labels in {len(conflicts)} cases: "
            f"{'; '.join(conflicts[:_MOST_EXAMPLES])}. Keep one label."
        )


def _numbered(keys: Iterable[Hashable]) -> Tensor:
    numbers: dict[Hashable, int] = {}
    return torch.tensor([numbers.setdefault(key, len(numbers)) for key in keys], device="cpu")
