"""Turn the embeddings that users pass into tensors of the right shape, or say what is wrong with them.

`as_embeddings` is for vectors, and `as_maps` is for feature maps. Both take tensors, NumPy arrays and nested
lists, and look only at shapes and types. `from_array`, near the end, also serves labels and weights.

Axes: N samples, and H by W positions of a map.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.messages import described

_MIN_IMAGE_SIDE = 8  # A smaller input with one or three channels is not taken for an image.
_COLLATED_NUMBER_DTYPES = (torch.float64, torch.int64, torch.bool)  # of Python's float, int and bool
# Codes of NumPy's `dtype.kind`.
_NUMBER_KINDS = "biuf"  # boolean, signed, unsigned and floating-point
STRING_KINDS = "SUT"  # bytes, Unicode and strings of variable width


def as_embeddings(embeddings: Any, features: int) -> Tensor:
    """Return a tensor [..., features]. A globally pooled map [N, features, 1, 1] is flattened to that."""
    embeddings = as_real_tensor(from_columns(embeddings, features))
    shape = embeddings.shape
    is_feature_map = len(shape) > 2 and shape[1] == features
    if is_feature_map and all(size == 1 for size in shape[2:]):
        return embeddings.flatten(1)
    if shape[-1:] == (features,):
        return embeddings

    if is_feature_map:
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


def as_maps(maps: Any, features: int) -> Tensor:
    """Return a view [N, H, W, features] of maps [N, features, H, W], or of one map [features, H, W]."""
    maps = as_real_tensor(maps)
    if maps.ndim not in (3, 4) or maps.shape[-3] != features:
        has_features_last = maps.shape[-1:] == (features,)
        if not has_features_last:
            refuse_images(maps.shape)
        raise ValueError(
            f"Expected feature maps of shape [N, {features}, H, W], got {list(maps.shape)}. MultiLayerMaps "
            "makes such maps from a backbone, where MultiLayerFeatures pools them. Move the features of your "
            "own channels-last maps to axis 1. For one label per image, use SpikedQDAHead."
        )
    if maps.ndim == 3:
        maps = maps[None]
    return maps.permute(0, 2, 3, 1)


def refuse_images(shape: Sequence[int]) -> None:
    """For an input that is refused anyway, raise a clearer error if it has the shape of a batch of images."""
    has_color_axis = len(shape) == 4 and (shape[1] in (1, 3) or shape[3] == 3)
    if has_color_axis and shape[2] >= _MIN_IMAGE_SIDE:
        raise ValueError(
            f"The input of shape {list(shape)} looks like images, but the head takes a backbone's output. "
            "Put it after one, as in model = nn.Sequential(backbone, head), and fit with "
            "head.fit_loader(loader, model)."
        )


def from_columns(values: Any, width: int, *, collated: bool = False) -> Any:
    """Stack a list of `width` columns [N] to a tensor [N, width]. Any other input is returned unchanged.

    A DataLoader's default collate function makes such a list if each sample is a Python list of numbers.
    Where N equals `width`, the list could equally hold rows. It is then read as columns only if it comes from
    a `collated` batch, and has a dtype that the collate function gives to Python numbers.
    """
    if not (isinstance(values, list) and len(values) == width and is_list_of(values, Tensor)):
        return values
    first = values[0]
    are_vectors_of_one_length = {column.shape for column in values} == {(first.numel(),)}
    if not are_vectors_of_one_length:
        return values
    is_square = len(first) == width
    if is_square and not (collated and first.dtype in _COLLATED_NUMBER_DTYPES):
        return values
    return torch.stack(values, 1)


def is_list_of(values: Any, kind: Any) -> bool:
    """Whether this is a list or tuple that is not empty, and holds only this kind."""
    return isinstance(values, list | tuple) and bool(values) and all(isinstance(one, kind) for one in values)


def as_real_tensor(embeddings: Any) -> Tensor:
    """The embeddings in any shape, as a dense tensor that is not complex."""
    if not isinstance(embeddings, Tensor):
        _refuse_containers(embeddings)
        embeddings = from_array(embeddings, "embeddings", "Pass a rectangular array of real numbers.")
    if embeddings.is_complex() or embeddings.layout != torch.strided:
        raise TypeError("The embeddings are complex or sparse. Pass a dense tensor of real numbers.")
    return embeddings


def _refuse_containers(embeddings: Any) -> None:
    """Raise for a mapping, a tuple, a list of tensors or None. Some backbones return those, not a tensor."""
    tensors = [one for one in embeddings if isinstance(one, Tensor)] if isinstance(embeddings, list) else []
    if not (tensors or isinstance(embeddings, Mapping | tuple | None)):
        return
    is_list_of_vectors = {tensor.ndim for tensor in tensors} == {1}
    if is_list_of_vectors:
        remedy = "Join them with torch.stack."
    else:
        remedy = (
            "If the backbone returns a dict, tuple or ModelOutput, wrap it in MultiLayerFeatures, or for "
            "masks in MultiLayerMaps. Or wrap it in a module whose forward picks the embedding, such as "
            "output.pooler_output or output.last_hidden_state[:, 0]."
        )
    raise TypeError(f"Expected one tensor of embeddings, got {described(embeddings)}. {remedy}")


def from_array(values: Any, name: str, remedy: str) -> Tensor:
    """A tensor from anything that NumPy reads as numbers. It shares the array's memory where it can.

    An error calls the values by their `name`, and ends with the `remedy`.
    """
    array = as_array(values, name, remedy)
    if array.dtype.kind not in _NUMBER_KINDS:
        found = "strings" if array.dtype.kind in STRING_KINDS else f"values of type {array.dtype}"
        raise TypeError(f"The {name} must be numbers, got {found}. {remedy}")
    array = _in_a_form_for_torch(array)
    with warnings.catch_warnings():
        # Nothing writes to the input, so a read-only or memory-mapped array needs no copy.
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)


def as_array(values: Any, name: str, remedy: str) -> np.ndarray:
    """The values as an array. If its dtype is `object`, it is rebuilt so that NumPy infers the real one."""
    try:
        array = np.asarray(values)
        return np.asarray(array.tolist()) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        raise TypeError(f"The {name} do not form an array of numbers. {remedy}") from error


def _in_a_form_for_torch(array: np.ndarray) -> np.ndarray:
    """The array itself, or a copy if torch cannot work with its dtype, its strides or its byte order."""
    has_odd_strides = any(stride < 0 or stride % array.itemsize for stride in array.strides)
    if array.itemsize > 8:  # long double
        return array.astype(np.float64)
    if array.dtype.kind == "u" and array.itemsize > 1:  # unsigned integers wider than a byte
        return array.astype(np.int64)
    if has_odd_strides or not array.dtype.isnative:
        return array.astype(array.dtype.newbyteorder("="), order="C")
    return array
