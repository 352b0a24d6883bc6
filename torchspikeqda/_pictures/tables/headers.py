"""The headers by which a column is taken without being asked for. `docs/input.md` lists them."""

import re

PATHS = {"path", "file", "filename", "filepath", "image", "imagepath", "imagename", "img", "picture", "photo"}
LABELS = {"label", "labels", "class", "classname", "category", "target", "species", "diagnosis", "breed"}
TAGS = {"tags", "labels", "findinglabels", "findings", "keywords", "classes", "categories", "attributes"}
GROUPS = {"group", "groups", "patient", "subject", "person", "session", "video", "slide", "specimen"}
SPLITS = {"split", "set", "subset", "partition", "usage"}
# Columns of 0 and 1 that mark the rows of one part, with the parts of their ones and their zeros.
SPLIT_MARKS = {
    "istest": ("test", "train"),
    "isval": ("validation", "train"),
    "isvalid": ("validation", "train"),
    "istrain": ("train", "test"),
    "istraining": ("train", "test"),
}
LABEL_STUDIOS_LABELS = "choice"
_OWN = re.compile(r"predicted|probability.*|novelty|label\d+")  # in the tables that the command writes
_ID_ENDINGS = ("id", "ids", "uid", "no", "nr", "num", "number", "code", "name", "key", "index")


def squeezed(header: str) -> str:
    """In lower case, and without spaces and signs: "File Name" and "file_name" are both "filename"."""
    return re.sub(r"[\W_]+", "", header.lower())


def holds_a_word(header: str, words: set[str]) -> bool:
    return bool(words.intersection(re.split(r"[\W_]+", header.lower())))


def is_id_of_a_group(header: str) -> bool:
    """Such as "patient_id", but not "patient_sex"."""
    return any(squeezed(header) == word + ending for word in GROUPS for ending in _ID_ENDINGS)


def is_written_by_the_command(header: str) -> bool:
    return bool(_OWN.fullmatch(squeezed(header)))


def is_usual_header(header: str) -> bool:
    return squeezed(header) in {"id", *PATHS, *LABELS, *TAGS, *GROUPS, *SPLITS}
