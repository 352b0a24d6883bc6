"""Turn class indices, class names and lists of tags into tensors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.messages import nearest
from .arrays import as_array, from_array

IGNORED_LABEL = -100


def as_labels(labels: Any, names: Sequence[str] | None, multilabel: bool = False) -> Tensor:
    """Return the labels as a tensor of any shape, with indices in the place of class names."""
    if isinstance(labels, Tensor):
        if labels.is_complex():
            raise TypeError("The labels are complex numbers. Pass integer class indices.")
        return labels.detach().to_dense()
    is_list = isinstance(labels, list | tuple)
    if is_list and all(isinstance(one, Tensor) for one in labels) and len({one.shape for one in labels}) == 1:
        return as_labels(torch.stack(list(labels)), names)
    if multilabel and is_list and labels and all(map(_is_list_of_names, labels)):
        rows = torch.arange(len(labels)).repeat_interleave(torch.tensor([len(one) for one in labels]))
        columns = _indices(np.array([name for one in labels for name in one], str), names)
        return torch.zeros(len(labels), len(names or ())).index_put_((rows, columns), torch.ones(()))
    labels = labels.toarray() if hasattr(labels, "toarray") else labels
    array = as_array(labels, "labels", "Pass one class index or class name per sample.")
    if array.dtype.kind in "SUT":
        return _indices(array, names)
    return from_array(array, "labels", "Pass class indices or names.")


def _is_list_of_names(value: Any) -> bool:
    return isinstance(value, list | tuple | set | frozenset) and all(isinstance(name, str) for name in value)


def _indices(labels: np.ndarray, names: Sequence[str] | None) -> Tensor:
    if names is None:
        raise TypeError(
            "The labels are strings, but the head has no class names. Build it with class_names=[...], for "
            "example numpy.unique(labels)."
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
