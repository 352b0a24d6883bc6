"""`predict --sort-into`: copy each picture into a subfolder for its predicted class.

A person can then move the wrong ones in a file manager, and give the folder to `update`. A picture that
cannot be decoded, or whose prediction is too unsure, goes to the *top* of the folder, outside all subfolders.

Nothing is moved or overwritten. A picture that an earlier run put into a subfolder is recognized by its
contents and not copied again, so that the person's corrections stay.
"""

import os
import shutil
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from .._pictures.files import files_in
from .._pictures.folder_names import folder_names
from .._pictures.surveying import digest_of
from .._tasks.task import Result
from .outputs import numbered_names


class SortedFolder:
    """Takes each picture's result through `add`, and reports what it did in `summary`."""

    def __init__(self, folder: Path, classes: Sequence[str], min_probability: float) -> None:
        if folder.is_file():
            raise NotADirectoryError(f"Cannot sort into the file {str(folder)!r}. Name a folder.")
        folder.mkdir(parents=True, exist_ok=True)
        self._top = folder
        self._subfolder_names = list(folder_names(classes).values())  # in the order of the classes
        self._min_probability = min_probability
        self._earlier_files = _EarlierFiles(folder)
        # For each wanted name, its numbered variants that were not tried yet. Many pictures may share a name.
        self._untried_names: dict[Path, Iterator[Path]] = {}

        self._copied_into_subfolders = 0
        self._copied_to_top = 0
        self._already_there = 0

    def add(self, result: Result) -> None:
        picture = result.path
        if picture is None or not (picture.is_file() and os.access(picture, os.R_OK)):
            return
        destination = self._destination_of(result)
        earlier_folders = self._earlier_files.folders_that_hold(picture)
        # A picture that is only at the top is copied again if this run can put it into a subfolder.
        was_sorted = any(folder != self._top for folder in earlier_folders)
        if was_sorted or destination in earlier_folders:
            self._already_there += 1
            return

        destination.mkdir(exist_ok=True)
        target = self._create_empty_file(destination / picture.name)
        _copy_over(picture, target)
        if destination == self._top:
            self._copied_to_top += 1
        else:
            self._copied_into_subfolders += 1

    def summary(self) -> str:
        text = f"Copied {self._copied_into_subfolders} pictures into the subfolders of {self._top}."
        if self._copied_to_top:
            text += f" {self._copied_to_top} doubtful or unreadable ones are at its top, for you to sort."
        if self._already_there:
            text += f" {self._already_there} were there already."
        return text

    def _destination_of(self, result: Result) -> Path:
        probabilities = result.outputs.get("probabilities")  # None for an unreadable picture
        if probabilities is not None and probabilities.max() >= self._min_probability:
            return self._top / self._subfolder_names[probabilities.argmax()]
        return self._top

    def _create_empty_file(self, wanted: Path) -> Path:
        """Claim the wanted name, or else the first free numbered one, such as "a (2).png"."""
        names = self._untried_names.setdefault(wanted, numbered_names(wanted))
        while True:
            target = next(names)
            # A file at the top must not take the name of a subfolder that may be created later.
            is_name_of_subfolder = target.parent == self._top and target.name in self._subfolder_names
            if is_name_of_subfolder:
                continue
            with suppress(FileExistsError):
                target.touch(exist_ok=False)
                return target


def _copy_over(picture: Path, target: Path) -> None:
    """Copy a picture with its dates over an empty file, which is removed if the copy fails."""
    try:
        shutil.copyfile(picture, target)
    except BaseException:
        target.unlink()
        raise
    with suppress(OSError):  # Some file systems refuse to set the dates.
        shutil.copystat(picture, target)


class _EarlierFiles:
    """The files that were in a folder or its subfolders before this run, to be looked up by their contents.

    They are indexed by size, so that a file is read only once a picture of the same size comes up.
    """

    def __init__(self, folder: Path) -> None:
        self._paths_by_size: dict[int, list[Path]] = defaultdict(list)
        for path in files_in(folder):
            if os.path.isfile(path):
                self._paths_by_size[path.stat().st_size].append(path)
        self._indexes_by_size: dict[int, dict[bytes, set[Path]]] = {}  # results of `_folders_by_digest`

    def folders_that_hold(self, picture: Path) -> set[Path]:
        """Find the folders that held a file with the same bytes as this picture."""
        size = picture.stat().st_size
        if size not in self._paths_by_size:
            return set()
        if size not in self._indexes_by_size:
            self._indexes_by_size[size] = _folders_by_digest(self._paths_by_size[size])
        return self._indexes_by_size[size].get(digest_of(picture), set())


def _folders_by_digest(paths: Sequence[Path]) -> dict[bytes, set[Path]]:
    folders = defaultdict(set)
    for path in paths:
        with suppress(OSError):
            folders[digest_of(path)].add(path.parent)
    return folders
