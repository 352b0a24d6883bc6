"""The usual names of the folders and files of masks and of good parts, by which a layout is recognized."""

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
_FILLERS = (
    "dir",
    "folder",
    "set",
    "data",
    "png",
    "jpg",
    "jpeg",
    "class",
    "binary",
    "semantic",
    "dataset",
    "split",
    "public",
    "private",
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


def words_in(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.casefold())


def is_masks_folder(name: str) -> bool:
    """Such as "masks", "ground_truth" or "train_labels", but not "with_mask"."""
    return _consists_of(name, MASK_WORDS, beside=PICTURE_WORDS) and words_in(name) != ["ground"]


def is_pictures_folder(name: str) -> bool:
    return _consists_of(name, PICTURE_WORDS, beside=())


def is_normal_name(name: str) -> bool:
    """Such as "good", "OK" or "defect-free", also as in "good_parts", but not "not_ok"."""
    words = words_in(name)
    if "".join(words) in _NORMAL_NAMES:
        return True
    if _DEFECT_WORDS.intersection(words):  # as in "no_cracks" and "crack-free"
        return words[0] in ("no", "non", "not", "without") or words[-1] == "free"
    return bool({"good", "ok", "normal"}.intersection(words)) and not _NEGATIONS.intersection(words)


def is_defect_name(name: str) -> bool:
    words = words_in(name)
    return not is_normal_name(name) and not _DEFECT_WORDS.isdisjoint([*words, "".join(words)])


def subfolders(folder: Path) -> list[Path]:
    children = sorted(folder.iterdir()) if folder.is_dir() else []
    return [child for child in children if child.is_dir() and not is_hidden(child.name)]


def part_of_folder(name: str) -> str | None:
    """The part of a split that a name such as "val" or "train_images" stands for. None for "test_rig"."""
    words = re.findall(r"[^\W\d_]+", name.casefold())
    others = {word for word in words if not part_named(word)}
    if others.difference(MASK_WORDS, PICTURE_WORDS, _FILLERS, _NORMAL_NAMES, _DEFECT_WORDS):
        return None
    return next(filter(None, map(part_named, words)), None)


def _consists_of(name: str, wanted: Iterable[str], beside: Iterable[str]) -> bool:
    words = {word for word in words_in(name) if not part_named(word) and not word.isdigit()}
    return not words.isdisjoint(wanted) and not words.difference(wanted, beside, _FILLERS)
