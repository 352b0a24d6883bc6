"""Recognize a data set's layout by the names of its folders.

A name may say that a folder holds masks, the pictures that go with them, one part of a split (such as "train"
or "test"), or the good or the defective pictures for anomaly detection. Names are compared word by word with
the lists below.
"""

import re
from collections.abc import Iterable
from pathlib import Path

from .files import is_hidden
from .samples import part_named

MASK_WORDS = (
    *("mask", "masks", "gt", "gts", "groundtruth", "groundtruths", "gtfine", "truth", "ground"),
    *("seg", "segs", "segmentation", "segmentations", "segmentationclass", "trimap", "trimaps"),
    *("label", "labels", "lbl", "labelids", "annotation", "annotations", "ann", "annot", "anno"),
)
PICTURE_WORDS = (
    *("image", "images", "img", "imgs", "jpegimages", "picture", "pictures", "pics", "photo", "photos"),
    *("frame", "frames", "input", "inputs", "raw", "rgb", "original", "originals", "leftimg8bit", "sat"),
)
# These words may stand beside the others without changing a name's meaning, as in "binary_masks".
_FILLERS = (
    *("dir", "folder", "set", "data", "png", "jpg", "jpeg", "class", "binary", "semantic", "dataset"),
    *("split", "public", "private"),
)
_NORMAL_NAMES = (
    *("good", "ok", "okay", "normal", "nominal", "pass", "passed", "healthy", "intact", "negative", "free"),
    *("defectfree", "nodefect", "nodefects", "nondefect", "nondefective", "notdefective", "flawless"),
    *("noanomaly", "nonanomalous", "undamaged", "false", "no", "0"),
)
_DEFECT_WORDS = {
    *("bad", "ng", "nok", "ko", "defect", "defects", "defective", "def", "damaged", "broken", "faulty"),
    *("anomaly", "anomalies", "anomalous", "abnormal", "fail", "failed", "reject", "rejects", "rejected"),
    *("crack", "cracks", "cracked", "scratch", "scratches", "scratched", "notok", "notgood"),
}
_NEGATIONS = {"not", "non", "no", "n", "un", "ab"}


def is_masks_folder(name: str) -> bool:
    """True for names such as "masks", "ground_truth" or "train_labels", but not "with_mask" or "ground"."""
    return _consists_of(name, required=MASK_WORDS, allowed=PICTURE_WORDS) and words_in(name) != ["ground"]


def is_pictures_folder(name: str) -> bool:
    """True for names such as "images" or "train_photos"."""
    return _consists_of(name, required=PICTURE_WORDS, allowed=())


def is_normal_name(name: str) -> bool:
    """True for names such as "good", "OK", "defect-free" or "good_parts", but not "not_ok"."""
    words = words_in(name)
    if "".join(words) in _NORMAL_NAMES:
        return True
    if _DEFECT_WORDS.intersection(words):  # The defect must be denied, as in "no_cracks" and "crack-free".
        return words[0] in ("no", "non", "not", "without") or words[-1] == "free"
    says_good = any(word in ("good", "ok", "normal") for word in words)
    is_negated = any(word in _NEGATIONS for word in words)
    return says_good and not is_negated


def is_defect_name(name: str) -> bool:
    """True for names such as "bad", "deep_scratch" or "not_ok", but not "no_cracks"."""
    words = words_in(name)
    names_a_defect = any(word in _DEFECT_WORDS for word in words) or "".join(words) in _DEFECT_WORDS
    return names_a_defect and not is_normal_name(name)


def part_of_folder(name: str) -> str | None:
    """The part of a split, "train", "test" or "validation", that a name such as "train_images" stands for.

    A name with an unknown word, such as "test_rig", stands for none.
    """
    words = re.findall(r"[^\W\d_]+", name.casefold())  # without digits, so that "test2" counts
    other_words = {word for word in words if not part_named(word)}
    # A part may be named together with other known words, as in "train_masks" and "test_good".
    unknown_words = other_words.difference(MASK_WORDS, PICTURE_WORDS, _FILLERS, _NORMAL_NAMES, _DEFECT_WORDS)
    if unknown_words:
        return None
    for word in words:
        if part := part_named(word):
            return part
    return None


def part_of_folders(names: Iterable[str]) -> str | None:
    """The first part of a split that one of these folders' names stands for."""
    for name in names:
        if part := part_of_folder(name):
            return part
    return None


def subfolders(folder: Path) -> list[Path]:
    """The folders directly inside this one, sorted and without hidden ones."""
    children = sorted(folder.iterdir()) if folder.is_dir() else []
    return [child for child in children if child.is_dir() and not is_hidden(child.name)]


def words_in(name: str) -> list[str]:
    """The runs of letters and digits in a name, in lower case."""
    return re.findall(r"[^\W_]+", name.casefold())


def _consists_of(name: str, required: Iterable[str], allowed: Iterable[str]) -> bool:
    """Whether a name has a `required` word, and otherwise only `allowed` ones, fillers, parts and numbers."""
    words = {word for word in words_in(name) if not part_named(word) and not word.isdigit()}
    has_required_word = not words.isdisjoint(required)
    unknown_words = words.difference(required, allowed, _FILLERS)
    return has_required_word and not unknown_words
