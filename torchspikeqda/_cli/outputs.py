"""Keep the command's output from replacing anything that a user would miss."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import count
from pathlib import Path

from .._common.writing import PathLike, is_stream, require_file_name
from .._pictures.files import files_in
from .._pictures.opening import looks_like_a_picture
from .._vision import samples_header

_LONGEST_STEM = 200  # in bytes. File names may have 255, which leaves room for a number and a suffix.


def require_output(output: Path, inputs: Iterable[PathLike]) -> None:
    """Raise before the work starts if its result could not be written, or would replace an input."""
    if is_stream(output):  # A pipe or a device is written to, and never replaced.
        return
    target = require_file_name(output)
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"Cannot write into {str(target.parent)!r}. Choose another output.")
    replaced = None
    if is_among(target, inputs):
        replaced = "an input"
    elif looks_like_a_picture(target.name) and target.exists():
        replaced = "a picture"
    # Beside a model lies a file of its training features, which `update` needs. Only that has a fit's id.
    elif samples_header.fit_id_in(target):
        replaced = "a model's samples"
    if replaced:
        raise ValueError(f"The output {str(output)!r} would replace {replaced}. Choose another name.")


def files_of(sources: Iterable[str | Path]) -> list[Path]:
    """List the files of some models or backbones, each of which is given as a file, a folder or a name."""
    files: list[Path] = []
    for source in sources:
        path = Path(str(source).removeprefix("local-dir:"))  # timm's prefix for a backbone in a folder
        if path.is_dir():
            files.extend(files_in(path))
        else:
            files.append(path)
    return files


def is_among(file: Path, others: Iterable[PathLike]) -> bool:
    """Whether the file exists and is one of the others, under whichever name."""
    if not file.exists():
        return False
    status = file.stat()
    for other in others:
        with suppress(OSError, ValueError):
            if os.path.samestat(status, os.stat(other)):
                return True
    return False


def numbered_names(path: Path) -> Iterator[Path]:
    """Yield names to try for a new file, without end: a.png, then a (2).png, a (3).png and so on."""
    yield path
    stem = path.stem
    while len(os.fsencode(stem)) > _LONGEST_STEM:
        stem = stem[:-1]
    for number in count(2):
        yield path.with_name(f"{stem} ({number}){path.suffix}")
