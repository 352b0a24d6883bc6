"""Turn class indices, class names and lists of tags into tensors."""

from collections.abc import Iterable, Sequence, Set
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.labels import IGNORED_LABEL
from .._common.messages import listed, nearest, warn
from .arrays import as_array, from_array, is_list_of

TAGS_REMEDY = (
    "Pass a row of 0 and 1, or a list of names, for each sample; sklearn's MultiLabelBinarizer makes rows "
    "from lists of indices. No entry may be missing: fill it with a probability, or skip its sample with a "
    "row of -100."
)


def as_labels(labels: Any, names: Sequence[str] | None) -> Tensor:
    """The labels as a tensor of any shape, with indices in the place of class names."""
    if isinstance(labels, Tensor):
        if labels.is_complex():
            raise TypeError("The labels are complex numbers. Pass integer class indices.")
        return labels.detach().to_dense()
    if is_list_of(labels, Tensor) and len({one.shape for one in labels}) == 1:
        return as_labels(torch.stack(labels), names)
    if names and (columns := column_names(labels)):
        return as_labels(np.asarray(labels)[:, order_by_name(columns, names, "The labels' columns")], names)
    if hasattr(labels, "toarray"):  # a sparse matrix of SciPy
        labels = labels.toarray()
    array = as_array(labels, "labels", "Pass one class index or class name per sample.")
    if array.dtype.kind in "SUT":
        return _indices(array, names)
    return from_array(array, "labels", "Pass class indices or names.")


def as_tags(labels: Any, names: Sequence[str] | None) -> Tensor:
    """`as_labels`, which also takes a list of names for each sample, and gives it a row of 0 and 1."""
    if getattr(getattr(labels, "dtype", None), "kind", None) in ("O", "U"):  # such as a Series of lists
        labels = list(labels)
    if not (is_list_of(labels, list | tuple | Set | np.ndarray) and all(map(_holds_names, labels))):
        try:
            return as_labels(labels, names)
        except TypeError as error:
            raise TypeError(f"The labels do not form a matrix of numbers. {TAGS_REMEDY}") from error
    rows = [row for row, tags in enumerate(labels) for _ in tags]
    columns = _indices(np.array([tag for tags in labels for tag in tags], str), names)
    matrix = torch.zeros(len(labels), len(names or ()))
    matrix[rows, columns] = 1
    return matrix


def column_names(labels: Any) -> list[str] | None:
    """Those of a DataFrame with a column for each of several classes."""
    columns = list(getattr(labels, "columns", ()))
    return columns if len(columns) > 1 and _holds_names(columns) else None


def order_by_name(given: Sequence[str], names: Sequence[str], subject: str) -> list[int]:
    """For each of a head's class names, the place of that class among the `given` names.

    The given names may have a prefix, as the columns of `pd.get_dummies(frame)` do. Names that only one side
    has are paired in their order, with a warning. `subject` says what the given names are.
    """
    mismatch = f"{subject} are {listed(given)}, but the head's class_names are {listed(names)}."
    if len(given) != len(names):
        raise ValueError(f"{mismatch} Make the names the same, in any order.")
    places = {name: place for place, name in enumerate(_without_prefixes(given, names))}
    unknown = [name for name in names if name not in places]
    if unknown:
        matched = {places[name] for name in names if name in places}
        unmatched = [place for place in range(len(given)) if place not in matched]
        places.update(zip(unknown, unmatched, strict=True))
        warn(
            f"{mismatch} So {listed(given[place] for place in unmatched)} were taken for {listed(unknown)}, "
            "in that order. Make the names the same, or leave them out on one side to go by position."
        )
    return [places[name] for name in names]


def _without_prefixes(given: Sequence[str], names: Sequence[str]) -> Sequence[str]:
    """The class name that each given name ends in, if that gives every class once. Otherwise `given`."""
    known = set(names)
    endings = []
    for text in given:
        longest_first = (text[start:] for start in range(len(text)))
        endings.append(next((ending for ending in longest_first if ending in known), text))
    return endings if set(endings) == known else given


def _holds_names(tags: Iterable[Any]) -> bool:
    return all(isinstance(tag, str) for tag in tags)


def _indices(labels: np.ndarray, names: Sequence[str] | None) -> Tensor:
    if not names:
        raise TypeError(
            "The labels are strings, but the head has no class names. Build it with class_names=[...], a "
            "list of the names that occur."
        )
    found, places = np.unique(labels.astype(str) if labels.dtype.kind == "S" else labels, return_inverse=True)
    known = {name: index for index, name in enumerate(names)} | {str(IGNORED_LABEL): IGNORED_LABEL}
    for name in found.tolist():
        if name not in known:
            raise ValueError(
                f"The label {name!r} is not among the class names; the nearest are {nearest(name, names)}. "
                "Correct it, or add it to class_names."
            )
    lookup = torch.tensor([known[name] for name in found.tolist()], dtype=torch.int64)
    return lookup[places.ravel()].view(labels.shape)
