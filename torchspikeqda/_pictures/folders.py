"""Samples from a folder with a subfolder per class, or from a split of such folders."""

import re
from pathlib import Path
from typing import NamedTuple

from .._common.messages import listed, warn
from .files import files_in, find_pictures
from .labels import class_name
from .layouts import is_masks_folder, is_normal_name, is_pictures_folder, part_of_folder, subfolders
from .masks.names import is_named_as_a_mask
from .opening import looks_like_a_picture
from .samples import FILLERS, TRAINING, Sample, part_named

_FOR_MASKS = "To learn masks, pass their folder as --masks (ImageSegmenter in Python)."
_FOR_ANOMALIES = (
    "To find defects after a fit on good pictures alone, pass --normal (AnomalyDetector in Python)."
)


class _PartName(NamedTuple):
    part: str | None
    rest: tuple[str, ...]  # the name's other words, such as ("seg",) for seg_train


def folder_samples(folder: Path, fewest_classes: int = 2) -> list[Sample]:
    """`fewest_classes` applies to the training part."""
    if folder.is_file():
        raise NotADirectoryError(
            f"{str(folder)!r} is a file. Pass a folder with a subfolder of pictures per class."
        )
    parts = _parts_of(folder)
    if fewest_classes > 1:
        _warn_of_other_tasks(folder, is_split=bool(parts))
    if not parts:
        return _by_subfolder(folder, TRAINING, fewest_classes)
    return [
        sample
        for child, part in parts.items()
        for sample in _by_subfolder(child, part, fewest_classes if part == TRAINING else 1)
    ]


def _by_subfolder(folder: Path, part: str, fewest_classes: int) -> list[Sample]:
    pictures = find_pictures(folder)
    paths = [path for path in pictures if path.parent != folder]
    names = [path.relative_to(folder).parts[0] for path in paths]
    classes = {name: class_name(name) for name in sorted(set(names))}
    if len(classes) < fewest_classes:
        only = next(iter(classes), None)
        found = f"only the subfolder {only!r} has pictures" if only else "no subfolder has pictures"
        remedy = "Put each class's pictures into a subfolder that is named after it."
        if only and _has_classes(folder / only):
            remedy = f"If the classes are inside that one, pass {str(folder / only)!r}."
        if fewest_classes > 1 and pictures:
            has_masks = any(
                is_masks_folder(name) for path in paths for name in path.relative_to(folder).parts[:-1]
            )
            remedy += (
                f" {_FOR_MASKS if has_masks or any(map(is_named_as_a_mask, pictures)) else _FOR_ANOMALIES}"
            )
        raise ValueError(
            f"The folder {str(folder)!r} needs a subfolder for each class, but {found}. {remedy}"
        )
    if loose := [str(path) for path in pictures if path.parent == folder]:
        warn(f"Left out {len(loose)} pictures that lie in no class's subfolder: {listed(loose, 3)}.")
    return [Sample(path, classes[name], part=part) for path, name in zip(paths, names, strict=True)]


def _warn_of_other_tasks(folder: Path, is_split: bool) -> None:
    """The folders of masks, and of a split whose training part is all good, would pass for classes."""
    children = subfolders(folder)
    training = [child for child in children if part_of_folder(child.name) == TRAINING]
    kinds = [kind.name for child in training for kind in subfolders(child)]
    if len(kinds) == 1 and is_normal_name(kinds[0]):
        if len(children) > 1 and not is_split:  # Otherwise an error follows.
            warn(f"{str(folder)!r} has only good pictures for training. {_FOR_ANOMALIES}")
        return
    for parent in [folder, *children]:
        siblings = subfolders(parent)
        masks = [child for child in siblings if is_masks_folder(child.name) and _has_pictures(child)]
        if masks and any(is_pictures_folder(child.name) for child in siblings):
            warn(
                f"{str(masks[0])!r} seems to hold masks, but they are taken as pictures to classify. "
                f"{_FOR_MASKS}"
            )
            return


def _parts_of(folder: Path) -> dict[Path, str]:
    """The folders of a split with their parts, the training one first. Empty if the folder is no split.

    It is one if it holds a training folder with a subfolder per class, beside a test or validation folder
    whose name differs only in that word.
    """
    names = {child: _part_name(child.name) for child in subfolders(folder)}
    for training, name in sorted(names.items(), key=lambda item: len(item[1].rest)):
        held_out = {
            child: other.part
            for child, other in names.items()
            if other.part and other.part != TRAINING and other.rest == name.rest
        }
        if name.part == TRAINING and held_out and _has_classes(_unwrapped(training)):
            break
    else:
        return {}
    classes = {class_name(child.name) for child in subfolders(_unwrapped(training))}
    used = {training: TRAINING}
    for child, part in held_out.items():
        own = {class_name(one.name) for one in subfolders(_unwrapped(child))}
        if own & classes and _has_classes(_unwrapped(child)):
            used[child] = part
    if unused := [str(child) for child in names if child not in used]:
        warn(
            f"Passed over {listed(unused)}. Beside {training.name}/, only folders for testing and validation "
            "are read, and only if they have subfolders for its classes."
        )
    return {_unwrapped(child): part for child, part in used.items()}


def _part_name(name: str) -> _PartName:
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[^\W\d_]+", name)]
    for place, word in enumerate(words):
        if part := part_named(word):
            others = words[:place] + words[place + 1 :]
            return _PartName(part, tuple(other for other in others if other not in FILLERS))
    return _PartName(None, ())


def _unwrapped(folder: Path) -> Path:
    """Archives often unpack to a folder inside one of the same name, as in training_set/training_set."""
    inner = folder / folder.name
    return inner if subfolders(folder) == [inner] and _has_classes(inner) else folder


def _has_pictures(folder: Path) -> bool:
    return any(looks_like_a_picture(path.name) for path in files_in(folder))


def _has_classes(folder: Path) -> bool:
    return any(looks_like_a_picture(path.name) and path.parent != folder for path in files_in(folder))
