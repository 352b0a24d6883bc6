"""The usual headers of a table's columns, by which a column is taken although no option names it.

The sets hold headers in the form that `squeezed` gives them. `docs/input.md` lists them for users.
"""

import re

PATHS = {"path", "file", "filename", "filepath", "image", "imagepath", "imagename", "img", "picture", "photo"}
LABELS = {"label", "labels", "class", "classname", "category", "target", "species", "diagnosis", "breed"}
TAGS = {"tags", "labels", "findinglabels", "findings", "keywords", "classes", "categories", "attributes"}
GROUPS = {"group", "groups", "patient", "subject", "person", "session", "video", "slide", "specimen"}
SPLITS = {"split", "set", "subset", "partition", "usage"}
# Headers of columns of 0 and 1 that give the split. Each has the part that 1 means, and the one that 0 means.
SPLIT_MARKS = {
    "istest": ("test", "train"),
    "isval": ("validation", "train"),
    "isvalid": ("validation", "train"),
    "istrain": ("train", "test"),
    "istraining": ("train", "test"),
}
LABEL_STUDIOS_LABELS = "choice"  # the header of the labels in an export of the tool Label Studio
_WRITTEN_BY_THE_COMMAND = re.compile(r"predicted|probability.*|novelty|label\d+")
_ID_ENDINGS = ("id", "ids", "uid", "no", "nr", "num", "number", "code", "name", "key", "index")


def squeezed(header: str) -> str:
    """The header in lower case, without spaces and signs: "File Name" and "file_name" are both "filename"."""
    return re.sub(r"[\W_]+", "", header.lower())


def holds_a_word(header: str, words: set[str]) -> bool:
    """Whether one of a header's words is among these, as "label" is in "true label"."""
    return bool(words.intersection(re.split(r"[\W_]+", header.lower())))


def is_id_of_a_group(header: str) -> bool:
    """True for a header such as "patient_id", but not "patient_sex"."""
    return any(squeezed(header) == word + ending for word in GROUPS for ending in _ID_ENDINGS)


def is_written_by_the_command(header: str) -> bool:
    """Whether this package's command writes such a column. Users correct its tables and pass them back."""
    return bool(_WRITTEN_BY_THE_COMMAND.fullmatch(squeezed(header)))


def is_usual_header(header: str) -> bool:
    return squeezed(header) in {"id", *PATHS, *LABELS, *TAGS, *GROUPS, *SPLITS}
