"""Turn the sample weights and the group ids that users pass into tensors.

Samples with the same group id belong together, as the views of one image do. Both kinds of values come one
per sample, so `per_sample` shapes both. The rest of the file handles two hazards of weights: they may lie
outside float32's range, and they may have been passed in the place of the groups.
"""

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

_MAX_ORDINARY_EXPONENT = 50  # Weights are rescaled if the largest is beyond about 2**50, or below 2**-50.
_MAX_SCALE_EXPONENT = 1000  # The scale itself must stay within float64's range.

# Whole numbers look like weights, and not like group ids, if they are small and a few of them recur often.
_MAX_WHOLE_WEIGHT = 1000
_MIN_SAMPLES_PER_WEIGHT = 20
_MAX_DISTINCT_WEIGHTS = 10
_MAX_DISTINCT_WEIGHTS_WITH_ZERO = 4  # stricter, because group ids usually count from 0

_Fit = TypeVar("_Fit", bound=Callable[..., Any])


def per_sample(values: Any, name: str, leading: tuple[int, ...]) -> Tensor:
    """Groups or weights as a tensor of the shape `leading`.

    Args:
        values: One for each sample, or one for each entry of the first axis, such as for each whole map.
        name: "groups" or "sample_weight".
        leading: The shape of the embeddings without their last axis, such as [N] or [N, H, W].
    """
    are_groups = name == "groups"
    remedy = _GROUPS_REMEDY if are_groups else _WEIGHTS_REMEDY
    values = _as_tensor(values, name, remedy)
    are_float_groups = are_groups and values.is_floating_point() and values.numel() > 0
    if values.is_complex() or are_float_groups:
        raise TypeError(f"The {name} cannot be of type {values.dtype}. {remedy}")

    if values.shape in (leading, (*leading, 1)):
        return values.reshape(leading)
    if values.shape == leading[:1]:
        other_axes = [1] * (len(leading) - 1)
        return values.view(-1, *other_axes).expand(leading)
    raise ValueError(
        f"The shape of {name} is {list(values.shape)}, but that of the samples {list(leading)}. Pass one "
        f"{'id' if are_groups else 'weight'} per sample."
    )


def as_weights(weights: Any) -> Tensor | None:
    """The weights in any shape, as a tensor. Extreme ones are scaled by a common factor to fit float32."""
    if weights is None:
        return None
    return _as_tensor(scaled(weights, weight_scale(weights)))


def weight_scale(weights: Any) -> float:
    """A power of two that brings float64 weights within float32's range. It is 1 for ordinary weights."""
    if weights is None:
        return 1
    values = _as_tensor(weights)
    if values.dtype != torch.float64 or values.numel() == 0:
        return 1
    _, exponent = math.frexp(values.max().item())
    if abs(exponent) <= _MAX_ORDINARY_EXPONENT:
        return 1
    return 2.0 ** min(-exponent, _MAX_SCALE_EXPONENT)


def scaled(weights: Any, scale: float) -> Any:
    """The weights times their `weight_scale`. Where that is 1, they are returned as they were given."""
    if weights is None or scale == 1:
        return weights
    return _as_tensor(weights).double() * scale


def _as_tensor(values: Any, name: str = "sample_weight", remedy: str = _WEIGHTS_REMEDY) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach().to_dense()
    return from_array(values, name, remedy)


def noticing_weights(fit: _Fit) -> _Fit:
    """Decorate `fit(x, y, groups)` to warn if a third positional argument looks like weights.

    In scikit-learn, that place belongs to `sample_weight`.
    """

    @functools.wraps(fit)
    def noticing(self: Any, *arguments: Any, **named: Any) -> Any:
        result = fit(self, *arguments, **named)
        if any(_looks_like_weights(groups) for groups in arguments[2:]):
            warn(
                "The third argument of fit is groups, but its values look like weights. Pass weights by "
                "keyword, as sample_weight=. If they are groups, pass them as groups=."
            )
        return result

    return cast(_Fit, noticing)


def _looks_like_weights(groups: Any) -> bool:
    """Whether supposed group ids look like weights.

    They do if none is negative, and they include a fraction, are all the same float, or are a few small whole
    numbers with many samples for each.
    """
    values = np.asarray(groups.to_dense().cpu() if isinstance(groups, Tensor) else groups)
    are_numbers = values.dtype.kind in "iuf"  # signed, unsigned or floating-point
    if not are_numbers or values.min() < 0:
        return False
    distinct = np.unique(values)  # in ascending order
    if values.dtype.kind == "f" and (len(distinct) == 1 or (distinct % 1).any()):
        return True

    max_distinct = _MAX_DISTINCT_WEIGHTS_WITH_ZERO if distinct[0] == 0 else _MAX_DISTINCT_WEIGHTS
    max_distinct = min(max_distinct, values.size // _MIN_SAMPLES_PER_WEIGHT)
    return bool(2 <= len(distinct) <= max_distinct and distinct[-1] <= _MAX_WHOLE_WEIGHT)
