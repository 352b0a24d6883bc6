"""Copy pictures into a subfolder for each predicted class, where a person can correct them."""

import os
import shutil
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from .._pictures.files import files_in
from .._pictures.folder_names import folder_names
from .._pictures.surveying import digest_of
from .._tasks.task import Result
from .outputs import numbered_names


class SortedFolder:
    """Nothing is moved or overwritten. A picture that an earlier run sorted stays where it now lies."""

    def __init__(self, folder: Path, classes: Sequence[str], min_probability: float) -> None:
        if folder.is_file():
            raise NotADirectoryError(f"Cannot sort into the file {str(folder)!r}. Name a folder.")
        folder.mkdir(parents=True, exist_ok=True)
        self._folder = folder
        self._subfolders = list(folder_names(classes).values())
        self._min_probability = min_probability
        self._counts: Counter[str] = Counter()
        self._free_names: dict[Path, Iterator[Path]] = {}
        self._earlier: dict[int, list[Path]] = defaultdict(list)  # by size, so that few must be read
        self._earlier_digests: dict[int, dict[bytes, set[Path]]] = {}
        for path in filter(os.path.isfile, files_in(folder)):
            self._earlier[path.stat().st_size].append(path)

    def add(self, result: Result) -> None:
        picture = result.path
        if picture is None or not (picture.is_file() and os.access(picture, os.R_OK)):
            return
        folder = self._folder
        probabilities = result.outputs.get("probabilities")
        if probabilities is not None and probabilities.max() >= self._min_probability:
            folder = self._folder / self._subfolders[probabilities.argmax()]
        earlier = self._earlier_folders_of(picture)
        if folder in earlier or earlier - {self._folder}:
            self._counts["earlier"] += 1
            return
        folder.mkdir(exist_ok=True)
        self._copy(picture, folder / picture.name)
        self._counts["top" if folder == self._folder else "sorted"] += 1

    def summary(self) -> str:
        text = f"Copied {self._counts['sorted']} pictures into the subfolders of {self._folder}."
        if self._counts["top"]:
            text += f" {self._counts['top']} doubtful or unreadable ones are at its top, for you to sort."
        if self._counts["earlier"]:
            text += f" {self._counts['earlier']} were there already."
        return text

    def _earlier_folders_of(self, picture: Path) -> set[Path]:
        size = picture.stat().st_size
        if size not in self._earlier:
            return set()
        if size not in self._earlier_digests:
            self._earlier_digests[size] = defaultdict(set)
            for path in self._earlier[size]:
                with suppress(OSError):
                    self._earlier_digests[size][digest_of(path)].add(path.parent)
        return self._earlier_digests[size].get(digest_of(picture), set())

    def _copy(self, picture: Path, wanted: Path) -> None:
        for target in self._free_names.setdefault(wanted, numbered_names(wanted)):
            if target.parent == self._folder and target.name in self._subfolders:
                continue
            try:
                target.touch(exist_ok=False)
            except FileExistsError:
                continue
            try:
                shutil.copyfile(picture, target)
            except BaseException:
                target.unlink()
                raise
            with suppress(OSError):  # Some file systems refuse to set the dates.
                shutil.copystat(picture, target)
            return
