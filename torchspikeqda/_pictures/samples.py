"""Define `Sample`, a picture with what is known about it, and make samples from a user's lists.

Every reader of folders, tables and lists returns samples. This file also names the *parts* of a split, which
are "train", "test" and "validation", and chooses the part to fit on and the part to evaluate on.
"""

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
# These words add nothing to the name of a part, as in "testset" or "train_images".
PART_FILLERS = ("dataset", "set", "data", "images")


class Sample(NamedTuple):
    """A picture with its target, its group and its part of a split."""

    picture: Picture  # a path, a file's bytes or a Pillow image
    target: Any  # what the task learns, such as a class's name. None if it is missing.
    group: str | None = None  # The pictures of one group, such as a patient's, are held out together.
    part: str = TRAINING


def listed_samples(images: Any, labels: Any, groups: Any) -> list[Sample]:
    """The samples for classification in a user's lists, which have an entry for each picture."""
    pictures = as_pictures(images)
    targets = _as_names(labels, argument="labels", count=len(pictures))
    return zipped_samples(pictures, targets, as_groups(groups, len(pictures)))


def unlabeled_samples(images: Any) -> list[Sample]:
    pictures = [] if images is None else as_pictures(images)
    return [Sample(picture, target=None, part=UNLABELED) for picture in pictures]


def zipped_samples(
    pictures: Iterable[Picture], targets: Iterable[Any], groups: Iterable[str | None]
) -> list[Sample]:
    """A training sample for each picture, with the target and the group at the same position."""
    entries = zip(pictures, targets, groups, strict=True)
    return [Sample(picture, target, group) for picture, target, group in entries]


def to_fit(samples: Sequence[Sample]) -> Sequence[Sample]:
    """The training part of a split, or all the samples if there is no such part."""
    return [sample for sample in samples if sample.part == TRAINING] or samples


def to_evaluate(samples: list[Sample]) -> list[Sample]:
    """The test part of a split, or else its validation part, or else all the samples."""
    for part in HELD_OUT_PARTS:
        if chosen := [sample for sample in samples if sample.part == part]:
            return chosen
    return samples


def part_named(word: str) -> str | None:
    """The part of a split that a lower-case word such as "training" or "testset" stands for."""
    for filler in ("", *PART_FILLERS):
        stem = word.removesuffix(filler)
        if stem in _PARTS_BY_WORD:
            return _PARTS_BY_WORD[stem]
    return None


def as_pictures(images: Any) -> list[Picture]:
    """List the pictures in a path, a Pillow image or several of these. A folder stands for its pictures."""
    if isinstance(images, str | os.PathLike):
        return list(find_pictures(Path(images)))
    # A tensor is not iterated over, so that the error below describes the whole batch.
    is_several = isinstance(images, Iterable) and not is_tensor(images)
    pictures: list[Picture] = []
    for image in images if is_several else [images]:
        if isinstance(image, Image.Image):
            pictures.append(file_behind(image))  # the file that it was opened from, if it is unchanged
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


def as_groups(groups: Any, count: int) -> list[str | None]:
    """The group of each of `count` pictures as text, or None for a picture without one."""
    if groups is None:
        return [None] * count
    return _as_names(groups, argument="groups", count=count)


def is_missing(value: Any) -> bool:
    """Whether a value is None, an empty text, or a missing value of NumPy or pandas."""
    if value is None or str(value) == "":
        return True
    return not isinstance(value, str) and str(value) in ("nan", "<NA>")


def is_tensor(value: Any) -> bool:
    """Recognize a tensor without importing torch."""
    return hasattr(value, "is_cuda")


def _as_names(values: Any, argument: str, count: int) -> list[str | None]:
    """Turn `count` labels or groups into text, with None for a missing one. Messages name the `argument`."""
    if hasattr(values, "columns"):  # Iterating over a DataFrame would give its header.
        values = values.to_numpy()
    if hasattr(values, "tolist"):
        values = values.tolist()
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise TypeError(f"{argument} must be a list with an entry for each picture, got {described(values)}.")
    entries = [_unwrapped(value) for value in values]
    if len(entries) != count:
        raise ValueError(
            f"There are {count} pictures but {len(entries)} {argument}. Pass one for each picture."
        )

    collections = [entry for entry in entries if isinstance(entry, list | set | tuple)]
    if collections and argument == "labels":
        warn(
            f"Some labels, such as {collections[0]!r:.80}, hold several values, and each combination becomes "
            "a class. Give each picture one label. For several tags per picture, use ImageTagger."
        )
    # `class_name` makes text of an entry, and `with_numbers_joined` respells "1.0" as "1" if both occur.
    return with_numbers_joined([None if is_missing(entry) else class_name(entry) for entry in entries])


def _unwrapped(value: Any) -> Any:
    """A tensor or an array as Python values, and a list of one entry as that entry."""
    if is_tensor(value) or getattr(value, "ndim", 0) > 0:
        value = value.tolist()
    return value[0] if isinstance(value, list) and len(value) == 1 else value
