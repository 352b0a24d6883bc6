"""Adapt a state, a dict of a head's tensors, to the head that takes it: pad it, or reorder its classes.

A head's logits are quadratic in the embedding x. Each has a linear term, and weighted squares (u . x)^2 for
some directions u. A class has R directions of its own. All classes share further ones, which are made from d
principal components. A head's *capacity* is the number of directions and components that its buffers have
room for, and zeros fill the room that a fit does not use.

`Sizes` holds all such numbers. `sizes_of` reads them off a state, and `shapes` turns them into each tensor's
shape.

A tensor with a class axis usually has it first, with one entry per class. The first axis of `projection` and
`intercept` has three sections instead, so that `forward` needs only one product:

1. K rows, one for the linear term of each of the K classes.
2. K R rows: the R directions of class 0, then those of class 1, and so on.
3. d rows, for the principal components that all classes share.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .format import Sizes, State, shapes, sizes_of

_SECTIONED = ("projection", "intercept")
_ONE_ROW_PER_CLASS = (
    "bulk",
    "curvature",
    "readout",
    "novelty_squares",
    "novelty_forgiven",
    "class_noise",
    "class_spikes",
    "class_rows",
    "class_priors",
)


def padded(state: State, capacity: Sizes) -> State:
    """Pad the state with zeros to this capacity. An axis that is already longer keeps its length."""
    own = sizes_of(state)
    sizes = Sizes(
        features=max(own.features, capacity.features),
        classes=max(own.classes, capacity.classes),
        directions=max(own.directions, capacity.directions),
        spikes=max(own.spikes, capacity.spikes),
        components=max(own.components, capacity.components),
        squares=max(own.squares, capacity.squares),
        multilabel=own.multilabel,
    )
    # New directions belong inside the second section. All other padding goes at the ends of the axes.
    if own.directions < sizes.directions:
        state = state | {name: _pad_directions(state[name], own, sizes.directions) for name in _SECTIONED}
    return {name: pad_to(state[name], shape) for name, shape in shapes(sizes).items()}


def _pad_directions(rows: Tensor, own: Sizes, directions: int) -> Tensor:
    """Insert rows of zeros after each class's directions, so that it has `directions` of them."""
    linear, class_directions, components = rows.split(
        [own.classes, own.classes * own.directions, own.components]
    )
    by_class = class_directions.unflatten(0, (own.classes, own.directions))
    by_class = pad_to(by_class, (own.classes, directions, *by_class.shape[2:]))
    return torch.cat([linear, by_class.flatten(0, 1), components])


def pad_to(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The values with zeros appended along each axis."""
    if values.shape == shape:
        return values
    result = values.new_zeros(shape)
    corner = tuple(slice(length) for length in values.shape)
    result[corner] = values
    return result


def reordered(state: State, order: list[int]) -> State:
    """The state whose class k is this one's class order[k]."""
    classes, directions = state["curvature"].shape
    class_order = np.array(order)
    direction_rows = classes + class_order[:, None] * directions + np.arange(directions)  # [K, R]
    component_rows = np.arange(classes + direction_rows.size, len(state["intercept"]))
    section_order = np.concatenate([class_order, direction_rows.flatten(), component_rows])
    two_sections_order = np.concatenate([class_order, class_order + classes])

    indices: dict[str, Any] = dict.fromkeys(_ONE_ROW_PER_CLASS, class_order)
    indices |= dict.fromkeys(_SECTIONED, section_order)
    indices |= {
        # These two have K rows for each of the novelty score's two distances.
        "novelty_projection": two_sections_order,
        "novelty_intercept": two_sections_order,
        "novelty_between": (..., class_order),  # one column per class
    }
    # Any other tensor has no class axis, and the index `...` leaves it as it is.
    return {name: value[indices.get(name, ...)] for name, value in state.items()}
