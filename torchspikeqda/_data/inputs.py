"""Turn what users pass into tensors of the right shape, or say what is wrong with it."""

import functools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from .messages import described, nearest, warn

IGNORED_LABEL = -100
_Fit = TypeVar("_Fit", bound=Callable[..., Any])


def as_embeddings(embeddings: Any, features: int) -> Tensor:
    """Return a tensor of shape [..., features]."""
    embeddings = as_real_tensor(from_columns(embeddings, features))
    shape = embeddings.shape
    channels_first = len(shape) > 2 and shape[1] == features
    if channels_first and all(size == 1 for size in shape[2:]):
        return embeddings.flatten(1)
    if len(shape) > 0 and shape[-1] == features:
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
    if len(shape) == 4 and (shape[1] in (1, 3) or shape[3] == 3) and shape[2] >= 8:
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
            f"Expected feature maps of shape [N, {features}, H, W], got {list(maps.shape)}. Move the "
            "features of channels-last maps or patch tokens to axis 1. For pooled embeddings, use "
            "SpikedQDAHead."
        )
    return (maps if maps.ndim == 4 else maps[None]).permute(0, 2, 3, 1)


def from_columns(values: Any, width: int, *, collated: bool = False) -> Any:
    """[N, width] from the list of columns that the default collate function makes of Python lists.

    A square list could as well hold the rows. It counts as columns only in a `collated` batch, with the
    dtypes that the collate function gives to Python numbers. Anything else is returned as it is.
    """
    if not (isinstance(values, list) and len(values) == width and all(isinstance(v, Tensor) for v in values)):
        return values
    if {column.shape for column in values} != {(values[0].numel(),)}:
        return values
    from_numbers = collated and values[0].dtype in (torch.float64, torch.int64, torch.bool)
    return torch.stack(values, 1) if len(values[0]) != width or from_numbers else values


def as_real_tensor(embeddings: Any) -> Tensor:
    if not isinstance(embeddings, Tensor):
        if (
            isinstance(embeddings, list)
            and embeddings
            and all(getattr(e, "ndim", 0) == 1 and isinstance(e, Tensor) for e in embeddings)
        ):
            raise TypeError(
                f"Expected one tensor of embeddings, got {described(embeddings)}. Join them with torch.stack."
            )
        holds_tensors = isinstance(embeddings, list) and any(isinstance(e, Tensor) for e in embeddings)
        if isinstance(embeddings, Mapping | tuple) or holds_tensors or embeddings is None:
            raise TypeError(
                f"Expected one tensor of embeddings, got {described(embeddings)}. If the backbone returns a "
                "dict, tuple or ModelOutput, wrap it in MultiLayerFeatures, or in a module whose forward "
                "picks the embedding, such as output.pooler_output or output.last_hidden_state[:, 0]."
            )
        embeddings = _from_array(embeddings, "embeddings", "Pass a rectangular array of real numbers.")
    if embeddings.is_complex() or embeddings.layout != torch.strided:
        raise TypeError("The embeddings are complex or sparse. Pass a dense tensor of real numbers.")
    return embeddings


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
    array = _as_array(labels, "labels", "Pass one class index or class name per sample.")
    if array.dtype.kind in "SUT":
        return _indices(array, names)
    return _from_array(array, "labels", "Pass class indices or names.")


def per_sample(values: Any, name: str, leading: torch.Size) -> Tensor:
    """Groups or weights in the samples' shape `leading`, from one each or one per entry of the first axis."""
    remedy = (
        "Pass numbers."
        if name == "sample_weight"
        else "Map other ids to integers, for example with numpy.unique(groups, return_inverse=True)."
    )
    values = values.detach() if isinstance(values, Tensor) else _from_array(values, name, remedy)
    if values.is_complex() or (name == "groups" and values.is_floating_point() and values.numel()):
        weights = " Pass weights by keyword, as sample_weight=." if name == "groups" else ""
        raise TypeError(
            f"The {name} must be {'integers' if weights else 'real'}, got {values.dtype}. {remedy}{weights}"
        )
    if values.shape in (leading, (*leading, 1)):
        return values.reshape(leading)
    if values.shape != leading[:1]:
        raise ValueError(
            f"The shape of {name} is {list(values.shape)}, but that of the samples {list(leading)}. Pass one "
            f"{'id' if name == 'groups' else 'weight'} per sample."
        )
    return values.view(-1, *[1] * (len(leading) - 1)).expand(leading)


def in_range(weights: Any) -> Any:
    """All of a fit's float64 weights times the power of two that brings them within float32's range."""
    if (
        str(getattr(weights, "dtype", "")).endswith("float64")
        and (values := as_real_tensor(weights).detach()).numel()
    ):
        exponent = math.frexp(float(values.max()))[1]
        return values * 2.0 ** (-exponent // 2) * 2.0 ** (-exponent // 2) if abs(exponent) > 50 else values
    return weights


def noticing_weights(fit: _Fit) -> _Fit:
    """For `fit(x, y, groups)`: warn when the third positional argument looks like scikit-learn's weights."""

    @functools.wraps(fit)
    def noticing(self: Any, *arguments: Any, **named: Any) -> Any:
        result = fit(self, *arguments, **named)
        if len(arguments) > 2 and arguments[2] is not None and _looks_like_weights(arguments[2]):
            warn(
                "The third argument of fit is groups, but its values look like weights. Pass weights by "
                "keyword, as sample_weight=. If they are groups, pass them as groups=."
            )
        return result

    return cast(_Fit, noticing)


def _looks_like_weights(groups: Any) -> bool:
    values = np.asarray(groups.cpu() if isinstance(groups, Tensor) else groups)
    if values.dtype.kind not in "iuf" or values.min() < 0:
        return False
    distinct = np.unique(values)
    few = (
        2 <= len(distinct) <= (10 if distinct[0] else 4)
        and distinct[-1] <= 1000
        and values.size >= 20 * len(distinct)
    )
    return bool(few or (values.dtype.kind == "f" and (len(distinct) == 1 or (distinct % 1).any())))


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


def _as_array(values: Any, name: str, remedy: str) -> np.ndarray:
    try:
        array = np.asarray(values)
        return np.asarray(array.tolist()) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        raise TypeError(f"The {name} do not form an array of numbers. {remedy}") from error


def _from_array(values: Any, name: str, remedy: str) -> Tensor:
    array = _as_array(values, name, remedy)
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
