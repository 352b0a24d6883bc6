"""List the picture files in a folder at any depth, without hidden files and those that systems add."""

import os
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from .._common.messages import warn
from .opening import looks_like_a_picture

_SYSTEM_NAMES = ("__MACOSX", "@eaDir", "Thumbs.db", "desktop.ini")


def find_pictures(source: Path) -> list[Path]:
    """The file itself, or the sorted pictures at any depth of a folder. Warns of other files."""
    if not source.exists():
        raise FileNotFoundError(f"There is no file or folder {str(source)!r}. Check the path.")
    if not source.is_dir():
        return [source]
    pictures = []
    others_by_type = defaultdict(list)
    for path in files_in(source):
        if looks_like_a_picture(path.name):
            pictures.append(path)
        else:
            others_by_type[path.suffix.lower()].append(path)
    if others_by_type:
        kinds = [f"{len(paths)} like {str(paths[0])!r}" for paths in others_by_type.values()]
        warn(f"Passed over files that are no pictures by their type: {', '.join(kinds[:10])}.")
    return pictures


def files_in(folder: Path, outer: frozenset[str] = frozenset()) -> Iterator[Path]:
    """Every file that is not hidden, at any depth and in sorted order.

    Links to folders are followed, unless they lead back to a folder on the way here. `outer` holds the real
    paths of those folders.
    """
    real_path = os.path.realpath(folder)
    if real_path in outer:
        return
    for name in sorted(os.listdir(folder)):
        if is_hidden(name):
            continue
        path = folder / name
        if path.is_dir():
            yield from files_in(path, outer | {real_path})
        else:
            yield path


def is_hidden(name: str) -> bool:
    return name.startswith(".") or name in _SYSTEM_NAMES
