"""Find the pictures in folders as people have them, and their labels in the folders' names."""

import os
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from .._common.messages import listed, warn
from .opening import SUFFIXES

_TRAINING_NAMES = ("train", "training")
_HELD_OUT_NAMES = ("test", "testing", "val", "valid", "validation")
_SYSTEM_NAMES = ("__MACOSX", "@eaDir", "Thumbs.db", "desktop.ini")


class LabeledFiles(NamedTuple):
    paths: list[Path]
    labels: list[str]
    groups: list[str | None] | None = None


class Parts(NamedTuple):
    """The folders of a data set. One that is not split is all `training`."""

    training: Path
    held_out: list[Path]  # the test folder first


def class_name(label: object) -> str:
    """A label as text. macOS stores accents as separate characters, which must not make another class."""
    return unicodedata.normalize("NFC", str(label))


def find_pictures(source: Path) -> list[Path]:
    """The file itself, or the sorted pictures at any depth of a folder. Warns of other files."""
    if not source.exists():
        raise FileNotFoundError(f"There is no file or folder {str(source)!r}. Check the path.")
    if not source.is_dir():
        return [source]
    pictures = []
    others = defaultdict(list)
    for path in _files_in(source):
        if _is_picture(path):
            pictures.append(path)
        else:
            others[path.suffix.lower()].append(path)
    if others:
        kinds = [f"{len(paths)} like {str(paths[0])!r}" for paths in others.values()]
        warn(f"Passed over files that are no pictures by their type: {', '.join(kinds[:10])}.")
    return pictures


def labeled_files(folder: Path, fewest_classes: int = 2) -> LabeledFiles:
    """The pictures of a folder that has a subfolder for each class."""
    if folder.is_file():
        raise NotADirectoryError(
            f"{str(folder)!r} is a file. Pass a folder with a subfolder of pictures per class."
        )
    pictures = find_pictures(folder)
    paths = [path for path in pictures if path.parent != folder]
    names = [path.relative_to(folder).parts[0] for path in paths]
    classes = sorted(set(names))
    if len(classes) < fewest_classes:
        found = f"only the subfolder {classes[0]!r} has pictures" if classes else "no subfolder has pictures"
        remedy = "Put each class's pictures into a subfolder that is named after it."
        if classes and _has_classes(folder / classes[0]):
            remedy = f"If the classes are inside that one, pass {str(folder / classes[0])!r}."
        raise ValueError(
            f"The folder {str(folder)!r} needs a subfolder for each class, but {found}. {remedy}"
        )
    if loose := [str(path) for path in pictures if path.parent == folder]:
        warn(f"Left out {len(loose)} pictures that lie in no class's subfolder: {listed(loose, 3)}.")
    return LabeledFiles(paths, list(map(class_name, names)))


def parts_of(folder: Path) -> Parts:
    """A folder is split if it holds train/, with a subfolder per class, beside test/ or val/."""
    children = [child for child in folder.iterdir() if child.is_dir()] if folder.is_dir() else []
    by_name = {child.name.lower(): child for child in children}
    training = next((by_name[name] for name in _TRAINING_NAMES if name in by_name), None)
    candidates = [by_name[name] for name in _HELD_OUT_NAMES if name in by_name]
    if training is None or not candidates or not _has_classes(training):
        return Parts(folder, [])
    held_out = list(filter(_has_classes, candidates))
    unused = [
        child for child in children if child not in (training, *held_out) and not _is_hidden(child.name)
    ]
    if unused:
        warn(
            f"Passed over {listed(sorted(map(str, unused)))}. Beside {training.name}/, only test/ and val/ "
            "are read, and only if they have a subfolder per class."
        )
    return Parts(training, held_out)


def _has_classes(folder: Path) -> bool:
    return any(_is_picture(path) and path.parent != folder for path in _files_in(folder))


def _files_in(folder: Path, outer: frozenset[str] = frozenset()) -> Iterator[Path]:
    """Links to folders are followed, unless they lead back to one of the `outer` folders."""
    place = os.path.realpath(folder)
    if place in outer:
        return
    for name in sorted(os.listdir(folder)):
        if _is_hidden(name):
            continue
        path = folder / name
        if path.is_dir():
            yield from _files_in(path, outer | {place})
        else:
            yield path


def _is_picture(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name in _SYSTEM_NAMES
