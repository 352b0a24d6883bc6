"""Sample weights and groups."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from .._common.messages import warn
from .arrays import as_real_tensor, from_array

_GROUPS_REMEDY = (
    "Groups must be integers: map other ids with numpy.unique(groups, return_inverse=True). Pass weights by "
    "keyword, as sample_weight=."
)
_Fit = TypeVar("_Fit", bound=Callable[..., Any])


def per_sample(values: Any, name: str, leading: torch.Size) -> Tensor:
    """Groups or weights in the samples' shape `leading`, from one each or one per entry of the first axis."""
    are_groups = name == "groups"
    remedy = _GROUPS_REMEDY if are_groups else "Pass real numbers."
    values = values.detach() if isinstance(values, Tensor) else from_array(values, name, remedy)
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


def in_range(weights: Any) -> Any:
    """All of a fit's float64 weights times the power of two that brings them within float32's range."""
    if not str(getattr(weights, "dtype", "")).endswith("float64"):
        return weights
    values = as_real_tensor(weights).detach()
    _, exponent = math.frexp(values.max().item() if values.numel() else 1)
    root = 2.0 ** (-exponent // 2)  # The whole factor could overflow.
    return values * root * root if abs(exponent) > 50 else weights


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
    """A few small values that recur, or fractions."""
    values = np.asarray(groups.cpu() if isinstance(groups, Tensor) else groups)
    if values.dtype.kind not in "iuf" or values.min() < 0:
        return False
    distinct = np.unique(values)
    if values.dtype.kind == "f" and (len(distinct) == 1 or (distinct % 1).any()):
        return True
    most = min(10 if distinct[0] else 4, values.size // 20)
    return bool(2 <= len(distinct) <= most and distinct[-1] <= 1000)
