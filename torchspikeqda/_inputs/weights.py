"""Sample weights and groups."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from .._common.messages import warn
from .arrays import from_array

_GROUPS_REMEDY = (
    "Groups must be integers: map other ids with numpy.unique(groups, return_inverse=True). Pass weights by "
    "keyword, as sample_weight=."
)
_WEIGHTS_REMEDY = "Pass real numbers."
_Fit = TypeVar("_Fit", bound=Callable[..., Any])


def per_sample(values: Any, name: str, leading: tuple[int, ...]) -> Tensor:
    """Groups or weights in the samples' shape `leading`, from one each or one per entry of the first axis."""
    are_groups = name == "groups"
    remedy = _GROUPS_REMEDY if are_groups else _WEIGHTS_REMEDY
    values = _as_tensor(values, name, remedy)
    are_fractions = are_groups and values.is_floating_point() and values.numel()
    if values.is_complex() or are_fractions:
        raise TypeError(f"The {name} cannot be of type {values.dtype}. {remedy}")
    if values.shape in (leading, (*leading, 1)):
        return values.reshape(leading)
    if values.shape != leading[:1]:
        raise ValueError(
            f"The shape of {name} is {list(values.shape)}, but that of the samples {list(leading)}. Pass one "
            f"{'id' if are_groups else 'weight'} per sample."
        )
    return values.view(-1, *[1] * (len(leading) - 1)).expand(leading)


def noticing_weights(fit: _Fit) -> _Fit:
    """For `fit(x, y, groups)`: warn when the third positional argument looks like scikit-learn's weights."""

    @functools.wraps(fit)
    def noticing(self: Any, *arguments: Any, **named: Any) -> Any:
        result = fit(self, *arguments, **named)
        if any(map(_looks_like_weights, arguments[2:])):
            warn(
                "The third argument of fit is groups, but its values look like weights. Pass weights by "
                "keyword, as sample_weight=. If they are groups, pass them as groups=."
            )
        return result

    return cast(_Fit, noticing)


def _looks_like_weights(groups: Any) -> bool:
    """Whether supposed group ids are fractions, or a few small values that recur often."""
    values = np.asarray(groups.to_dense().cpu() if isinstance(groups, Tensor) else groups)
    kind = values.dtype.kind
    if kind not in "iuf" or values.min() < 0:
        return False
    distinct = np.unique(values)
    if kind == "f" and (len(distinct) == 1 or (distinct % 1).any()):
        return True
    most = min(10 if distinct[0] else 4, values.size // 20)
    return bool(2 <= len(distinct) <= most and distinct[-1] <= 1000)


def weight_scale(weights: Any) -> float:
    """A power of two that brings float64 weights within float32's range. It is 1 for ordinary weights."""
    if weights is None:
        return 1
    values = _as_tensor(weights)
    if values.dtype != torch.float64 or not values.numel():
        return 1
    _, exponent = math.frexp(values.max().item())
    return 2.0 ** min(-exponent, 1000) if abs(exponent) > 50 else 1


def scaled(weights: Any, scale: float) -> Any:
    if weights is None or scale == 1:
        return weights
    return _as_tensor(weights).double() * scale


def as_weights(weights: Any) -> Tensor | None:
    """The weights in any shape, as a tensor within float32's range."""
    return None if weights is None else _as_tensor(scaled(weights, weight_scale(weights)))


def _as_tensor(values: Any, name: str = "sample_weight", remedy: str = _WEIGHTS_REMEDY) -> Tensor:
    return values.detach().to_dense() if isinstance(values, Tensor) else from_array(values, name, remedy)
