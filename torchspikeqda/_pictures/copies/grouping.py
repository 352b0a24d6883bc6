"""Decide which samples must be held out together, and warn the user of copies among them.

A held-out picture whose copy was fitted on would flatter the evaluation. So `copies_among` numbers the sets
of copies, and `group_numbers` merges these with the user's own groups into the groups for cross-validation.

A sample's *place* is its index in the list of samples.
"""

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
    """A sample whose picture is known by its digest, a hash of its contents."""

    path: Path | None
    digest: bytes | None  # None if the sample is left out
    label: Hashable  # on which copies should agree
    part: str  # of the split, such as "train" or "test"


class Looks(NamedTuple):
    """What the search for near copies compares, with a row for each of some pictures."""

    thumbnails: np.ndarray  # small gray pictures, from `thumbnail_of`
    sketches: np.ndarray  # short summaries of the pictures' features


def copies_among(
    samples: Sequence[Identified], looks_of: Callable[[list[bytes]], Looks], has_exclusive_classes: bool
) -> list[int]:
    """A number for each sample, which its copies share. Warns of the copies.

    Args:
        samples: A sample without a digest has no copies, and gets a negative number of its own.
        looks_of: Gives the looks of the pictures with these digests, in the same order.
        has_exclusive_classes: Whether the labels are classes, of which each picture has one. Similar pictures
            that make up most of a class are not taken for copies.
    """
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
    """Number the N samples' groups from 0, so that samples with one group or one copy number are together."""
    # A copy number is an int and a group's name is a str, so their keys cannot clash.
    places_by_key: dict[Hashable, list[int]] = defaultdict(list)
    for place, (group, copy_number) in enumerate(zip(groups, copies, strict=True)):
        places_by_key[copy_number].append(place)
        if group is not None:
            places_by_key[group].append(place)

    merged_groups = sorted(connected(places_by_key.values()), key=min)  # `connected` joins overlapping sets.
    numbers = np.empty(len(copies), np.int64)
    for number, places in enumerate(merged_groups):
        numbers[places] = number
    return numbers


def _warn_of_copies(samples: Sequence[Identified], copies: Sequence[int]) -> None:
    places_by_number = defaultdict(list)
    for place, number in enumerate(copies):
        places_by_number[number].append(place)
    sets = [places for places in places_by_number.values() if len(places) > 1]

    _warn_of_copies_within_parts(samples, sets)
    _warn_of_copies_across_the_split(samples, sets)
    _warn_of_conflicting_labels(samples, sets)


def _warn_of_copies_within_parts(samples: Sequence[Identified], sets: list[list[int]]) -> None:
    cases = []
    for places in sets:
        first_of_part: dict[str, int] = {}
        for place in places:
            first = first_of_part.setdefault(samples[place].part, place)
            if first != place:
                cases.append(f"{_name(samples, place)} of {_name(samples, first)}")
    if cases:
        warn(
            f"{len(cases)} pictures are copies or near copies of others, such as {cases[0]}. Copies are "
            "held out together, and count as one sample."
        )


def _warn_of_copies_across_the_split(samples: Sequence[Identified], sets: list[list[int]]) -> None:
    cases = []
    for places in sets:
        training = [place for place in places if samples[place].part == TRAINING]
        held_out = [place for place in places if samples[place].part != TRAINING]
        if training:
            cases += [f"{_name(samples, place)} of {_name(samples, training[0])}" for place in held_out]
    if cases:
        warn(
            f"{len(cases)} pictures for testing are copies or near copies of training pictures, so the "
            f"figures on them are too good: {'; '.join(cases[:_MOST_EXAMPLES])}. Keep each picture on one "
            "side of the split."
        )


def _warn_of_conflicting_labels(samples: Sequence[Identified], sets: list[list[int]]) -> None:
    def with_label(place: int) -> str:
        return f"{_name(samples, place)} is {samples[place].label!r}"

    cases = []
    for first, *others in sets:
        for place in others:
            if samples[place].label != samples[first].label:
                cases.append(f"{with_label(first)} and {with_label(place)}")
    if cases:
        warn(
            f"Identical or nearly identical pictures have different labels in {len(cases)} cases: "
            f"{'; '.join(cases[:_MOST_EXAMPLES])}. Keep one label."
        )


def _name(samples: Sequence[Identified], place: int) -> str:
    path = samples[place].path
    return repr(str(path)) if path else f"image {place}"
