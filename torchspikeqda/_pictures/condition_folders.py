"""Tell good pictures from defects, and find the defects' masks, by the names of their folders.

A usual layout is train/good/, test/good/, test/scratch/ and ground_truth/scratch/. Each folder's name gives a
*part* of the split, such as "test", or a *kind*, such as "good" or "scratch", or says that it holds masks.

1. Set the masks apart from the pictures.
2. Read each picture's part and kinds from the folders that it lies in.
3. Within each part, decide which pictures are good.
4. Pair the pictures with the masks by their names.

`Files` maps each file to the names of the subfolders that lead to it, or to the kinds among them. `matched`
maps pictures to masks of a like name, as 000.png to 000_mask.png. "Normal" is another word for good.
"""

import os
from collections import defaultdict
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any, NamedTuple

from .._common.messages import listed, warn
from .files import find_pictures
from .labels import class_name
from .layouts import (
    is_defect_name,
    is_masks_folder,
    is_normal_name,
    is_pictures_folder,
    part_of_folder,
    part_of_folders,
    subfolders,
)
from .masks.names import Files, files_under, is_named_as_a_mask, matched
from .samples import HELD_OUT_PARTS, TRAINING


class SortedPicture(NamedTuple):
    """A picture with what its folders say of it."""

    path: Path
    part: str  # TRAINING, or one of the HELD_OUT_PARTS, which are "test" and "validation"
    kind: str | None  # None if no folder says whether it is good. It is then assumed to be.
    is_normal: bool
    mask: Path | None = None


def sorted_pictures(folder: Path, masks: Path | None, trust_folder_name: bool) -> list[SortedPicture]:
    """All the pictures in a folder, each sorted into good or defective, and with its mask.

    Only the subfolders give a picture its part. So if `folder` is itself test/, its pictures get the default
    part, TRAINING. An evaluation still uses them, since it takes all the pictures if none is held out.

    Args:
        folder: Is searched at any depth.
        masks: The masks' folder. Without it, they are looked for inside the folder and beside it.
        trust_folder_name: Whether the folder's own name may say that it holds defects, as bad/ does.
    """
    files, mask_files = _pictures_and_masks(folder, masks)
    if not files:
        raise ValueError(f"The folder {str(folder)!r} has no pictures. Check the path.")

    # The user may have named a folder deep in the layout. If it is like test/scratch/, it `holds_one_defect`,
    # meaning one kind of defect. If it is like test/, it `is_for_testing`.
    absolute = Path(os.path.abspath(folder))
    holds_one_defect = trust_folder_name and _is_a_kind_of_defect(absolute)
    is_for_testing = trust_folder_name and part_of_folder(absolute.name) in HELD_OUT_PARTS
    kinds = {path: _kinds_among(folders) for path, folders in files.items()}
    if holds_one_defect:
        warn(
            f"All pictures in {str(folder)!r} are taken as defects. If they are good, name the folder 'good'."
        )
        kinds = {path: (absolute.name, *own) for path, own in kinds.items()}

    pictures = []
    for part, paths in _paths_by_part(files).items():
        kinds_in_part = {path: kinds[path] for path in paths}
        has_kinds = any(kinds_in_part.values())
        # In test data, a folder of any name, such as dent/, holds defects unless it is named as good. The
        # exception is a `folder` that is itself test/ and has no kinds. Expecting defects there would leave
        # out all its pictures, so they are assumed to be good.
        expects_defects = holds_one_defect or part != TRAINING or (is_for_testing and has_kinds)
        pictures += _sorted_in_part(kinds_in_part, part, expects_defects)

    defects = [picture.path for picture in pictures if not picture.is_normal]
    if defects and not mask_files:
        mask_files = _masks_beside(absolute, holds_one_defect)
    pairs = masks_of({picture.path: kinds[picture.path] for picture in pictures}, defects, mask_files)
    return [picture._replace(mask=pairs.get(picture.path)) for picture in pictures]


def masks_of(pictures: Files, defects: Collection[Any], masks: Files) -> dict[Any, Path]:
    """Each picture's mask, if it has one.

    `pictures` maps each picture to its kinds, and `masks` maps each mask to its subfolders. `defects` are the
    paths of the defective pictures.

    The defects are matched first, since good pictures often have the same names. The other pictures then get
    the remaining masks, because a mask may show a defect in a picture that was only assumed to be good.
    """
    kinds_of_masks = {path: _kinds_among(folders) for path, folders in masks.items()}
    # Masks in a folder such as ground_truth/good/ mark no defect, so they are not used at all.
    masks_of_good = {path for path, kinds in kinds_of_masks.items() if any(map(is_normal_name, kinds))}
    usable_masks = _without(kinds_of_masks, masks_of_good)

    pairs = matched({path: pictures[path] for path in defects}, usable_masks)
    without_mask = [str(path) for path in defects if path not in pairs]
    if usable_masks and without_mask:
        warn(
            f"{len(without_mask)} pictures of defects have no mask: {listed(without_mask, 3)}. Name each "
            "mask like its picture."
        )

    pairs |= matched(_without(pictures, defects), _without(usable_masks, pairs.values()))
    unused = _without(usable_masks, pairs.values())
    if unused:
        warn(f"Left out {len(unused)} masks that have no picture: {listed(map(str, unused), 3)}.")
    return pairs


def _without(files: Files, paths: Iterable[Path]) -> Files:
    """The files that are not among these paths."""
    excluded = set(paths)
    return {path: folders for path, folders in files.items() if path not in excluded}


def _pictures_and_masks(folder: Path, masks_folder: Path | None) -> tuple[Files, Files]:
    """The folder's pictures without any masks, and the masks: those of `masks_folder`, or else its own."""
    files = files_under(folder, find_pictures(folder))
    own_masks = _masks_among(files)
    if masks_folder is None:
        return _without(files, own_masks), own_masks

    # The masks' folder may lie inside the other one, under another spelling of its path.
    given_masks = files_under(masks_folder, find_pictures(masks_folder))
    absolute_masks = {os.path.abspath(path) for path in (*given_masks, *own_masks)}
    masks_in_folder = [path for path in files if os.path.abspath(path) in absolute_masks]
    return _without(files, masks_in_folder), given_masks


def _masks_among(files: Files) -> Files:
    """The files that lie in a folder of masks, and those that are named as another file's mask."""
    by_folder = {path: folders for path, folders in files.items() if _holds_masks(folders)}
    others = _without(files, by_folder)
    named_as_masks = {path: folders for path, folders in others.items() if is_named_as_a_mask(path)}
    # A name such as bottle_label.png makes a mask only if there is also a bottle.png.
    pairs = matched(_without(others, named_as_masks), named_as_masks)
    return by_folder | {path: files[path] for path in pairs.values()}


def _paths_by_part(files: Files) -> dict[str, list[Path]]:
    """The files of each part. A file's part is the first that its folders name, or else the training one."""
    paths_by_part = defaultdict(list)
    for path, folders in files.items():
        paths_by_part[part_of_folders(folders) or TRAINING].append(path)
    return paths_by_part


def _holds_masks(folders: tuple[str, ...]) -> bool:
    """Whether one of these folders is for masks.

    "label" would count as a word for masks. But a folder such as test/label/ is taken to hold pictures of
    products with a faulty label.
    """
    return any(is_masks_folder(name) and name.lower() != "label" for name in folders)


def _masks_beside(folder: Path, holds_one_defect: bool) -> Files:
    """Find the masks outside `folder`, in a folder such as ground_truth/ beside test/.

    `folder` is test/ itself, or with `holds_one_defect` a folder such as test/scratch/. In that case, the
    masks in the subfolders of other defects are left out.
    """
    test_folder = folder.parent if holds_one_defect else folder
    if part_of_folder(test_folder.name) not in HELD_OUT_PARTS:
        return {}
    masks: dict[Path, tuple[str, ...]] = {}
    for sibling in subfolders(test_folder.parent):
        if is_masks_folder(sibling.name):
            masks |= files_under(sibling, find_pictures(sibling))
    if not holds_one_defect:
        return masks
    of_other_defects = [path for path, folders in masks.items() if folders and folders[-1] != folder.name]
    return _without(masks, of_other_defects)


def _is_a_kind_of_defect(folder: Path) -> bool:
    """Whether a folder without subfolders is named for a defect, or lies beside good/ in a split's part."""
    if subfolders(folder) or is_normal_name(folder.name):
        return False
    is_beside_good = any(is_normal_name(sibling.name) for sibling in subfolders(folder.parent))
    is_in_a_part = part_of_folder(folder.parent.name) is not None
    return is_defect_name(folder.name) or (is_beside_good and is_in_a_part)


def _kinds_among(folders: tuple[str, ...]) -> tuple[str, ...]:
    """The folders' names, without those that only describe the layout, such as test/, images/ and masks/.

    A name such as test_good/ is kept, since it also says whether the pictures are good.
    """
    kinds = []
    for name in folders:
        is_layout = part_of_folder(name) or is_pictures_folder(name) or _holds_masks((name,))
        if _names_a_condition(name) or not is_layout:
            kinds.append(class_name(name))  # This normalizes the name's Unicode.
    return tuple(kinds)


def _names_a_condition(name: str) -> bool:
    """Whether a name is a usual one for good pictures or for defects."""
    return is_normal_name(name) or is_defect_name(name)


def _sorted_in_part(kinds: Files, part: str, expects_defects: bool) -> list[SortedPicture]:
    """Sort the pictures of one part, each of which comes with its kinds from the outermost to the innermost.

    A kind with a usual name for good pictures or for defects decides. Any other name, such as "dent", means a
    defect if the part also has a folder of good pictures, or with `expects_defects`. A picture without any
    kind is then left out. Otherwise all the undecided pictures are assumed to be good.
    """
    all_kinds = {kind for own in kinds.values() for kind in own}
    others_are_defects = expects_defects or any(map(is_normal_name, all_kinds))

    pictures = []
    unsorted = []
    for path, own in kinds.items():
        condition = _deciding_name(own)
        if condition and is_normal_name(condition):
            pictures.append(SortedPicture(path, part, kind=condition, is_normal=True))
        elif condition or (own and others_are_defects):
            pictures.append(SortedPicture(path, part, kind=own[-1], is_normal=False))
        elif others_are_defects:
            unsorted.append(str(path))
        else:
            pictures.append(SortedPicture(path, part, kind=None, is_normal=True))

    if unsorted:
        warn(
            f"Left out {len(unsorted)} pictures whose folder does not say whether they are good: "
            f"{listed(unsorted, 3)}. Move them into good/, or into a folder for their defect."
        )
    _warn_of_folders_taken_as_good([kinds[picture.path] for picture in pictures if picture.kind is None])
    return pictures


def _deciding_name(kinds: tuple[str, ...]) -> str | None:
    """The innermost of a picture's kinds that says whether it is good, or None if none does.

    The name "0" means good, as the label 0 does. But it may also just number a folder, as in scratch/0/, so
    it decides only if no word does.
    """
    conditions = [name for name in kinds if _names_a_condition(name)]
    words = [name for name in conditions if not name.isdigit()]
    if words:
        return words[-1]
    return conditions[-1] if conditions else None


def _warn_of_folders_taken_as_good(kinds_of_pictures: list[tuple[str, ...]]) -> None:
    """Warn if pictures that were only assumed to be good come from several folders."""
    folders = sorted({kinds[0] for kinds in kinds_of_pictures if kinds})
    if len(folders) > 1:
        warn(
            f"The pictures in {listed(folders)} are all taken as good. If only one of these folders holds "
            "good pictures, name it 'good'."
        )
