"""The head's saved format: named tensors whose shapes the constructor's arguments decide.

Every tensor is floating point, whole numbers too. Tools that average a model's buffers truncate integer
ones, and tools that cast them keep whole numbers exact only up to 256. So counts are stored as digits.
"""

from collections.abc import Iterable, Mapping
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.hashing import saved_hashes
from .._common.version import FORMAT_VERSION
from .._fit import novelty
from .._fit.fit import Fit
from .._fit.quadratic import Capacity

NOVELTY = tuple(f"novelty_{name}" for name in ("projection", "intercept", "squares", "between", "forgiven"))
RANKING = tuple(f"novelty_{name}" for name in novelty.Ranking._fields)
# A file of format 2 lacks these. Code that loads buffers by name leaves them uninitialized, so the head uses
# their defaults until it is repaired.
NEW_IN_FORMAT_3 = ("feature_multipliers", "scaling_power", "class_priors", "unlabeled_samples")
_PER_CLASS = (
    *("bulk", "curvature", "readout", "novelty_squares", "novelty_forgiven"),
    *("class_noise", "class_spikes", "class_rows", "class_priors"),
)
DIGITS = 6  # to the base 256
# Added to the last digit of the count of a class that was not evaluated. A new buffer would break loaders
# that fill buffers by name, whereas every reader rounds the digits.
_UNEVALUATED = 0.25
CHECKSUM_SIGNS = 32
_HASHED = ("intercept", "bulk", "curvature", "center", "scale")
_DRIFT = 5e-3  # Averaging a fit with itself rounds all of the checksum's entries alike, by at most this.
_SPREAD = 1e-4  # If their sizes differ by more than this, different fits were averaged.
_MOST_CLASSIFIERS = 32
_NAME_BYTES = 512

State = dict[str, Tensor]


class Sizes(NamedTuple):
    features: int  # p
    classes: int  # K
    directions: int = 0  # R, per class
    spikes: int = 0  # reported, per class
    components: int = 0  # d
    squares: int = 0  # S
    multilabel: bool = False

    @property
    def interface(self) -> tuple[int, int, bool]:
        return self.features, self.classes, self.multilabel


class Status(Enum):
    UNFITTED = 0
    FITTED = 1
    AVERAGED = 2


def sizes_for(features: int, classes: int, capacity: Capacity) -> Sizes:
    directions = capacity.spikes + capacity.within_class
    return Sizes(features, classes, directions, capacity.spikes, capacity.components, capacity.squares)


def sizes_of(state: Mapping[str, Tensor]) -> Sizes:
    classes, directions = state["curvature"].shape
    squares, components = state["mixing"].shape
    multilabel = "class_spikes" not in state
    spikes = 0 if multilabel else state["class_spikes"].shape[-1]
    return Sizes(state["center"].numel(), classes, directions, spikes, components, squares, multilabel)


def shapes(sizes: Sizes) -> dict[str, tuple[int, ...]]:
    """Every buffer's shape, in the order of a state dict."""
    features, classes, directions, spikes, components, squares, multilabel = sizes
    products = classes * (1 + directions) + components
    result = {
        "format_version": (),
        "normalized": (),
        "stamp": (CHECKSUM_SIGNS,),
        "center": (features,),
        "scale": (),
        "projection": (products, features),
        "intercept": (products,),
        "bulk": (classes,),
        "curvature": (classes, directions),
        "mixing": (squares, components),
        "readout": (classes, squares),
        "feature_multipliers": (features,),
    }
    if not multilabel:
        result |= {
            "novelty_projection": (2 * classes, features),
            "novelty_intercept": (2 * classes,),
            "novelty_squares": (classes,),
            "novelty_between": (min(classes, features), classes),
            "novelty_forgiven": (classes, min(directions, novelty.SPIKES)),  # the discounts
            "novelty_multipliers": (2,),
            "novelty_quantiles": (novelty.QUANTILES,),
            "novelty_margin": (),
            "class_noise": (classes,),
            "class_spikes": (classes, spikes),
        }
    return result | {
        "class_rows": (classes, DIGITS),  # samples
        "class_priors": (classes,),
        "wild_rows": (DIGITS,),  # outliers
        "unlabeled_samples": (DIGITS,),
        "scaling_power": (),
        "member_names": (_NAME_BYTES,),  # of the base classifiers
        "member_shares": (_MOST_CLASSIFIERS,),
        # Accuracy, log-loss and their effective sample size. That is 0 without an estimate, and 1 in the
        # files of releases that did not keep it.
        "held_out": (3,),
    }


def blank_state(
    sizes: Sizes, normalize: bool, dtype: torch.dtype, device: torch.device | str | int | None
) -> State:
    """An unfitted head, whose logits are all zero."""
    values = {"format_version": FORMAT_VERSION, "normalized": normalize, "scale": 1, "feature_multipliers": 1}
    return {
        name: torch.full(shape, float(values.get(name, 0)), dtype=dtype, device=device)
        for name, shape in shapes(sizes).items()
    }


def state_of(fit: Fit, normalize: bool) -> State:
    """A fit's tensors, with no unused capacity."""
    like = fit.coefficients.scale
    sizes = Sizes(0, len(fit.priors), multilabel=fit.novelty is None)
    state = blank_state(sizes, normalize, like.dtype, like.device) | fit.coefficients._asdict()
    state |= zip(RANKING, fit.ranking or (), strict=False)
    state |= zip(NOVELTY, fit.novelty or (), strict=False)
    if fit.spikes:
        state |= {"class_noise": fit.spikes.noise, "class_spikes": fit.spikes.strengths}
    if fit.estimate is not None:
        state["held_out"] = fit.estimate
    counts = to_digits(fit.counts).to(like)
    if fit.unevaluated:
        counts[fit.counts.new_tensor(fit.unevaluated), -1] += _UNEVALUATED
    return state | {
        "stamp": checksum_of(state),
        "class_rows": counts,
        "class_priors": fit.priors,
        "wild_rows": to_digits(fit.outliers).to(like),
        "unlabeled_samples": to_digits(fit.outliers.new_tensor(fit.unlabeled)).to(like),
        "scaling_power": like.new_tensor(fit.power),
        "member_names": like.new_tensor(list("\n".join(fit.names).encode())),
        "member_shares": fit.shares,
    }


def padded(state: State, capacity: Sizes) -> State:
    """The state with zeros for its unused capacity. Where it needs more, it keeps its own size."""
    own = sizes_of(state)
    state = dict(state)
    sizes = Sizes._make(map(max, own, capacity))._replace(multilabel=own.multilabel)
    if own.directions < sizes.directions:  # In these two, the classes' directions lie between other rows.
        classes = own.classes
        for name in ("projection", "intercept"):
            linear, along, components = state[name].split([classes, classes * own.directions, own.components])
            along = along.unflatten(0, (classes, own.directions))
            along = pad_to(along, (classes, sizes.directions, *along.shape[2:]))
            state[name] = torch.cat([linear, along.flatten(0, 1), components])
    return {name: pad_to(state[name], shape) for name, shape in shapes(sizes).items()}


def reordered(state: State, order: list[int]) -> State:
    """The state whose class k is this one's class order[k]."""
    classes, directions = state["curvature"].shape
    index = np.array(order)
    rows = np.arange(len(state["intercept"]))
    own = classes + index[:, None] * directions + np.arange(directions)
    rows[: classes + own.size] = np.append(index, own)
    twice = np.append(index, index + classes)
    indices: dict[str, Any] = dict.fromkeys(_PER_CLASS, index)
    indices |= {"projection": rows, "intercept": rows, "novelty_between": (..., index)}
    indices |= {"novelty_projection": twice, "novelty_intercept": twice}
    return {name: value[indices.get(name, ...)] for name, value in state.items()}


def checksum_of(state: State, names: Iterable[str] = _HASHED) -> Tensor:
    """A vector of signs, from a hash of the fit's values.

    In an average of two different fits, the signs that disagree become smaller than 1, which shows it.
    """
    values = torch.cat([state[name].flatten() for name in names])
    places = torch.arange(32, 32 + CHECKSUM_SIGNS, device=values.device)
    return (2 * ((saved_hashes(values.float()[None]) >> places) & 1) - 1).to(values)


def is_initialized(version: float, normalized: float, largest_sign: float) -> bool:
    """False for the uninitialized memory that some loaders leave where a checkpoint lacks the head."""
    return largest_sign < 1.1 and 1.9 < version < FORMAT_VERSION + 0.1 and 0 <= normalized < 1.1


def holds_a_fit(checksum: Tensor) -> Tensor:
    """Whether the checksum is that of a single fit, and not an average of several. It stays on the device."""
    sizes = checksum.abs()
    return ((sizes - sizes[0]).abs() < _SPREAD).all() & ((sizes[0] - 1).abs() < _DRIFT)


def to_digits(counts: Tensor) -> Tensor:
    return (counts[..., None] >> 8 * torch.arange(DIGITS, device=counts.device)) & 255


def from_digits(digits: list[float]) -> int:
    return sum(round(digit) << 8 * place for place, digit in enumerate(digits))


def absent_classes(state: Mapping[str, Tensor]) -> list[int]:
    """The classes that a single-label fit has no samples of."""
    if "class_spikes" not in state:
        return []
    return [label for label, digits in enumerate(state["class_rows"].tolist()) if not any(digits)]


def unevaluated_classes(state: Mapping[str, Tensor]) -> list[int]:
    """The classes that have samples, but no part in the fit's held-out figures."""
    last_digits = state["class_rows"][:, -1].tolist()
    return [label for label, digit in enumerate(last_digits) if abs(digit - round(digit)) > _UNEVALUATED / 2]


def classifier_names(state: Mapping[str, Tensor]) -> list[str]:
    codes = bytes(round(code) % 256 for code in state["member_names"].nan_to_num().tolist())
    return codes.rstrip(b"\0").decode(errors="replace").split("\n")


def check_state(state: Mapping[str, Tensor], expected: Sizes | None = None) -> Sizes:
    """The sizes of a whole state of the present format. Raises ValueError unless a head can take it."""
    multilabel = not any(name.startswith(("novelty_", "class_noise", "class_spikes")) for name in state)
    require_entries(state, shapes(Sizes(0, 0, multilabel=multilabel)))
    try:
        sizes = sizes_of(state)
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


def require_tensors(state: Mapping[str, Any]) -> None:
    is_dense = {name: getattr(value, "layout", None) == torch.strided for name, value in state.items()}
    if wrong := [name for name in state if not is_dense[name]]:
        raise ValueError(f"The head's state has no dense tensor in {wrong}. Load an unedited state dict.")


def require_shapes(state: Mapping[str, Tensor], expected: Mapping[str, tuple[int, ...]]) -> None:
    if wrong := [name for name, shape in expected.items() if state[name].shape != shape]:
        raise ValueError(f"The head's state has the wrong shape in {wrong}. Load an unedited state dict.")


def pad_to(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    if values.shape == shape:
        return values
    result = values.new_zeros(shape)
    result[tuple(map(slice, values.shape))] = values
    return result
