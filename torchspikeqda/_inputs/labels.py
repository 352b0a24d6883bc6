"""Turn class indices, class names and lists of tags into tensors.

`as_labels` is for one class per sample, and `as_tags` is for a multi-label head. In both, `names` are the
head's class names, if it has any. They only convert, and leave the checks of shape and range to `task.py`.
"""

from collections.abc import Iterable, Sequence, Set
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.labels import IGNORED_LABEL
from .._common.messages import listed, nearest, warn
from .arrays import STRING_KINDS, as_array, from_array, is_list_of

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
    if names and (columns := column_names(labels)):  # a DataFrame with a column for each class
        order = order_by_name(columns, names, "The labels' columns")
        return as_labels(np.asarray(labels)[:, order], names)

    if hasattr(labels, "toarray"):  # a sparse matrix of SciPy
        labels = labels.toarray()
    array = as_array(labels, "labels", "Pass one class index or class name per sample.")
    if array.dtype.kind in STRING_KINDS:
        return _indices_of_names(array, names)
    return from_array(array, "labels", "Pass class indices or names.")


def as_tags(labels: Any, names: Sequence[str] | None) -> Tensor:
    """Like `as_labels`, but a sample may also have a list of names, which becomes a row of 0 and 1."""
    dtype_kind = getattr(getattr(labels, "dtype", None), "kind", None)
    if dtype_kind in ("O", "U"):  # an array of objects or of strings, such as a pandas Series of lists
        labels = list(labels)
    has_list_per_sample = is_list_of(labels, list | tuple | Set | np.ndarray)
    if has_list_per_sample and all(_are_strings(tags) for tags in labels):
        return _multi_hot(labels, names)
    try:
        return as_labels(labels, names)
    except TypeError as error:
        raise TypeError(f"The labels do not form a matrix of numbers. {TAGS_REMEDY}") from error


def _multi_hot(tags_of_samples: Sequence[Iterable[str]], names: Sequence[str] | None) -> Tensor:
    """A matrix [samples, classes] that is 1 where a sample has a tag, and -100 in a skipped sample's row."""
    rows = torch.tensor([row for row, tags in enumerate(tags_of_samples) for _ in tags], dtype=torch.int64)
    all_tags = np.array([tag for tags in tags_of_samples for tag in tags], str)
    columns = _indices_of_names(all_tags, names)
    matrix = torch.zeros(len(tags_of_samples), len(names or ()))
    is_skipped = columns == IGNORED_LABEL
    matrix[rows[~is_skipped], columns[~is_skipped]] = 1
    matrix[rows[is_skipped]] = IGNORED_LABEL
    return matrix


def _indices_of_names(labels: np.ndarray, names: Sequence[str] | None) -> Tensor:
    """The class index of each string in an array. "-100" skips a sample, unless a class has that name."""
    if not names:
        raise TypeError(
            "The labels are strings, but the head has no class names. Build it with class_names=[...], a "
            "list of the names that occur."
        )
    if labels.dtype.kind == "S":  # bytes
        labels = labels.astype(str)
    index_of = {str(IGNORED_LABEL): IGNORED_LABEL} | {name: index for index, name in enumerate(names)}

    distinct, inverse = np.unique(labels, return_inverse=True)
    for name in distinct.tolist():
        if name not in index_of:
            raise ValueError(
                f"The label {name!r} is not among the class names; the nearest are {nearest(name, names)}. "
                "Correct it, or add it to class_names."
            )
    distinct_indices = torch.tensor([index_of[name] for name in distinct.tolist()], dtype=torch.int64)
    return distinct_indices[inverse.ravel()].view(labels.shape)


def column_names(labels: Any) -> list[str] | None:
    """The column names of a DataFrame that has a named column for each of several classes, or else None."""
    columns = list(getattr(labels, "columns", ()))
    return columns if len(columns) > 1 and _are_strings(columns) else None


def order_by_name(given: Sequence[str], names: Sequence[str], subject: str) -> list[int]:
    """For each of a head's class `names`, the position of that class among the `given` names.

    The given names may have a prefix, as the columns of `pd.get_dummies(frame)` do. Names that only one side
    has are paired in their order, with a warning. `subject` says in a message what the given names are.
    """
    mismatch = f"{subject} are {listed(given)}, but the head's class_names are {listed(names)}."
    if len(given) != len(names):
        raise ValueError(f"{mismatch} Make the names the same, in any order.")
    position_of = {name: position for position, name in enumerate(_without_prefixes(given, names))}

    missing_names = [name for name in names if name not in position_of]
    if missing_names:
        used_positions = {position_of[name] for name in names if name in position_of}
        free_positions = [position for position in range(len(given)) if position not in used_positions]
        position_of.update(zip(missing_names, free_positions, strict=True))
        unknown_names = [given[position] for position in free_positions]
        warn(
            f"{mismatch} So {listed(unknown_names)} were taken for {listed(missing_names)}, "
            "in that order. Make the names the same, or leave them out on one side to go by position."
        )
    return [position_of[name] for name in names]


def _without_prefixes(given: Sequence[str], names: Sequence[str]) -> Sequence[str]:
    """The class name that each given name ends in, if that gives every class once. Otherwise `given`."""
    class_names = set(names)
    stripped = []
    for text in given:
        endings_from_longest = (text[start:] for start in range(len(text)))
        stripped.append(next((ending for ending in endings_from_longest if ending in class_names), text))
    return stripped if set(stripped) == class_names else given


def _are_strings(values: Iterable[Any]) -> bool:
    return all(isinstance(value, str) for value in values)
