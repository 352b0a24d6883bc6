"""Write a file so that it appears whole or not at all."""

import hashlib
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]


def is_stream(path: PathLike) -> bool:
    """Whether the path is a pipe or a device such as /dev/null, which is written to and never replaced."""
    return Path(path).is_char_device() or Path(path).is_fifo()


def require_file_name(path: PathLike) -> Path:
    """The file that a path leads to, through any links. Raises unless a file can be there."""
    target = Path(os.path.realpath(path))
    if target.is_dir() or not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {os.fspath(path)!r}. Give a file name inside a folder that exists."
        )
    return target


@contextmanager
def replacing(path: PathLike, like: Path | None = None) -> Iterator[BinaryIO]:
    """Open a temporary file that replaces `path` if no error is raised.

    It keeps the permissions of the file that it replaces, or takes those of the file `like`.
    """
    if is_stream(path):
        with open(path, "wb") as file:
            yield file
        return
    target = require_file_name(path)
    unfinished = hidden_beside(target, f"{uuid.uuid4().hex}.tmp")
    like = like or target
    try:
        with unfinished.open("xb") as file:
            if like.exists():
                shutil.copymode(like, unfinished)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(unfinished, target)
    finally:
        unfinished.unlink(missing_ok=True)


def remove_unfinished(path: Path) -> None:
    """Remove what `replacing` left when its process was killed. Nothing else may be writing the file."""
    for unfinished in path.parent.glob(hidden_beside(path, "*.tmp").name):
        unfinished.unlink(missing_ok=True)


def hidden_beside(path: Path, ending: str) -> Path:
    """A hidden file that belongs to another. Its name is short, however long the other's is."""
    return path.with_name(f".{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:12]}.{ending}")
