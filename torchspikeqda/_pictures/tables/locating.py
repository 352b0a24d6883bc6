"""Find the file that a table's cell names."""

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

_LONGEST_PATH = 4096
# Label Studio keeps uploads in a folder of its own, behind eight random digits, and links to local files.
_UPLOAD = re.compile(r"(?:.*/)?data/(?:media/)?upload/(?:\d+/)?((?:[0-9a-f]{8}-)?(.+))")
_LOCAL_FILE = re.compile(r"(?:.*/)?data/local-files/?\?d=(.+)")


class Locator:
    """Looks under several folders in turn. A file counts as there if its absolute path is `known`."""

    def __init__(self, roots: list[Path], known: Container[str] = ()) -> None:
        self._roots = roots
        self._known = known
        self._found: dict[str, Path | None] = {}

    def file_of(self, cell: str) -> Path | None:
        """The cell may have backslashes, accents in another Unicode form, or no suffix."""
        if not cell or len(cell) > _LONGEST_PATH:
            return None
        if cell not in self._found:
            self._found[cell] = next(filter(self._is_there, self._candidates(cell)), None)
        return self._found[cell]

    def expected_file(self, cell: str) -> Path:
        return self.file_of(cell) or self._roots[0] / cell.replace("\\", "/")

    def names_a_picture(self, cell: str) -> bool:
        return looks_like_a_picture(cell) or self.file_of(cell) is not None

    def _is_there(self, path: Path) -> bool:
        return os.path.isfile(path) or os.path.abspath(path) in self._known

    def _candidates(self, cell: str) -> Iterator[Path]:
        with_slashes = cell.replace("\\", "/")
        spellings = [
            cell,
            with_slashes,
            *(unicodedata.normalize(form, with_slashes) for form in ("NFC", "NFD")),
        ]
        suffixes = [""] if looks_like_a_picture(cell) else [*SUFFIXES, *map(str.upper, SUFFIXES), ""]
        for root in self._roots:
            for spelling in dict.fromkeys(spellings):
                for suffix in suffixes:
                    yield root / (spelling + suffix)
        if local := _LOCAL_FILE.fullmatch(unquote(with_slashes)):
            parts = local[1].split("/")
            for start in range(len(parts)):
                yield from (root.joinpath(*parts[start:]) for root in self._roots)
        elif upload := _UPLOAD.fullmatch(unquote(with_slashes)):
            for name in upload.groups():
                if len(matches := self._by_uploaded_name.get(_uploaded_name(name), [])) == 1:
                    yield matches[0]

    @cached_property
    def _by_uploaded_name(self) -> dict[str, list[Path]]:
        found = defaultdict(list)
        for path in files_in(self._roots[0]):
            found[_uploaded_name(path.name)].append(path)
        return found


def _uploaded_name(name: str) -> str:
    """An upload's name has underscores for its spaces, and has lost most other signs."""
    return re.sub(r"[^-\w.]", "", unicodedata.normalize("NFC", name).replace(" ", "_"))
