"""Samples whose targets are masks, from folders or from lists."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from ..._common.messages import described, listed, warn
from ..files import find_pictures
from ..layouts import is_masks_folder, is_pictures_folder, part_of_folder
from ..opening import file_behind
from ..samples import TRAINING, Sample, as_groups, as_pictures
from .names import Files, files_under, is_named_as_a_mask, matched, matched_without_affixes
from .pixels import Mask

_FLAG = "--masks (masks= in Python)"


def mask_samples(images: Path, masks: Path | None) -> list[Sample]:
    """Pictures without a mask, and masks without a picture, are left out with a warning."""
    for folder in (images, masks or images):
        if not folder.is_dir():
            raise FileNotFoundError(
                f"There is no folder {str(folder)!r}. Pass a folder of pictures, and their masks' as {_FLAG}."
            )
    if masks is None or masks.samefile(images):
        pictures, candidates = _in_one_folder(images, by_file_name=masks is not None)
    else:
        pictures, candidates = _outside(images, masks), _outside(masks, images)
    if not pictures:
        raise ValueError(f"The folder {str(images)!r} has no pictures beside the masks. Check the path.")
    pairs = paired(pictures, candidates)
    if alone := [str(path) for path in pictures if path not in pairs]:
        warn(f"Left out {len(alone)} pictures that have no mask: {listed(alone, 5)}.")
    parts = {path: _part_among(pictures[path]) or _part_among(candidates[pairs[path]]) for path in pairs}
    is_split = TRAINING in parts.values() or None in parts.values()
    return [
        Sample(path, pairs[path], part=(parts[path] if is_split else None) or TRAINING)
        for path in pictures
        if path in pairs
    ]


def listed_mask_samples(images: Any, masks: Any, groups: Any) -> list[Sample]:
    """From a user's lists. A picture whose mask is None has no target. A folder's masks go by their names."""
    pictures = as_pictures(images)
    return list(map(Sample, pictures, as_masks(masks, pictures), as_groups(groups, len(pictures))))


def require_paths(pictures: Iterable[Any]) -> None:
    """Raise unless all the pictures are files, as they must be if their masks are in a folder."""
    if not all(isinstance(picture, Path) for picture in pictures):
        raise TypeError(
            "Masks in a folder are matched by name. Pass the pictures' paths, or a list of masks."
        )


def as_masks(masks: Any, pictures: list[Any]) -> list[Mask | None]:
    """A mask or None for each picture, from a list or a folder."""
    if isinstance(masks, str | os.PathLike) and os.path.isdir(masks):
        require_paths(pictures)
        files = {path: Path(os.path.abspath(path)).parts[-2:-1] for path in pictures}
        found = [path for path in find_pictures(Path(masks)) if path not in files]
        pairs = paired(files, files_under(Path(masks), found))
        return [pairs.get(picture) for picture in pictures]
    is_one = isinstance(masks, str | os.PathLike | Image.Image) or getattr(masks, "ndim", None) == 2
    if not is_one and not isinstance(masks, Iterable):
        raise TypeError(f"masks must be a list with a mask for each picture, got {described(masks)}.")
    entries = list(map(_as_mask, [masks] if is_one else masks))
    if len(entries) != len(pictures):
        raise ValueError(
            f"There are {len(pictures)} pictures but {len(entries)} masks. Pass one for each picture."
        )
    return entries


def paired(pictures: Files, masks: Files) -> dict[Path, Path]:
    """Each picture's mask. Warns of the masks that are left over, and raises if all are."""
    if not masks:
        raise ValueError(
            f"No masks were found. Give {_FLAG} a folder that holds them as pictures, such as PNG."
        )
    pairs = matched(pictures, masks)
    if not pairs and (pairs := matched_without_affixes(pictures, masks)):
        picture, mask = next(iter(pairs.items()))
        warn(
            f"The masks were matched by the part of their names that varies, as {mask.name!r} to "
            f"{picture.name!r}. If that is wrong, name each mask like its picture."
        )
    if not pairs:
        raise ValueError(
            f"No mask is named like a picture: the pictures are {listed(map(str, pictures), 2)}, and the "
            f"masks {listed(map(str, masks), 2)}. Name each mask like its picture, with or without '_mask', "
            f"in the same subfolders, and check {_FLAG}."
        )
    taken = set(pairs.values())
    if alone := [str(path) for path in masks if path not in taken]:
        warn(f"Left out {len(alone)} masks that have no picture, or are its second: {listed(alone, 5)}.")
    return pairs


def _outside(folder: Path, other: Path) -> Files:
    """The pictures in a folder, without those of another that may lie inside it."""
    files = files_under(folder, find_pictures(folder))
    if not other.resolve().is_relative_to(folder.resolve()):
        return files
    inner = other.resolve().relative_to(folder.resolve()).parts
    return {path: folders for path, folders in files.items() if folders[: len(inner)] != inner}


def _in_one_folder(folder: Path, by_file_name: bool) -> tuple[Files, Files]:
    """The pictures and the masks, told apart by their subfolders, or else by their names or their types."""
    files = files_under(folder, find_pictures(folder))
    masks = {path for path, folders in files.items() if any(map(is_masks_folder, folders))}
    if not masks and by_file_name:
        masks = set(filter(is_named_as_a_mask, files))
    if not masks and by_file_name:
        stems = {path.with_suffix("") for path in files if path.suffix.lower() != ".png"}
        masks = {path for path in files if path.suffix.lower() == ".png" and path.with_suffix("") in stems}
    if not masks:
        hint = " Beside their pictures, masks need names that end in '_mask'." if by_file_name else ""
        raise ValueError(
            f"The folder {str(folder)!r} has no subfolders images/ and masks/. Pass the folder of the masks "
            f"as {_FLAG}.{hint}"
        )
    pictures = {path: folders for path, folders in files.items() if path not in masks}
    named = {path: folders for path, folders in pictures.items() if any(map(is_pictures_folder, folders))}
    if named and (others := [str(path) for path in pictures if path not in named]):
        warn(f"Passed over {len(others)} pictures outside images/ and masks/: {listed(others, 3)}.")
    return named or pictures, {path: folders for path, folders in files.items() if path in masks}


def _part_among(folders: tuple[str, ...]) -> str | None:
    return next(filter(None, map(part_of_folder, folders)), None)


def _as_mask(mask: Any) -> Mask | None:
    if mask is None or isinstance(mask, np.ndarray):
        return mask
    if isinstance(mask, Image.Image):  # Once decoded, an image that was only opened would stay in memory.
        file = file_behind(mask)
        return file if isinstance(file, Path) else mask
    if isinstance(mask, str | os.PathLike):
        return Path(mask)
    if hasattr(mask, "is_cuda"):
        mask = mask.detach().cpu()
        return (mask.float() if mask.is_floating_point() else mask).numpy()
    raise TypeError(f"Each mask must be a path, a Pillow image, an array or a tensor; got {described(mask)}.")
