"""Check that a saved state, a dict of a head's tensors, is whole and has the right shapes.

Every check raises a ValueError with a remedy. None reads the tensors' values.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from .format import Sizes, shapes, sizes_of

_SINGLE_LABEL_PREFIXES = ("novelty_", "class_noise", "class_spikes")  # A multi-label head has none of these.


def check_state(state: Mapping[str, Tensor], expected: Sizes | None = None) -> Sizes:
    """Check a classifier head's state of the present format, and return its sizes.

    `expected` gives the sizes of the head that is to load it. Only their `interface` must match the state's:
    the numbers of features and classes, and whether the head is multi-label.
    """
    multilabel = not any(name.startswith(_SINGLE_LABEL_PREFIXES) for name in state)
    # `shapes` gives each buffer's shape by its name. The names are the same for any features and classes.
    buffer_names = shapes(Sizes(features=0, classes=0, multilabel=multilabel)).keys()
    require_entries(state, buffer_names)
    try:
        sizes = sizes_of(state)  # read off the shapes of a few tensors, and compared with all of them below
    except (IndexError, ValueError):
        raise ValueError("The head's state has a tensor of the wrong shape. Load an unedited one.") from None
    if expected and sizes.interface != expected.interface:
        kind = "SpikedQDAMultilabelHead" if multilabel else "SpikedQDAHead"
        raise ValueError(
            f"The state has another shape or kind than this head, of {expected.features} features and "
            f"{expected.classes} outputs. Load it into {kind}({sizes.features}, {sizes.classes})."
        )
    require_shapes(state, shapes(sizes))
    return sizes


def require_entries(state: Mapping[str, Tensor], names: Iterable[str]) -> None:
    if missing := [name for name in names if name not in state]:
        raise ValueError(
            f"The head's state is missing {missing}. Load a whole state dict, or refit the head."
        )


def require_shapes(state: Mapping[str, Tensor], expected: Mapping[str, tuple[int, ...]]) -> None:
    if wrong := [name for name, shape in expected.items() if state[name].shape != shape]:
        raise ValueError(f"The head's state has the wrong shape in {wrong}. Load an unedited state dict.")


def require_dense_tensors(state: Mapping[str, Any]) -> None:
    if wrong := [name for name, value in state.items() if getattr(value, "layout", None) != torch.strided]:
        raise ValueError(f"The head's state has no dense tensor in {wrong}. Load an unedited state dict.")
