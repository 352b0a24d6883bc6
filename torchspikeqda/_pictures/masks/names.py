"""Match pictures to masks by the names of their files and folders."""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from pathlib import Path

from ..labels import class_name
from ..layouts import MASK_WORDS, PICTURE_WORDS, is_masks_folder, is_pictures_folder, part_of_folder, words_in
from ..opening import looks_like_a_picture

Files = Mapping[Path, tuple[str, ...]]  # each with the names of the subfolders that it lies in

_MASK = "|".join(sorted(MASK_WORDS, key=len, reverse=True))
_ANY = "|".join(sorted(MASK_WORDS + PICTURE_WORDS, key=len, reverse=True))
_MASK_SUFFIX = re.compile(rf"(?:[-_. ]+|(?<=\d))(?:ground[-_ ]truth|{_MASK})$")
_MASK_PREFIX = re.compile(rf"^(?:ground[-_ ]truth|{_MASK})(?:[-_. ]+|(?=\d))")
_ANY_WORD = re.compile(rf"(?<![^\W\d_])(?:{_ANY})(?![^\W\d_])")


def files_under(folder: Path, paths: list[Path]) -> Files:
    return {path: path.relative_to(folder).parts[:-1] for path in paths}


def is_named_as_a_mask(path: Path) -> bool:
    return _without_mask_word(path) != _stem(path)


def matched(pictures: Files, masks: Files) -> dict[Path, Path]:
    """Each picture's mask, if it has one. Closer matches are made first."""
    pairs: dict[Path, Path] = {}
    for of_picture, of_mask in ((_stem, _stem), (_stem, _without_mask_word), (_bare_stem, _bare_stem)):
        _match(pictures, masks, of_picture, of_mask, pairs)
    return pairs


def matched_without_affixes(pictures: Files, masks: Files) -> dict[Path, Path]:
    """For names that differ by a text that all masks or all pictures share, as 21_training and 21_manual."""
    pairs: dict[Path, Path] = {}
    if len(pictures) > 1 and len(masks) > 1:
        _match(pictures, masks, _stem, _without_common_affixes(masks, keep_prefix=True), pairs)
        _match(pictures, masks, _without_common_affixes(pictures), _without_common_affixes(masks), pairs)
    return pairs


def _match(
    pictures: Files,
    masks: Files,
    of_picture: Callable[[Path], str],
    of_mask: Callable[[Path], str],
    pairs: dict[Path, Path],
) -> None:
    """Add the pairs of equal names. Their folders must mirror each other, unless the name is unique."""
    taken = set(pairs.values())
    masks_by_name = defaultdict(list)
    for mask in sorted(masks, key=lambda path: path.suffix.lower() != ".png"):
        masks_by_name[of_mask(mask)].append(mask)
    pictures_by_name = defaultdict(list)
    for picture in pictures:
        pictures_by_name[of_picture(picture)].append(picture)

    for name, namesakes in pictures_by_name.items():
        by_place: dict[tuple[str, ...], Path] = {}
        for mask in masks_by_name[name]:
            if mask not in taken:
                by_place.setdefault(_place(masks[mask]), mask)
        for picture in namesakes:
            found = by_place.get(_place(pictures[picture]))
            if found is None and len(namesakes) == len(by_place) == 1:
                (only,) = by_place.values()
                found = only if _may_share_a_part(pictures[picture], masks[only]) else None
            if found is not None:
                pairs.setdefault(picture, found)


def _place(folders: tuple[str, ...]) -> tuple[str, ...]:
    """The subfolders without what tells pictures from masks: train/images and masks/train are one place."""
    names = []
    for folder in folders:
        is_role = is_masks_folder(folder) or is_pictures_folder(folder)
        names += [word for word in words_in(folder) if not is_role or part_of_folder(word) or word.isdigit()]
    return tuple(part_of_folder(name) or name if name.isalpha() else name for name in names)


def _may_share_a_part(first: tuple[str, ...], second: tuple[str, ...]) -> bool:
    return len(set(map(part_of_folder, first + second)) - {None}) < 2


def _stem(path: Path) -> str:
    """Some programs append to the whole name, as in a.jpg.png."""
    stem = Path(path.stem).stem if looks_like_a_picture(path.stem) else path.stem
    return class_name(stem).casefold().strip()


def _without_mask_word(path: Path) -> str:
    stem = _stem(path)
    shorter = _MASK_SUFFIX.sub("", stem)
    if shorter == stem:
        shorter = _MASK_PREFIX.sub("", stem)
    return Path(shorter).stem if looks_like_a_picture(shorter) else shorter


def _bare_stem(path: Path) -> str:
    """Without any word for a picture or a mask, nor leading zeros, so that img_01 matches mask_1."""
    words = words_in(_ANY_WORD.sub("_", _stem(path)))
    return "_".join(word.lstrip("0") or "0" for word in words)


def _without_common_affixes(files: Files, keep_prefix: bool = False) -> Callable[[Path], str]:
    stems = list(map(_stem, files))
    start = "" if keep_prefix else _common_start(stems).rstrip("0123456789")
    ending = _common_start([stem[::-1] for stem in stems])[::-1]
    from_separator = re.search(r"[-_. ].*", ending)
    ending = from_separator[0] if from_separator else ending.lstrip("0123456789")
    return lambda path: _stem(path).removeprefix(start).removesuffix(ending)


def _common_start(texts: list[str]) -> str:
    shared = itertools.takewhile(lambda letters: len(set(letters)) == 1, zip(*texts, strict=False))
    return "".join(letters[0] for letters in shared)
