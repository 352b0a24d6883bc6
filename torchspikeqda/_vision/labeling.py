"""Check the pictures, labels and groups that a user passes, and point out what looks wrong in them."""

import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import torch
from PIL import Image
from torch import Tensor

from .._common.messages import described, listed, warn
from .._pictures.folders import class_name, find_pictures
from .._pictures.opening import Picture, file_behind
from .._pictures.streaming import name_of


def as_pictures(images: Any) -> list[Picture]:
    """From a path, a Pillow image or several of these. A folder stands for the pictures in it."""
    if isinstance(images, str | os.PathLike):
        return list(find_pictures(Path(images)))
    is_several = isinstance(images, Iterable) and not isinstance(images, Tensor)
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


def as_names(values: Any, argument: str, count: int) -> list[str | None]:
    """Labels or groups as text, with None for a missing value."""
    values = values.tolist() if hasattr(values, "tolist") else values
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise TypeError(f"{argument} must be a list with an entry for each picture, got {described(values)}.")
    names = [None if _is_missing(value) else class_name(value) for value in values]
    if len(names) != count:
        raise ValueError(
            f"There are {count} pictures but {len(names)} {argument}. Pass one for each picture."
        )
    return names


def group_ids(groups: Sequence[str | None]) -> Tensor:
    """Integers [N]. A picture without a group is a group of its own."""
    numbers: dict[str | int, int] = {}
    keys = [place if group is None else group for place, group in enumerate(groups)]
    return torch.tensor([numbers.setdefault(key, len(numbers)) for key in keys])


def warn_of_similar_names(names: Sequence[str]) -> None:
    by_spelling = defaultdict(list)
    for name in names:
        by_spelling[name.strip().casefold()].append(name)
    if similar := [name for spellings in by_spelling.values() if len(spellings) > 1 for name in spellings]:
        warn(
            f"The classes {listed(similar)} differ only in capitals or spaces. If they are one, spell them "
            "alike."
        )


def warn_of_conflicts(
    pictures: Sequence[Picture], labels: Sequence[str | None], originals: list[int]
) -> None:
    """`originals` gives each picture the place of the first one with the same pixels."""
    conflicts = [
        f"{name_of(pictures[first], first)} is {labels[first]!r} and "
        f"{name_of(pictures[place], place)} is {labels[place]!r}"
        for place, first in enumerate(originals)
        if labels[first] != labels[place] and None not in (labels[first], labels[place])
    ]
    if conflicts:
        warn(
            f"Identical pictures have different labels in {len(conflicts)} cases: "
            f"{'; '.join(conflicts[:10])}. Keep one label."
        )


def _is_missing(value: Any) -> bool:
    """None, an empty text, and the missing values of NumPy and pandas."""
    return value is None or (not isinstance(value, str) and str(value) in ("nan", "<NA>")) or str(value) == ""
