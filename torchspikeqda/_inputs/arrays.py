"""Turn the embeddings that users pass into tensors of the right shape, or say what is wrong with them."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.messages import described


def as_embeddings(embeddings: Any, features: int) -> Tensor:
    """Return a tensor of shape [..., features]."""
    embeddings = as_real_tensor(from_columns(embeddings, features))
    shape = embeddings.shape
    channels_first = len(shape) > 2 and shape[1] == features
    if channels_first and all(size == 1 for size in shape[2:]):
        return embeddings.flatten(1)
    if shape[-1:] == (features,):
        return embeddings
    if channels_first:
        raise ValueError(
            f"The embeddings of shape {list(shape)} are an unpooled feature map. Pool them to "
            f"[samples, {features}] first, for example with x.flatten(2).mean(2) or nn.AdaptiveAvgPool2d(1). "
            "To classify each position, use SpikedQDAHead2d."
        )
    refuse_images(shape)
    raise ValueError(
        f"The embeddings have the wrong width: expected shape [samples, {features}], got {list(shape)}. "
        "Pool or flatten them to one vector per sample, and set in_features to that vector's length."
    )


def refuse_images(shape: Sequence[int]) -> None:
    has_colors = len(shape) == 4 and (shape[1] in (1, 3) or shape[3] == 3)
    if has_colors and shape[2] >= 8:
        raise ValueError(
            f"The input of shape {list(shape)} looks like images, but the head takes a backbone's output. "
            "Put it after one, as in model = nn.Sequential(backbone, head), and fit with "
            "head.fit_loader(loader, model)."
        )


def as_maps(maps: Any, features: int) -> Tensor:
    """Return a view [N, H, W, features] of maps [N, features, H, W], or of one map [features, H, W]."""
    maps = as_real_tensor(maps)
    if maps.ndim not in (3, 4) or maps.shape[-3] != features:
        refuse_images(maps.shape if maps.shape[-1:] != (features,) else ())
        raise ValueError(
            f"Expected feature maps of shape [N, {features}, H, W], got {list(maps.shape)}. MultiLayerMaps "
            "makes such maps from a backbone, where MultiLayerFeatures pools them. Move the features of your "
            "own channels-last maps to axis 1. For one label per image, use SpikedQDAHead."
        )
    return (maps if maps.ndim == 4 else maps[None]).permute(0, 2, 3, 1)


def from_columns(values: Any, width: int, *, collated: bool = False) -> Any:
    """Stack the list of columns that the default collate function makes of Python lists: [N, width].

    A square list could equally be a list of rows. It is read as columns only in a `collated` batch whose
    dtype is one that the collate function gives to Python numbers. Any other input is returned unchanged.
    """
    if not (isinstance(values, list) and len(values) == width and is_list_of(values, Tensor)):
        return values
    first = values[0]
    if {column.shape for column in values} != {(first.numel(),)}:
        return values
    from_numbers = collated and first.dtype in (torch.float64, torch.int64, torch.bool)
    return torch.stack(values, 1) if len(first) != width or from_numbers else values


def is_list_of(values: Any, kind: Any) -> bool:
    """Whether this is a list or tuple that is not empty, and holds only this kind."""
    return isinstance(values, list | tuple) and bool(values) and all(isinstance(one, kind) for one in values)


def as_real_tensor(embeddings: Any) -> Tensor:
    if not isinstance(embeddings, Tensor):
        _refuse_containers(embeddings)
        embeddings = from_array(embeddings, "embeddings", "Pass a rectangular array of real numbers.")
    if embeddings.is_complex() or embeddings.layout != torch.strided:
        raise TypeError("The embeddings are complex or sparse. Pass a dense tensor of real numbers.")
    return embeddings


def _refuse_containers(embeddings: Any) -> None:
    tensors = [one for one in embeddings if isinstance(one, Tensor)] if isinstance(embeddings, list) else []
    if not (tensors or isinstance(embeddings, Mapping | tuple | None)):
        return
    remedy = (
        "If the backbone returns a dict, tuple or ModelOutput, wrap it in MultiLayerFeatures, or for masks "
        "in MultiLayerMaps. Or wrap it in a module whose forward picks the embedding, such as "
        "output.pooler_output or output.last_hidden_state[:, 0]."
    )
    if {one.ndim for one in tensors} == {1}:
        remedy = "Join them with torch.stack."
    raise TypeError(f"Expected one tensor of embeddings, got {described(embeddings)}. {remedy}")


def as_array(values: Any, name: str, remedy: str) -> np.ndarray:
    try:
        array = np.asarray(values)
        return np.asarray(array.tolist()) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        raise TypeError(f"The {name} do not form an array of numbers. {remedy}") from error


def from_array(values: Any, name: str, remedy: str) -> Tensor:
    array = as_array(values, name, remedy)
    dtype = array.dtype
    if dtype.kind not in "biuf":
        kind = "strings" if dtype.kind in "SUT" else f"values of type {dtype}"
        raise TypeError(f"The {name} must be numbers, got {kind}. {remedy}")
    has_odd_strides = any(step < 0 or step % array.itemsize for step in array.strides)
    if array.itemsize > 8:
        array = array.astype(np.float64)
    elif dtype.kind == "u" and array.itemsize > 1:
        array = array.astype(np.int64)
    elif has_odd_strides or not dtype.isnative:
        array = array.astype(dtype.newbyteorder("="), order="C")
    with warnings.catch_warnings():
        # Nothing writes to the input, so a read-only or memory-mapped array needs no copy.
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)
