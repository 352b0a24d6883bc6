"""Tell good pictures from defects, and find the defects' masks, by the names of their folders."""

import os
from collections.abc import Collection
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
    subfolders,
)
from .masks.names import Files, files_under, is_named_as_a_mask, matched
from .samples import HELD_OUT_PARTS, TRAINING


class SortedPicture(NamedTuple):
    path: Path
    part: str
    kind: str | None  # None if no folder says whether it is good
    is_normal: bool
    mask: Path | None = None


def sorted_pictures(folder: Path, masks: Path | None, trusts_its_name: bool) -> list[SortedPicture]:
    """With `trusts_its_name`, a folder such as bad/ or test/scratch/ holds defects."""
    files, mask_files = _pictures_and_masks(folder, masks)
    if not files:
        raise ValueError(f"The folder {str(folder)!r} has no pictures. Check the path.")
    absolute = Path(os.path.abspath(folder))
    is_a_kind = trusts_its_name and _is_a_kind_of_defect(absolute)
    if is_a_kind:
        warn(
            f"All pictures in {str(folder)!r} are taken as defects. If they are good, name the folder 'good'."
        )
    kinds = {path: (absolute.name,) * is_a_kind + _kinds_among(folders) for path, folders in files.items()}
    parts = {
        path: next(filter(None, map(part_of_folder, folders)), TRAINING) for path, folders in files.items()
    }
    is_for_testing = trusts_its_name and part_of_folder(absolute.name) in HELD_OUT_PARTS
    pictures = []
    for part in dict.fromkeys(parts.values()):
        own = {path: kinds[path] for path in files if parts[path] == part}
        expects_defects = is_a_kind or part != TRAINING or (is_for_testing and any(own.values()))
        pictures += _of_part(own, part, expects_defects)
    defects = [picture.path for picture in pictures if not picture.is_normal]
    if defects and not mask_files:
        mask_files = _masks_beside(absolute, is_a_kind)
    pairs = masks_of({picture.path: kinds[picture.path] for picture in pictures}, defects, mask_files)
    return [picture._replace(mask=pairs.get(picture.path)) for picture in pictures]


def masks_of(pictures: Files, defects: Collection[Any], masks: Files) -> dict[Any, Path]:
    """Each picture's mask. Defects choose first, since good pictures often have the same names."""
    masks = {path: _kinds_among(folders) for path, folders in masks.items()}
    masks = {path: kinds for path, kinds in masks.items() if not any(map(is_normal_name, kinds))}
    pairs = matched({path: pictures[path] for path in defects}, masks)
    if masks and (alone := [str(path) for path in defects if path not in pairs]):
        warn(
            f"{len(alone)} pictures of defects have no mask: {listed(alone, 3)}. Name each mask like "
            "its picture."
        )
    others = set(pictures).difference(defects)
    pairs |= matched({path: pictures[path] for path in pictures if path in others}, _unused(masks, pairs))
    if unused := _unused(masks, pairs):
        warn(f"Left out {len(unused)} masks that have no picture: {listed(map(str, unused), 3)}.")
    return pairs


def _unused(masks: Files, pairs: dict[Path, Path]) -> Files:
    taken = set(pairs.values())
    return {path: folders for path, folders in masks.items() if path not in taken}


def _pictures_and_masks(folder: Path, masks: Path | None) -> tuple[Files, Files]:
    files = files_under(folder, find_pictures(folder))
    inner = {path: folders for path, folders in files.items() if _holds_masks(folders)}
    named = {
        path: folders for path, folders in files.items() if path not in inner and is_named_as_a_mask(path)
    }
    # A picture of a label is no mask, unless another picture has the rest of its name.
    rest = {path: folders for path, folders in files.items() if path not in inner and path not in named}
    inner |= {path: files[path] for path in matched(rest, named).values()}
    if masks is None:
        return {path: folders for path, folders in files.items() if path not in inner}, inner
    given = files_under(masks, find_pictures(masks))
    places = {os.path.abspath(path) for path in (*given, *inner)}
    return {path: folders for path, folders in files.items() if os.path.abspath(path) not in places}, given


def _holds_masks(folders: tuple[str, ...]) -> bool:
    """test/label/ holds pictures of a faulty label."""
    return any(is_masks_folder(name) and name.lower() != "label" for name in folders)


def _masks_beside(folder: Path, is_a_kind: bool) -> Files:
    """The masks of a test folder, or of one kind of defect in it, which lie beside the test folder."""
    test = folder.parent if is_a_kind else folder
    if part_of_folder(test.name) not in HELD_OUT_PARTS:
        return {}
    found: dict[Path, tuple[str, ...]] = {}
    for sibling in subfolders(test.parent):
        if is_masks_folder(sibling.name):
            found |= files_under(sibling, find_pictures(sibling))
    if is_a_kind:
        return {path: folders for path, folders in found.items() if folders[-1:] in ((), (folder.name,))}
    return found


def _is_a_kind_of_defect(folder: Path) -> bool:
    if subfolders(folder) or is_normal_name(folder.name):
        return False
    is_beside_good = any(is_normal_name(sibling.name) for sibling in subfolders(folder.parent))
    return is_defect_name(folder.name) or (is_beside_good and part_of_folder(folder.parent.name) is not None)


def _kinds_among(folders: tuple[str, ...]) -> tuple[str, ...]:
    """The folders that say more than the part of a split, or that they hold pictures or masks."""
    return tuple(
        class_name(name)
        for name in folders
        if is_normal_name(name)
        or is_defect_name(name)
        or not (part_of_folder(name) or is_pictures_folder(name) or _holds_masks((name,)))
    )


def _of_part(kinds: Files, part: str, expects_defects: bool) -> list[SortedPicture]:
    """Beside a folder of good pictures, or with `expects_defects`, any other folder holds defects."""
    names = {name for own in kinds.values() for name in own}
    others_are_defects = expects_defects or any(map(is_normal_name, names))
    pictures = []
    unsorted = []
    for path, own in kinds.items():
        telling = [name for name in own if is_normal_name(name) or is_defect_name(name)]
        telling = [name for name in telling if not name.isdigit()] or telling
        if telling and is_normal_name(telling[-1]):
            pictures.append(SortedPicture(path, part, kind=telling[-1], is_normal=True))
        elif telling or (own and others_are_defects):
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
    assumed = sorted({kinds[one.path][0] for one in pictures if one.kind is None and kinds[one.path]})
    if len(assumed) > 1:
        warn(
            f"The pictures in {listed(assumed)} are all taken as good. If only one of these folders holds "
            "good pictures, name it 'good'."
        )
    return pictures
