"""Make the samples for classification from a folder that has a subfolder of pictures for each class.

The folder may instead be a *split*: it holds train/ beside test/ or val/, and each of these *parts* has the
classes' subfolders. `folder_samples` takes three steps:

1. Find the folders of the parts, if there are any.
2. Warn if the layout looks like one for masks or for anomalies.
3. Label each picture with the name of its class's subfolder.
"""

import re
from pathlib import Path
from typing import NamedTuple

from .._common.messages import listed, warn
from .files import files_in, find_pictures
from .labels import class_name
from .layouts import is_masks_folder, is_normal_name, is_pictures_folder, part_of_folder, subfolders
from .masks.names import is_named_as_a_mask
from .opening import looks_like_a_picture
from .samples import PART_FILLERS, TRAINING, Sample, part_named

_FOR_MASKS = "To learn masks, pass their folder as --masks (ImageSegmenter in Python)."
_FOR_ANOMALIES = (
    "To find defects after a fit on good pictures alone, pass --normal (AnomalyDetector in Python)."
)


class _PartName(NamedTuple):
    """A folder's name, divided into the part of a split that it stands for and the rest."""

    part: str | None
    other_words: tuple[str, ...]  # such as ("seg",) for seg_train


def folder_samples(folder: Path, fewest_classes: int = 2) -> list[Sample]:
    """A sample for each picture. Raises if the training part has fewer classes than `fewest_classes`.

    A new classifier needs two classes. One is enough for a model of tags, or one that is already fitted.
    """
    if folder.is_file():
        raise NotADirectoryError(
            f"{str(folder)!r} is a file. Pass a folder with a subfolder of pictures per class."
        )
    part_by_folder = _folders_of_split(folder)
    if fewest_classes > 1:  # The folder is for a new classifier, which may be the wrong kind of model.
        _warn_of_other_tasks(folder, is_split=bool(part_by_folder))
    if not part_by_folder:
        return _samples_by_subfolder(folder, TRAINING, fewest_classes)

    samples = []
    for part_folder, part in part_by_folder.items():
        samples += _samples_by_subfolder(part_folder, part, fewest_classes if part == TRAINING else 1)
    return samples


def _folders_of_split(folder: Path) -> dict[Path, str]:
    """The folders of a split with their parts, the training one first. Empty if the folder is no split.

    It is one if it holds a training folder with a subfolder per class, beside a test or validation folder
    whose name differs only in that word.
    """
    names = {child: _part_name(child.name) for child in subfolders(folder)}
    training = _training_folder(names)
    if training is None:
        return {}

    classes = _class_names_in(_unwrapped(training))
    used = {training: TRAINING}
    for child, part in _held_out_folders(training, names).items():
        shared_classes = classes & _class_names_in(_unwrapped(child))
        if shared_classes and _has_classes(_unwrapped(child)):
            used[child] = part

    unused = [str(child) for child in names if child not in used]
    if unused:
        warn(
            f"Passed over {listed(unused)}. Beside {training.name}/, only folders for testing and validation "
            "are read, and only if they have subfolders for its classes."
        )
    return {_unwrapped(child): part for child, part in used.items()}


def _part_name(name: str) -> _PartName:
    """Divide a name. Its other words do not include the `PART_FILLERS`, such as "set" and "images"."""
    # A capital starts a new word too, as in "TrainImages".
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[^\W\d_]+", name)]
    for place, word in enumerate(words):
        if part := part_named(word):
            others = words[:place] + words[place + 1 :]
            return _PartName(part, other_words=tuple(other for other in others if other not in PART_FILLERS))
    return _PartName(part=None, other_words=())


def _training_folder(names: dict[Path, _PartName]) -> Path | None:
    """The training folder that has classes, and a test or validation folder to go with it.

    Of several, the one with the fewest other words is taken, so train/ goes before train_extra/.
    """
    for folder in sorted(names, key=lambda folder: len(names[folder].other_words)):
        is_training = names[folder].part == TRAINING
        if is_training and _held_out_folders(folder, names) and _has_classes(_unwrapped(folder)):
            return folder
    return None


def _held_out_folders(training: Path, names: dict[Path, _PartName]) -> dict[Path, str]:
    """The test and validation folders that are otherwise named like the training one, with their parts."""
    return {
        folder: name.part
        for folder, name in names.items()
        if name.part and name.part != TRAINING and name.other_words == names[training].other_words
    }


def _unwrapped(folder: Path) -> Path:
    """The inner folder if an archive was unpacked as training_set/training_set, or else the folder itself."""
    inner = folder / folder.name
    return inner if subfolders(folder) == [inner] and _has_classes(inner) else folder


def _warn_of_other_tasks(folder: Path, is_split: bool) -> None:
    """Warn of a layout for anomalies or for masks, whose folders would otherwise pass for classes."""
    children = subfolders(folder)
    training_folders = [child for child in children if part_of_folder(child.name) == TRAINING]
    training_classes = [inner.name for child in training_folders for inner in subfolders(child)]
    if len(training_classes) == 1 and is_normal_name(training_classes[0]):
        if len(children) > 1 and not is_split:  # Otherwise the error for too few classes follows.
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


def _samples_by_subfolder(folder: Path, part: str, fewest_classes: int) -> list[Sample]:
    """The samples of one part. A picture's class is the outermost subfolder that it lies in."""
    pictures = find_pictures(folder)
    subfolder_of = {path: path.relative_to(folder).parts[0] for path in pictures if path.parent != folder}
    class_of_subfolder = {name: class_name(name) for name in sorted(set(subfolder_of.values()))}
    if len(class_of_subfolder) < fewest_classes:
        raise _too_few_classes_error(folder, pictures, list(class_of_subfolder), fewest_classes)

    loose = [str(path) for path in pictures if path.parent == folder]
    if loose:
        warn(f"Left out {len(loose)} pictures that lie in no class's subfolder: {listed(loose, 3)}.")
    return [Sample(path, target=class_of_subfolder[name], part=part) for path, name in subfolder_of.items()]


def _too_few_classes_error(
    folder: Path, pictures: list[Path], class_folders: list[str], fewest_classes: int
) -> ValueError:
    """The error, with the remedy that best suits what the folder holds."""
    found = "no subfolder has pictures"
    remedy = "Put each class's pictures into a subfolder that is named after it."
    if class_folders:
        only = class_folders[0]
        found = f"only the subfolder {only!r} has pictures"
        if _has_classes(folder / only):
            remedy = f"If the classes are inside that one, pass {str(folder / only)!r}."

    if fewest_classes > 1 and pictures:
        subfolder_names = {name for path in pictures for name in path.relative_to(folder).parts[:-1]}
        has_masks = any(map(is_masks_folder, subfolder_names)) or any(map(is_named_as_a_mask, pictures))
        remedy += f" {_FOR_MASKS if has_masks else _FOR_ANOMALIES}"
    return ValueError(f"The folder {str(folder)!r} needs a subfolder for each class, but {found}. {remedy}")


def _class_names_in(folder: Path) -> set[str]:
    return {class_name(child.name) for child in subfolders(folder)}


def _has_pictures(folder: Path) -> bool:
    return any(looks_like_a_picture(path.name) for path in files_in(folder))


def _has_classes(folder: Path) -> bool:
    """Whether some subfolder holds a picture."""
    return any(looks_like_a_picture(path.name) and path.parent != folder for path in files_in(folder))
