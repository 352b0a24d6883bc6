"""Match pictures to masks by the names of their files and folders.

A picture and a mask match if their file names give the same *key*. `matched` tries these keys in turn:

1. The name without its file type: cat.jpg matches cat.png.
2. The same, without a word such as "mask" in the mask's name: cat.jpg matches cat_mask.png.
3. The name without any word for pictures or masks, and without leading zeros: img_01 matches mask_1.

`matched_without_affixes` is the caller's last resort if none of these gives a match.

Their subfolders must agree too. A data set may be split into *parts*, such as "train" and "test", and
`part_of_folder` gives the part that a folder's name stands for, or None. `words_in` splits a name into its
runs of letters and digits, in lower case.
"""

import re
import string
from collections import defaultdict
from collections.abc import Callable, Mapping
from pathlib import Path

from ..labels import class_name
from ..layouts import MASK_WORDS, PICTURE_WORDS, is_masks_folder, is_pictures_folder, part_of_folder, words_in
from ..opening import looks_like_a_picture

# Each file with the subfolders that lead to it, such as ("train", "images").
Files = Mapping[Path, tuple[str, ...]]

# The words for masks, such as "mask" and "gt", as alternatives for the patterns below.
_MASK_WORD = "|".join(sorted(MASK_WORDS, key=len, reverse=True))
_MASK_OR_PICTURE_WORD = "|".join(sorted(MASK_WORDS + PICTURE_WORDS, key=len, reverse=True))
# A word for masks at the end or the start of a name, set off by a separator or a digit: cat_mask, gt01.
_MASK_SUFFIX = re.compile(rf"(?:[-_. ]+|(?<=\d))(?:ground[-_ ]truth|{_MASK_WORD})$")
_MASK_PREFIX = re.compile(rf"^(?:ground[-_ ]truth|{_MASK_WORD})(?:[-_. ]+|(?=\d))")
# A word for masks or pictures anywhere in a name, with no letter on either side.
_ROLE_WORD = re.compile(rf"(?<![^\W\d_])(?:{_MASK_OR_PICTURE_WORD})(?![^\W\d_])")


def matched(pictures: Files, masks: Files) -> dict[Path, Path]:
    """Each picture's mask, if it has one. Closer matches are made first."""
    pairs: dict[Path, Path] = {}
    _add_pairs(pairs, pictures, masks, picture_key=_stem, mask_key=_stem)
    _add_pairs(pairs, pictures, masks, picture_key=_stem, mask_key=_stem_without_mask_word)
    _add_pairs(pairs, pictures, masks, picture_key=_bare_stem, mask_key=_bare_stem)
    return pairs


def matched_without_affixes(pictures: Files, masks: Files) -> dict[Path, Path]:
    """Match names that differ by a text that all masks or all pictures share: 21_training and 21_manual."""
    pairs: dict[Path, Path] = {}
    if len(pictures) > 1 and len(masks) > 1:  # It takes two names to see which text they share.
        # First strip only the masks' shared ending, as their shared beginning may be the pictures' too.
        mask_key = _key_without_affixes(masks, keep_prefix=True)
        _add_pairs(pairs, pictures, masks, picture_key=_stem, mask_key=mask_key)

        # Then strip both ends of all the names.
        picture_key = _key_without_affixes(pictures)
        mask_key = _key_without_affixes(masks)
        _add_pairs(pairs, pictures, masks, picture_key=picture_key, mask_key=mask_key)
    return pairs


def files_under(folder: Path, paths: list[Path]) -> Files:
    """Each path with the subfolders that lead to it from `folder`."""
    return {path: path.relative_to(folder).parts[:-1] for path in paths}


def is_named_as_a_mask(path: Path) -> bool:
    """Whether a file's name starts or ends with a word such as "mask" or "gt"."""
    return _stem_without_mask_word(path) != _stem(path)


def _add_pairs(
    pairs: dict[Path, Path],
    pictures: Files,
    masks: Files,
    picture_key: Callable[[Path], str],
    mask_key: Callable[[Path], str],
) -> None:
    """Add to `pairs` the unpaired pictures and masks whose keys are equal.

    A picture takes the mask with its key whose subfolders give the same `_location`. If there is none, it may
    take one from another location, provided that the choice is clear: no other picture has the key, only one
    location has a mask with it, and the two are not in different parts of a split. Among the masks of one key
    and location, a PNG file is preferred.
    """
    taken = set(pairs.values())
    masks_by_key = defaultdict(list)
    for mask in sorted(masks, key=lambda path: path.suffix.lower() != ".png"):
        masks_by_key[mask_key(mask)].append(mask)
    pictures_by_key = defaultdict(list)
    for picture in pictures:
        pictures_by_key[picture_key(picture)].append(picture)

    for key, pictures_with_key in pictures_by_key.items():
        mask_by_location: dict[tuple[str, ...], Path] = {}
        for mask in masks_by_key[key]:
            if mask not in taken:
                mask_by_location.setdefault(_location(masks[mask]), mask)
        is_key_unique = len(pictures_with_key) == 1 and len(mask_by_location) == 1

        for picture in pictures_with_key:
            location = _location(pictures[picture])
            if location in mask_by_location:
                pairs.setdefault(picture, mask_by_location[location])
            elif is_key_unique:
                (only_mask,) = mask_by_location.values()
                if not _are_in_different_parts(pictures[picture], masks[only_mask]):
                    pairs.setdefault(picture, only_mask)


def _location(folders: tuple[str, ...]) -> tuple[str, ...]:
    """The words of the subfolders' names, in a form that is equal for a picture and its mask.

    Of a folder that is named for pictures or masks, only numbers and words for a part are kept. Each part
    gets one spelling. So train/images and masks/training both become ("train",).
    """
    location = []
    for folder in folders:
        words = words_in(folder)
        if is_masks_folder(folder) or is_pictures_folder(folder):
            words = [word for word in words if part_of_folder(word) or word.isdigit()]
        for word in words:
            part = part_of_folder(word) if word.isalpha() else None
            location.append(part or word)
    return tuple(location)


def _are_in_different_parts(first_folders: tuple[str, ...], second_folders: tuple[str, ...]) -> bool:
    """Whether these subfolders name more than one part of a split, such as train and test."""
    parts = {part_of_folder(name) for name in first_folders + second_folders} - {None}
    return len(parts) > 1


def _stem(path: Path) -> str:
    """The file's name in lower case, without its type. Some programs add a second type, as in a.jpg.png."""
    stem = _without_picture_type(path.stem)
    return class_name(stem).casefold().strip()  # `class_name` normalizes the Unicode.


def _stem_without_mask_word(path: Path) -> str:
    """The stem without a word such as "mask" at its end, or else at its start."""
    stem = _stem(path)
    shorter = _MASK_SUFFIX.sub("", stem)
    if shorter == stem:
        shorter = _MASK_PREFIX.sub("", stem)
    return _without_picture_type(shorter)


def _without_picture_type(name: str) -> str:
    return Path(name).stem if looks_like_a_picture(name) else name


def _bare_stem(path: Path) -> str:
    """The stem without any word for a picture or a mask, and without leading zeros."""
    words = words_in(_ROLE_WORD.sub("_", _stem(path)))
    return "_".join(word.lstrip("0") or "0" for word in words)


def _key_without_affixes(files: Files, keep_prefix: bool = False) -> Callable[[Path], str]:
    """A function that gives a file's stem without the prefix and the suffix that all these files share.

    Shared digits next to the varying text stay, since they are part of the files' numbers: img101 and img102
    become 101 and 102. If the shared ending holds a separator, only the text from there on is removed:
    1x_manual and 2x_manual become 1x and 2x. With `keep_prefix`, only the suffix is removed.
    """
    stems = [_stem(path) for path in files]
    prefix = "" if keep_prefix else _common_start(stems).rstrip(string.digits)

    reversed_stems = [stem[::-1] for stem in stems]
    common_end = _common_start(reversed_stems)[::-1]
    from_separator = re.search(r"[-_. ].*", common_end)
    suffix = from_separator[0] if from_separator else common_end.lstrip(string.digits)
    return lambda path: _stem(path).removeprefix(prefix).removesuffix(suffix)


def _common_start(texts: list[str]) -> str:
    start = ""
    for letters in zip(*texts, strict=False):
        if len(set(letters)) > 1:
            break
        start += letters[0]
    return start
