"""Find the file that a table's cell names, although the table may spell its path loosely.

Tables come from other systems and tools. So a cell may have backslashes, accents in another Unicode form or
no file type, or may be a link in an export of the labeling tool Label Studio.
"""

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Container, Iterator
from functools import cached_property
from pathlib import Path
from urllib.parse import unquote

from ..files import files_in
from ..opening import SUFFIXES, looks_like_a_picture

_LONGEST_PATH = 4096  # characters. A longer cell is not looked for.
# Label Studio's link to an uploaded file, such as /data/upload/3/9f86d081-cat.jpg. It stores the file under
# its original name, with eight random hexadecimal characters and a hyphen in front.
_UPLOAD = re.compile(r"(?:.*/)?data/(?:media/)?upload/(?:\d+/)?(?P<stored>(?:[0-9a-f]{8}-)?(?P<original>.+))")
# Its link to a file that it serves from a local folder, such as /data/local-files/?d=pets/cat.jpg.
_LOCAL_FILE = re.compile(r"(?:.*/)?data/local-files/?\?d=(?P<path>.+)")


class Locator:
    """Looks for the files of cells under several root folders in turn, and remembers what it found.

    `known` has the absolute paths of the pictures that a model was fitted on earlier. Such a file counts as
    found even if it has since been deleted.
    """

    def __init__(self, roots: list[Path], known: Container[str] = ()) -> None:
        self._roots = roots
        self._known = known
        self._file_by_cell: dict[str, Path | None] = {}

    def file_of(self, cell: str) -> Path | None:
        """The file that a cell names, or None if there is none."""
        if not cell or len(cell) > _LONGEST_PATH:
            return None
        if cell not in self._file_by_cell:
            existing = (path for path in self._candidates(cell) if self._is_there(path))
            self._file_by_cell[cell] = next(existing, None)
        return self._file_by_cell[cell]

    def expected_file(self, cell: str) -> Path:
        """The cell's file, or else the path where it should have been, for a message to name."""
        return self.file_of(cell) or self._roots[0] / cell.replace("\\", "/")

    def names_a_picture(self, cell: str) -> bool:
        """Whether a cell ends as a picture's name does, or names a file that is there."""
        return looks_like_a_picture(cell) or self.file_of(cell) is not None

    def _is_there(self, path: Path) -> bool:
        return os.path.isfile(path) or os.path.abspath(path) in self._known

    def _candidates(self, cell: str) -> Iterator[Path]:
        """The paths that a cell may mean, with the most literal first."""
        with_slashes = cell.replace("\\", "/")
        composed = unicodedata.normalize("NFC", with_slashes)
        decomposed = unicodedata.normalize("NFD", with_slashes)
        spellings = dict.fromkeys([cell, with_slashes, composed, decomposed])  # in order, without repeats
        # A cell that does not end in a picture's file type, such as ".jpg", is tried with each of them.
        suffixes = [""] if looks_like_a_picture(cell) else [*SUFFIXES, *map(str.upper, SUFFIXES), ""]
        for root in self._roots:
            for spelling in spellings:
                for suffix in suffixes:
                    yield root / (spelling + suffix)
        yield from self._label_studio_candidates(link=unquote(with_slashes))

    def _label_studio_candidates(self, link: str) -> Iterator[Path]:
        """The paths that a link may mean. An upload is found by its name, if only one file has that."""
        if local := _LOCAL_FILE.fullmatch(link):
            # The path starts in a folder that is not known here, so ever shorter ends of it are tried.
            parts = local["path"].split("/")
            for start in range(len(parts)):
                for root in self._roots:
                    yield root.joinpath(*parts[start:])
        elif upload := _UPLOAD.fullmatch(link):
            for name in (upload["stored"], upload["original"]):
                matches = self._files_by_uploaded_name.get(_uploaded_name(name), [])
                if len(matches) == 1:
                    yield matches[0]

    @cached_property
    def _files_by_uploaded_name(self) -> dict[str, list[Path]]:
        """The files under the first root, by the names that an upload would give them."""
        files = defaultdict(list)
        for path in files_in(self._roots[0]):
            files[_uploaded_name(path.name)].append(path)
        return files


def _uploaded_name(name: str) -> str:
    """A file's name after an upload, which turns spaces into underscores and drops most other signs."""
    return re.sub(r"[^-\w.]", "", unicodedata.normalize("NFC", name).replace(" ", "_"))
