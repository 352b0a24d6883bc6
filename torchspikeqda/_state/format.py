"""The head's saved format: named tensors whose shapes the constructor's arguments decide.

Every tensor is floating point, whole numbers too. Tools that average a model's buffers truncate integer
ones, and tools that cast them keep whole numbers exact only up to 256. So counts are stored as digits.
"""

from collections.abc import Mapping
from enum import Enum
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.hashing import content_hashes
from .._common.version import FORMAT_VERSION
from .._fit import novelty
from .._fit.fit import Fit
from .._fit.quadratic import Capacity, Coefficients

NOVELTY = tuple(f"novelty_{name}" for name in ("projection", "intercept", "squares", "between", "forgiven"))
RANKING = tuple(f"novelty_{name}" for name in novelty.Ranking._fields)
# Loaders that fill buffers by name leave these uninitialized for a file of format 2, which means the default.
NEW_IN_FORMAT_3 = ("feature_multipliers", "scaling_power", "class_priors", "unlabeled_samples")
_DIGITS = 6  # to the base 256
_CHECKSUM_SIGNS = 32
_SPREAD = 1e-4
_DRIFT = 5e-3  # Averaging a fit with itself lets all of the checksum's entries drift alike.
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


class Status(Enum):
    UNFITTED = 0
    FITTED = 1
    AVERAGED = 2


def sizes_for(features: int, classes: int, capacity: Capacity, multilabel: bool) -> Sizes:
    spikes, pooled, components, squares = capacity
    return Sizes(features, classes, spikes + pooled, spikes, components, squares, multilabel)


def sizes_of(state: Mapping[str, Tensor]) -> Sizes:
    classes, directions = state["curvature"].shape
    squares, components = state["mixing"].shape
    spikes = state["class_spikes"].shape[-1] if "class_spikes" in state else 0
    return Sizes(
        state["center"].numel(), classes, directions, spikes, components, squares, "class_spikes" not in state
    )


def shapes(sizes: Sizes) -> dict[str, tuple[int, ...]]:
    features, classes, directions, spikes, components, squares, multilabel = sizes
    products = classes * (1 + directions) + components
    coefficients = [(features,), (), (products, features), (products,), (classes,), (classes, directions)]
    coefficients += [(squares, components), (classes, squares), (features,)]
    parameters = [(2 * classes, features), (2 * classes,), (classes,), (min(classes, features), classes)]
    parameters += [(classes, min(directions, novelty.SPIKES)), (2,), (novelty.QUANTILES,), ()]
    per_class = {
        **dict(zip(NOVELTY + RANKING, parameters, strict=True)),
        "class_noise": (classes,),
        "class_spikes": (classes, spikes),
    }
    return {
        "format_version": (),
        "normalized": (),
        "stamp": (_CHECKSUM_SIGNS,),
        **dict(zip(Coefficients._fields, coefficients, strict=True)),
        **({} if multilabel else per_class),
        "class_rows": (classes, _DIGITS),  # samples
        "class_priors": (classes,),
        "wild_rows": (_DIGITS,),  # outliers
        "unlabeled_samples": (_DIGITS,),
        "scaling_power": (),
        "member_names": (_NAME_BYTES,),  # of the base classifiers
        "member_shares": (_MOST_CLASSIFIERS,),
        "held_out": (3,),  # accuracy, log-loss, and 1 if there are any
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
    state = blank_state(
        Sizes(0, len(fit.priors), multilabel=fit.novelty is None), normalize, like.dtype, like.device
    )
    state |= fit.coefficients._asdict() | dict(zip(RANKING, fit.ranking or (), strict=False))
    if fit.novelty is not None and fit.spikes is not None:
        state |= dict(zip(NOVELTY, fit.novelty, strict=True))
        state |= {"class_noise": fit.spikes.noise, "class_spikes": fit.spikes.strengths}
    if fit.estimate is not None:
        state["held_out"] = F.pad(fit.estimate, (0, 1), value=1)
    return state | {
        "stamp": checksum_of(state),
        "class_rows": to_digits(fit.counts).to(like),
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
    for name in ("projection", "intercept") if own.directions < sizes.directions else ():
        linear, along, components = state[name].split(
            [own.classes, own.classes * own.directions, own.components]
        )
        along = along.unflatten(0, (own.classes, own.directions))
        along = _pad(along, (own.classes, sizes.directions, *along.shape[2:]))
        state[name] = torch.cat([linear, along.flatten(0, 1), components])
    return {name: _pad(state[name], shape) for name, shape in shapes(sizes).items()}


def checksum_of(state: State) -> Tensor:
    """Signs drawn from a fit's values. An average of two fits has some entries of size 1 and some smaller."""
    values = torch.cat(
        [state[name].flatten() for name in ("intercept", "bulk", "curvature", "center", "scale")]
    )
    places = torch.arange(32, 32 + _CHECKSUM_SIGNS, device=values.device)
    return (2 * ((content_hashes(values.float()[None]) >> places) & 1) - 1).to(values.dtype)


def is_initialized(version: float, normalized: float, checksum: list[float]) -> bool:
    """False for the uninitialized memory that some loaders leave where a checkpoint lacks the head."""
    return (
        1.9 < version < FORMAT_VERSION + 0.1
        and 0 <= normalized < 1.1
        and all(abs(sign) < 1.1 for sign in checksum)
    )


def status_of(checksum: list[float]) -> Status:
    sizes = [abs(sign) for sign in checksum]
    if not any(sizes):
        return Status.UNFITTED
    whole = all(abs(size - sizes[0]) < _SPREAD for size in sizes) and abs(sizes[0] - 1) < _DRIFT
    return Status.FITTED if whole else Status.AVERAGED


def holds_a_fit(checksum: Tensor) -> Tensor:
    """Whether `status_of` would find a fit, without synchronizing."""
    sizes = checksum.abs()
    return ((sizes - sizes[0]).abs() < _SPREAD).all() & ((sizes[0] - 1).abs() < _DRIFT)


def to_digits(counts: Tensor) -> Tensor:
    return (counts[..., None] >> 8 * torch.arange(_DIGITS, device=counts.device)) & 255


def from_digits(digits: list[float]) -> int:
    return sum(round(digit) << 8 * place for place, digit in enumerate(digits))


def classifier_names(state: Mapping[str, Tensor]) -> list[str]:
    codes = bytes(round(code) % 256 for code in state["member_names"].nan_to_num().tolist())
    return codes.rstrip(b"\0").decode(errors="replace").split("\n")


def check_state(state: Mapping[str, Tensor], expected: Sizes | None = None) -> Sizes:
    """The sizes of a whole state of the present format. Raises ValueError unless a head can take it."""
    multilabel = not any(name.startswith(("novelty_", "class_noise", "class_spikes")) for name in state)
    if missing := [name for name in shapes(Sizes(0, 0, multilabel=multilabel)) if name not in state]:
        raise ValueError(
            f"The head's state is missing {missing}. Load a whole state dict, or refit the head."
        )
    wrong = [
        name for name in ("curvature", "mixing", "class_spikes") if name in state and state[name].ndim != 2
    ]
    sizes = Sizes(0, 0) if wrong else sizes_of(state)
    if not wrong and expected and (*sizes[:2], multilabel) != (*expected[:2], expected.multilabel):
        kind = "SpikedQDAMultilabelHead" if multilabel else "SpikedQDAHead"
        raise ValueError(
            f"The state has another shape or kind than this head, of {expected.features} features and "
            f"{expected.classes} outputs. Load it into {kind}({sizes.features}, {sizes.classes})."
        )
    if wrong := wrong or [name for name, shape in shapes(sizes).items() if state[name].shape != shape]:
        raise ValueError(f"The head's state has the wrong shape in {wrong}. Load an unedited state dict.")
    return sizes


def _pad(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    if values.shape == shape:
        return values
    result = values.new_zeros(shape)
    result[tuple(map(slice, values.shape))] = values
    return result
