"""Which samples must be held out together, and what the user should know about their copies."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._common.messages import warn
from ..samples import TRAINING
from .finding import connected, copy_numbers

_MOST_EXAMPLES = 10


class Identified(NamedTuple):
    """A sample whose picture is known by its digest."""

    path: Path | None
    digest: bytes | None  # None if the sample is left out
    label: Hashable  # on which copies should agree
    part: str


class Looks(NamedTuple):
    """What `near_pairs` needs, with a row for each of some pictures."""

    thumbnails: np.ndarray
    sketches: np.ndarray


def copies_among(
    samples: Sequence[Identified], looks_of: Callable[[list[bytes]], Looks], has_exclusive_classes: bool
) -> list[int]:
    """A number for each sample, which its copies share. `looks_of` is given the pictures' digests."""
    numbers = [-1 - place for place in range(len(samples))]
    digests = {place: sample.digest for place, sample in enumerate(samples) if sample.digest}
    if not digests:
        return numbers
    looks = looks_of(sorted(set(digests.values())))
    found = copy_numbers(
        digests=list(digests.values()),
        paths=[samples[place].path for place in digests],
        targets=[samples[place].label for place in digests],
        thumbnails=looks.thumbnails,
        sketches=looks.sketches,
        has_exclusive_classes=has_exclusive_classes,
    )
    for place, number in zip(digests, found, strict=True):
        numbers[place] = number
    _warn_of_copies(samples, numbers)
    return numbers


def group_numbers(groups: Sequence[str | None], copies: Sequence[int]) -> np.ndarray:
    """Numbers [N] from 0, which join the given groups and the copies."""
    together: dict[Hashable, list[int]] = defaultdict(list)
    for place, (group, number) in enumerate(zip(groups, copies, strict=True)):
        together[number].append(place)
        if group is not None:
            together[group].append(place)
    numbers = np.empty(len(copies), np.int64)
    for number, places in enumerate(sorted(connected(together.values()), key=min)):
        numbers[places] = number
    return numbers


def _warn_of_copies(samples: Sequence[Identified], copies: Sequence[int]) -> None:
    by_number = defaultdict(list)
    for place, number in enumerate(copies):
        by_number[number].append(place)
    sets = [places for places in by_number.values() if len(places) > 1]

    def name(place: int) -> str:
        path = samples[place].path
        return repr(str(path)) if path else f"image {place}"

    within = []
    across = []
    conflicts = []
    for places in sets:
        first_of_part: dict[str, int] = {}
        for place in places:
            first = first_of_part.setdefault(samples[place].part, place)
            if first != place:
                within.append(f"{name(place)} of {name(first)}")
        if TRAINING in first_of_part:
            held_out = [place for place in places if samples[place].part != TRAINING]
            across += [f"{name(place)} of {name(first_of_part[TRAINING])}" for place in held_out]
        first, *others = places
        conflicts += [
            f"{name(first)} is {samples[first].label!r} and {name(place)} is {samples[place].label!r}"
            for place in others
            if samples[place].label != samples[first].label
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
