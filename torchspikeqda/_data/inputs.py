"""Turn what users pass into clean tensors, or say what is wrong with it."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._math.indexing import row_blocks

IGNORED_LABEL = -100
# Sums of squares of rows shorter than this stay finite in float32.
_LONGEST_ROW = 1e15


def as_embeddings(embeddings: Any, features: int) -> Tensor:
    """Return a tensor of shape [..., features], without reading its values."""
    if not isinstance(embeddings, Tensor):
        holds_tensors = isinstance(embeddings, list) and any(isinstance(e, Tensor) for e in embeddings)
        if isinstance(embeddings, Mapping | tuple) or holds_tensors or embeddings is None:
            keys = f" with keys {list(embeddings)}" if isinstance(embeddings, Mapping) else ""
            raise TypeError(
                f"Expected one tensor of embeddings, got a {type(embeddings).__name__}{keys}. If the "
                "backbone returns a dict or tuple, wrap it in a module whose forward picks the embedding, "
                "such as output['pooler_output'] or output[0]. Join separate rows with torch.stack."
            )
        embeddings = _from_array(embeddings, "embeddings", "Pass a rectangular array of real numbers.")
    if embeddings.is_complex() or embeddings.layout != torch.strided:
        raise TypeError("The embeddings are complex or sparse. Pass a dense tensor of real numbers.")
    shape = embeddings.shape
    channels_first = len(shape) > 2 and shape[1] == features
    if channels_first and all(size == 1 for size in shape[2:]):
        return embeddings.flatten(1)
    if len(shape) > 0 and shape[-1] == features:
        return embeddings
    if channels_first:
        raise ValueError(
            f"The embeddings of shape {list(shape)} are an unpooled feature map. Pool them to "
            f"[rows, {features}] first, for example with x.flatten(2).mean(2) or nn.AdaptiveAvgPool2d(1)."
        )
    raise ValueError(
        f"The embeddings have the wrong width: expected shape [rows, {features}], got {list(shape)}. "
        "Pool or flatten them to one vector a row, and set in_features to that vector's length."
    )


def labelled_rows(
    embeddings: Any, labels: Any, features: int, classes: int, dtype: torch.dtype
) -> tuple[Tensor, Tensor, Tensor]:
    """Check one batch, synchronising with the host once.

    Returns the rows [N, p], the labels [N] as int64, and the indices of the rows that are not ignored.
    """
    rows = as_embeddings(embeddings, features).detach()
    given = _one_label_a_row(labels, rows.shape).to(rows.device)
    rows, whole = rows.reshape(-1, features), given.long()
    ignored = whole == IGNORED_LABEL
    fractional = given != whole if given.is_floating_point() else torch.zeros_like(ignored)
    outside = ((whole < 0) | (whole >= classes)) & ~ignored
    unusable = _unusable(rows, dtype) & ~ignored
    counts = torch.stack([fractional, outside, unusable, ignored]).sum(1).tolist()
    if counts[0]:
        raise ValueError(
            f"Labels must be whole numbers, but row {_first(fractional)} has {given[fractional][0].item()}. "
            "Soft labels, as mixup makes them, cannot be used: pass each row's class index."
        )
    if counts[1]:
        raise ValueError(
            f"Label {given[_first(outside)].item()} in row {_first(outside)} is out of range for "
            f"num_classes={classes}. Number the classes from 0 to {classes - 1}, raise num_classes, "
            f"or label a row {IGNORED_LABEL} to skip it."
        )
    if counts[2]:
        raise _unusable_error(rows, unusable)
    return rows, whole, ignored.int().argsort(stable=True)[: len(rows) - counts[3]]


def require_finite(rows: Tensor, dtype: torch.dtype) -> None:
    """Raise unless every row of [N, p] is finite."""
    unusable = _unusable(rows, dtype)
    if unusable.any():
        raise _unusable_error(rows, unusable)


def as_labels(labels: Any) -> Tensor:
    """Return the labels as a tensor of any shape, without reading their values."""
    if isinstance(labels, Tensor):
        return labels.detach()
    all_tensors = isinstance(labels, list | tuple) and all(isinstance(one, Tensor) for one in labels)
    if all_tensors and len({one.shape for one in labels}) == 1:
        return torch.stack(list(labels)).detach()
    remedy = "Map strings to class indices, for example with numpy.unique(labels, return_inverse=True)."
    return _from_array(labels, "labels", remedy)


def _one_label_a_row(labels: Any, shape: torch.Size) -> Tensor:
    given, leading = as_labels(labels), shape[:-1]
    if given.is_complex():
        raise TypeError("The labels are complex numbers. Pass integer class indices.")
    if given.shape in (leading, (*leading, 1)):
        return given.flatten()
    if len(leading) > 1:
        raise ValueError(
            f"The embeddings of shape {list(shape)} are unpooled for labels of shape {list(given.shape)}. "
            "Pool them to one vector a label, for example with x.mean(1) or x[:, 0] for tokens."
        )
    if given.ndim > 1 and given.shape[1:].numel() != 1:
        raise ValueError(
            f"Labels of shape {list(given.shape)} look one-hot or soft. Pass one class index a row: use "
            "labels.argmax(1) for one-hot labels, and fit on data without mixup or cutmix."
        )
    raise ValueError(
        f"The lengths differ: {leading.numel()} rows of embeddings and {given.numel()} labels. "
        f"Pass embeddings of shape [rows, {shape[-1]}] and labels of shape [rows]."
    )


def _from_array(values: Any, name: str, remedy: str) -> Tensor:
    try:
        array = np.asarray(values)
        if array.dtype == object:
            array = np.asarray(array.tolist())
    except (TypeError, ValueError) as error:
        raise TypeError(f"The {name} do not form an array of numbers. {remedy}") from error
    if array.dtype.kind not in "biuf":
        kind = "strings" if array.dtype.kind in "SUT" else f"values of type {array.dtype}"
        raise TypeError(f"The {name} must be numbers, got {kind}. {remedy}")
    if array.dtype.itemsize > 8:
        array = array.astype(np.float64)
    elif array.dtype.kind == "u" and array.dtype.itemsize > 1:
        array = array.astype(np.int64)
    elif not array.dtype.isnative or any(step < 0 or step % array.itemsize for step in array.strides):
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    with warnings.catch_warnings():
        # Nothing writes to the input, so a read-only or memory-mapped array needs no copy.
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)


def _unusable(rows: Tensor, dtype: torch.dtype) -> Tensor:
    lengths = [block.to(dtype).norm(dim=1) for block in rows.split(row_blocks(rows.shape[1]))]
    return ~(torch.cat(lengths) < _LONGEST_ROW)


def _unusable_error(rows: Tensor, unusable: Tensor) -> ValueError:
    first = _first(unusable)
    too_large = bool(rows[first].isfinite().all())
    cause = f"values too large to square (near {_LONGEST_ROW:g})" if too_large else "NaN or infinity"
    return ValueError(
        f"The embeddings hold {cause} in {int(unusable.sum())} of {len(rows)} rows; the first is row "
        f"{first}. Drop or repair those rows, and check the backbone for overflow in half precision."
    )


def _first(mask: Tensor) -> int:
    return int(mask.int().argmax())
