"""Turn what users pass into tensors of the right shape, or say what is wrong with it. No value is read."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

IGNORED_LABEL = -100


def as_embeddings(embeddings: Any, features: int) -> Tensor:
    """Return a tensor of shape [..., features]."""
    embeddings = as_real_tensor(embeddings)
    shape = embeddings.shape
    channels_first = len(shape) > 2 and shape[1] == features
    if channels_first and all(size == 1 for size in shape[2:]):
        return embeddings.flatten(1)
    if len(shape) > 0 and shape[-1] == features:
        return embeddings
    if channels_first:
        raise ValueError(
            f"The embeddings of shape {list(shape)} are an unpooled feature map. Pool them to "
            f"[rows, {features}] first, for example with x.flatten(2).mean(2) or nn.AdaptiveAvgPool2d(1). "
            "To classify each position, use SpikedQDAHead2d."
        )
    raise ValueError(
        f"The embeddings have the wrong width: expected shape [rows, {features}], got {list(shape)}. "
        "Pool or flatten them to one vector a row, and set in_features to that vector's length."
    )


def as_maps(maps: Any, features: int) -> Tensor:
    """Return a view [N, H, W, features] of maps [N, features, H, W], or of one map [features, H, W]."""
    maps = as_real_tensor(maps)
    if maps.ndim not in (3, 4) or maps.shape[-3] != features:
        raise ValueError(
            f"Expected feature maps of shape [N, {features}, H, W], got {list(maps.shape)}. Move the "
            "features of channels-last maps or patch tokens to axis 1. For pooled embeddings, use "
            "SpikedQDAHead."
        )
    return (maps if maps.ndim == 4 else maps[None]).permute(0, 2, 3, 1)


def as_real_tensor(embeddings: Any) -> Tensor:
    if not isinstance(embeddings, Tensor):
        holds_tensors = isinstance(embeddings, list) and any(isinstance(e, Tensor) for e in embeddings)
        if isinstance(embeddings, Mapping | tuple) or holds_tensors or embeddings is None:
            raise TypeError(
                f"Expected one tensor of embeddings, got {described(embeddings)}. If the backbone returns a "
                "dict, tuple or ModelOutput, wrap it in a module whose forward picks the embedding, such as "
                "output['pooler_output'], output.last_hidden_state[:, 0] or output[0]. Join separate rows "
                "with torch.stack."
            )
        embeddings = _from_array(embeddings, "embeddings", "Pass a rectangular array of real numbers.")
    if embeddings.is_complex() or embeddings.layout != torch.strided:
        raise TypeError("The embeddings are complex or sparse. Pass a dense tensor of real numbers.")
    return embeddings


def as_labels(labels: Any) -> Tensor:
    """Return the labels as a tensor of any shape."""
    if isinstance(labels, Tensor):
        if labels.is_complex():
            raise TypeError("The labels are complex numbers. Pass integer class indices.")
        return labels.detach()
    all_tensors = isinstance(labels, list | tuple) and all(isinstance(one, Tensor) for one in labels)
    if all_tensors and len({one.shape for one in labels}) == 1:
        return as_labels(torch.stack(list(labels)))
    remedy = "Map strings to class indices, for example with numpy.unique(labels, return_inverse=True)."
    return _from_array(labels, "labels", remedy)


def one_label_a_row(given: Tensor, shape: torch.Size) -> Tensor:
    """The labels in the shape [...] of rows [..., p]."""
    leading = shape[:-1]
    if given.shape in (leading, (*leading, 1)):
        return given.reshape(leading)
    if len(leading) > 1:
        raise ValueError(
            f"The embeddings of shape {list(shape)} are unpooled for labels of shape {list(given.shape)}. "
            "Pool them to one vector a label, for example with x.mean(1) or x[:, 0] for tokens. For feature "
            "maps and masks, use SpikedQDAHead2d."
        )
    if given.ndim > 1 and given.shape[1:].numel() != 1:
        raise ValueError(
            f"Labels of shape {list(given.shape)} look one-hot, soft or multi-label. Pass one class index a "
            "row: use labels.argmax(1) for one-hot labels, and fit on data without mixup or cutmix. For "
            "multi-label targets, wrap torchspikeqda.sklearn.SpikedQDA in scikit-learn's OneVsRestClassifier."
        )
    raise ValueError(
        f"The lengths differ: {leading.numel()} rows of embeddings and {given.numel()} labels. "
        f"Pass embeddings of shape [rows, {shape[-1]}] and labels of shape [rows]."
    )


def as_groups(groups: Any, leading: torch.Size) -> Tensor:
    """int64 ids in the rows' shape `leading`, from one id a row or one for each entry of the first axis."""
    remedy = "Map other ids to integers, for example with numpy.unique(groups, return_inverse=True)."
    ids = groups.detach() if isinstance(groups, Tensor) else _from_array(groups, "groups", remedy)
    if (ids.is_floating_point() or ids.is_complex()) and ids.numel():
        raise TypeError(f"The groups must be integers, got {ids.dtype}. {remedy}")
    if ids.shape in (leading, (*leading, 1)):
        return ids.long().reshape(leading)
    if ids.shape != leading[:1]:
        raise ValueError(
            f"The groups have shape {list(ids.shape)}, but the rows {list(leading)}. Pass one id a row."
        )
    return ids.long().view(-1, *[1] * (len(leading) - 1)).expand(leading)


def described(value: Any, depth: int = 2) -> str:
    """The structure of a batch or an output, for a message."""
    kind = type(value).__name__
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return f"{str(value.dtype).removeprefix('torch.')}{list(value.shape)}"
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if not depth or not isinstance(value, Mapping | tuple | list):
        return kind
    named = value.items() if isinstance(value, Mapping) else [(None, item) for item in value[:9]]
    parts = [("" if name is None else f"{name}=") + described(item, depth - 1) for name, item in named]
    return f"{kind}({', '.join(parts[:8] + ['...'] * (len(parts) > 8))})"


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
