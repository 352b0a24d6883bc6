"""Make the samples for segmentation: each picture with its mask as the target.

`mask_samples` reads folders. It tells the pictures from the masks, pairs them by name (see `names.py`), and
takes each pair's part of the split, such as "train" or "test", from its subfolders. `listed_mask_samples`
takes a user's lists instead. No mask is decoded here.

`Files` maps each file to the names of the subfolders that lead to it. `matched` maps pictures to masks of a
like name, as cat.jpg to cat.png or cat_mask.png.
"""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from ..._common.messages import described, listed, warn
from ..files import find_pictures
from ..layouts import is_masks_folder, is_pictures_folder, part_of_folders
from ..opening import file_behind
from ..samples import TRAINING, Sample, as_groups, as_pictures, is_tensor, zipped_samples
from .names import Files, files_under, is_named_as_a_mask, matched, matched_without_affixes
from .pixels import Mask

_MASKS_FLAG = "--masks (masks= in Python)"


def mask_samples(images: Path, masks: Path | None) -> list[Sample]:
    """The samples in a folder of pictures and a folder of masks. Without `masks`, `images` holds both.

    Pictures without a mask, and masks without a picture, are left out with a warning.
    """
    picture_files, mask_files = _pictures_and_masks(images, masks)
    pairs = _paired(picture_files, mask_files)
    without_mask = [str(path) for path in picture_files if path not in pairs]
    if without_mask:
        warn(f"Left out {len(without_mask)} pictures that have no mask: {listed(without_mask, 5)}.")

    parts = _parts_of(pairs, picture_files, mask_files)
    return [Sample(path, target=pairs[path], part=parts[path]) for path in picture_files if path in pairs]


def listed_mask_samples(images: Any, masks: Any, groups: Any) -> list[Sample]:
    """The samples in a user's lists. `masks` may also be a folder. A mask that is None gives no target.

    `groups` is None, or has an id for each picture. Pictures with the same id are held out together.
    """
    pictures = as_pictures(images)
    targets = as_masks(masks, pictures)
    return zipped_samples(pictures, targets, as_groups(groups, len(pictures)))


def as_masks(masks: Any, pictures: list[Any]) -> list[Mask | None]:
    """A mask or None for each picture, from a folder, a list, or a single mask."""
    if isinstance(masks, str | os.PathLike) and os.path.isdir(masks):
        return _masks_in_folder(Path(masks), pictures)

    is_single_mask = isinstance(masks, str | os.PathLike | Image.Image) or getattr(masks, "ndim", None) == 2
    if is_single_mask:
        masks = [masks]
    if not isinstance(masks, Iterable):
        raise TypeError(f"masks must be a list with a mask for each picture, got {described(masks)}.")
    entries = [_as_mask(mask) for mask in masks]
    if len(entries) != len(pictures):
        raise ValueError(
            f"There are {len(pictures)} pictures but {len(entries)} masks. Pass one for each picture."
        )
    return entries


def require_paths(pictures: Iterable[Any]) -> None:
    """Raise unless all the pictures are files, as they must be if their masks are in a folder."""
    if not all(isinstance(picture, Path) for picture in pictures):
        raise TypeError(
            "Masks in a folder are matched by name. Pass the pictures' paths, or a list of masks."
        )


def _pictures_and_masks(images: Path, masks: Path | None) -> tuple[Files, Files]:
    """List the pictures and the masks, whether their folders are apart, nested or the same."""
    for folder in (images, masks or images):
        if not folder.is_dir():
            raise FileNotFoundError(
                f"There is no folder {str(folder)!r}. Pass a folder of pictures, and their masks' as "
                f"{_MASKS_FLAG}."
            )
    if masks is None or masks.samefile(images):
        # File names tell the two apart only if the user gave this one folder for the masks too.
        # Otherwise the folder must have a subfolder for masks, such as masks/.
        picture_files, mask_files = _pictures_and_masks_in_one(images, by_file_name=masks is not None)
    else:
        picture_files = _files_in(images, excluded=masks)
        mask_files = _files_in(masks, excluded=images)
    if not picture_files:
        raise ValueError(f"The folder {str(images)!r} has no pictures beside the masks. Check the path.")
    return picture_files, mask_files


def _files_in(folder: Path, excluded: Path) -> Files:
    """The picture files in a folder, without those of the `excluded` folder, which may lie inside it."""
    files = files_under(folder, find_pictures(folder))
    if not excluded.resolve().is_relative_to(folder.resolve()):
        return files
    to_excluded = excluded.resolve().relative_to(folder.resolve()).parts
    return {path: folders for path, folders in files.items() if folders[: len(to_excluded)] != to_excluded}


def _pictures_and_masks_in_one(folder: Path, by_file_name: bool) -> tuple[Files, Files]:
    """Tell pictures from masks by their subfolders, or else, with `by_file_name`, by their files' names."""
    files = files_under(folder, find_pictures(folder))
    masks: Files = {path: folders for path, folders in files.items() if any(map(is_masks_folder, folders))}
    if not masks and by_file_name:
        masks = _masks_by_file_name(files)
    if not masks:
        hint = " Beside their pictures, masks need names that end in '_mask'." if by_file_name else ""
        raise ValueError(
            f"The folder {str(folder)!r} has no subfolders images/ and masks/. Pass the folder of the masks "
            f"as {_MASKS_FLAG}.{hint}"
        )

    # If some subfolders are named for pictures, as images/ is, only these count.
    others = {path: folders for path, folders in files.items() if path not in masks}
    pictures = {path: folders for path, folders in others.items() if any(map(is_pictures_folder, folders))}
    if not pictures:
        return others, masks
    outside = [str(path) for path in others if path not in pictures]
    if outside:
        warn(f"Passed over {len(outside)} pictures outside images/ and masks/: {listed(outside, 3)}.")
    return pictures, masks


def _masks_by_file_name(files: Files) -> Files:
    """The files named like cat_mask.png. If there are none, those named like cat.png beside a cat.jpg."""
    named_as_masks = {path: folders for path, folders in files.items() if is_named_as_a_mask(path)}
    if named_as_masks:
        return named_as_masks
    pngs = {path: folders for path, folders in files.items() if path.suffix.lower() == ".png"}
    other_stems = {path.with_suffix("") for path in files if path not in pngs}
    return {path: folders for path, folders in pngs.items() if path.with_suffix("") in other_stems}


def _paired(pictures: Files, masks: Files) -> dict[Path, Path]:
    """Each picture's mask. Warns of the masks that are left over, and raises if all are."""
    if not masks:
        raise ValueError(
            f"No masks were found. Give {_MASKS_FLAG} a folder that holds them as pictures, such as PNG."
        )
    pairs = matched(pictures, masks)
    if not pairs:
        # The last resort ignores text that all the names share, so that 21_training matches 21_manual.
        pairs = matched_without_affixes(pictures, masks)
        if not pairs:
            raise ValueError(
                f"No mask is named like a picture: the pictures are {listed(map(str, pictures), 2)}, and the "
                f"masks {listed(map(str, masks), 2)}. Name each mask like its picture, with or without "
                f"'_mask', in the same subfolders, and check {_MASKS_FLAG}."
            )
        picture, mask = next(iter(pairs.items()))
        warn(
            f"The masks were matched by the part of their names that varies, as {mask.name!r} to "
            f"{picture.name!r}. If that is wrong, name each mask like its picture."
        )

    taken = set(pairs.values())
    unused = [str(path) for path in masks if path not in taken]
    if unused:
        warn(f"Left out {len(unused)} masks that have no picture, or are its second: {listed(unused, 5)}.")
    return pairs


def _parts_of(pairs: dict[Path, Path], pictures: Files, masks: Files) -> dict[Path, str]:
    """Each paired picture's part of the split.

    That is the first part that the picture's subfolders name, or else the first that its mask's do, or else
    the training part. If that leaves no picture for training, all of them are put into the training part.
    """
    parts = {}
    for picture, mask in pairs.items():
        parts[picture] = part_of_folders(pictures[picture] + masks[mask]) or TRAINING
    if TRAINING not in parts.values():
        return dict.fromkeys(parts, TRAINING)
    return parts


def _masks_in_folder(folder: Path, pictures: list[Any]) -> list[Mask | None]:
    """Find the listed pictures' masks by name.

    Matching also compares subfolders, but listed pictures have no common root to count those from. So each is
    given the name of the folder that it lies in as its only subfolder.
    """
    require_paths(pictures)
    picture_files = {path: Path(os.path.abspath(path)).parts[-2:-1] for path in pictures}
    mask_paths = [path for path in find_pictures(folder) if path not in picture_files]
    pairs = _paired(picture_files, files_under(folder, mask_paths))
    return [pairs.get(picture) for picture in pictures]


def _as_mask(mask: Any) -> Mask | None:
    if mask is None or isinstance(mask, np.ndarray):
        return mask
    if isinstance(mask, Image.Image):
        # Prefer the image's file. Pillow opens lazily, so decoding the user's own image would leave its
        # pixels in memory for as long as the user holds it.
        file = file_behind(mask)  # a path only if the image came from that file, and is unchanged
        return file if isinstance(file, Path) else mask
    if isinstance(mask, str | os.PathLike):
        return Path(mask)
    if is_tensor(mask):
        mask = mask.detach().cpu()
        return (mask.float() if mask.is_floating_point() else mask).numpy()  # NumPy has no bfloat16.
    raise TypeError(f"Each mask must be a path, a Pillow image, an array or a tensor; got {described(mask)}.")
