"""Samples: each picture with its target, its group and its part of a split. Here they are made from lists."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from PIL import Image

from .._common.messages import described, warn
from .files import find_pictures
from .labels import class_name, with_numbers_joined
from .opening import Picture, file_behind

# The parts of a split, and the pictures that come without labels.
TRAINING = "train"
HELD_OUT_PARTS = ("test", "validation")
UNLABELED = "unlabeled"
_PARTS_BY_WORD = {
    **dict.fromkeys(["train", "training"], TRAINING),
    **dict.fromkeys(["test", "testing", "holdout", "heldout", "eval", "evaluation"], "test"),
    **dict.fromkeys(["val", "valid", "validation", "validate", "dev"], "validation"),
}
FILLERS = ("dataset", "set", "data", "images")


class Sample(NamedTuple):
    picture: Picture
    target: Any  # what the task learns, such as a class's name. None if it is missing.
    group: str | None = None
    part: str = TRAINING


def part_named(word: str) -> str | None:
    """The part of a split that a lower-case word such as "training" or "testset" stands for."""
    stems = (word.removesuffix(filler) for filler in ("", *FILLERS))
    return next((_PARTS_BY_WORD[stem] for stem in stems if stem in _PARTS_BY_WORD), None)


def to_fit(samples: Sequence[Sample]) -> Sequence[Sample]:
    """The training part of a split, or all the samples if there is no such part."""
    return [sample for sample in samples if sample.part == TRAINING] or samples


def to_evaluate(samples: list[Sample]) -> list[Sample]:
    """The test part of a split, or else its validation part, or else all the samples."""
    for part in HELD_OUT_PARTS:
        if chosen := [sample for sample in samples if sample.part == part]:
            return chosen
    return samples


def listed_samples(images: Any, labels: Any, groups: Any) -> list[Sample]:
    """From a user's lists, with an entry for each picture."""
    pictures = as_pictures(images)
    targets = _as_names(labels, "labels", len(pictures))
    return list(map(Sample, pictures, targets, as_groups(groups, len(pictures))))


def as_groups(groups: Any, count: int) -> list[str | None]:
    return [None] * count if groups is None else _as_names(groups, "groups", count)


def unlabeled_samples(images: Any) -> list[Sample]:
    pictures = [] if images is None else as_pictures(images)
    return [Sample(picture, target=None, part=UNLABELED) for picture in pictures]


def as_pictures(images: Any) -> list[Picture]:
    """From a path, a Pillow image or several of these. A folder stands for the pictures in it."""
    if isinstance(images, str | os.PathLike):
        return list(find_pictures(Path(images)))
    is_several = isinstance(images, Iterable) and not hasattr(images, "is_cuda")  # A tensor is one batch.
    pictures: list[Picture] = []
    for image in images if is_several else [images]:
        if isinstance(image, Image.Image):
            pictures.append(file_behind(image))
        elif not isinstance(image, str | os.PathLike):
            raise TypeError(
                f"Expected paths, a folder or Pillow images; got {described(image)}. For a tensor [N, 3, H, "
                "W], call the model itself. For an array, use Image.fromarray."
            )
        elif os.path.isdir(image):
            pictures += find_pictures(Path(image))
        else:
            pictures.append(image if isinstance(image, Path) else Path(image))
    return pictures


def _as_names(values: Any, argument: str, count: int) -> list[str | None]:
    """Labels or groups as text, with None for a missing value."""
    values = values.to_numpy() if hasattr(values, "columns") else values  # A DataFrame would give its header.
    values = values.tolist() if hasattr(values, "tolist") else values
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise TypeError(f"{argument} must be a list with an entry for each picture, got {described(values)}.")
    entries = list(map(_plain, values))
    if len(entries) != count:
        raise ValueError(
            f"There are {count} pictures but {len(entries)} {argument}. Pass one for each picture."
        )
    several = next((entry for entry in entries if isinstance(entry, list | set | tuple)), None)
    if several is not None and argument == "labels":
        warn(
            f"Some labels, such as {several!r:.80}, hold several values, and each combination becomes a "
            "class. Give each picture one label. For several tags per picture, use ImageTagger."
        )
    return with_numbers_joined([None if is_missing(entry) else class_name(entry) for entry in entries])


def _plain(value: Any) -> Any:
    """A tensor's number, or the only entry of a row. Any other value stays as it is."""
    if hasattr(value, "is_cuda") or getattr(value, "ndim", 0) > 0:
        value = value.tolist()
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def is_missing(value: Any) -> bool:
    """None, an empty text, and the missing values of NumPy and pandas."""
    return value is None or (not isinstance(value, str) and str(value) in ("nan", "<NA>")) or str(value) == ""
