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

from ._data.sampling import content_hashes
from ._math import novelty
from ._math.fit import Fit
from ._math.form import Form
from ._math.novelty import Landmarks, Ranking
from ._math.room import Room

FORMAT_VERSION = 2
LANDMARKS = tuple(f"novelty_{name}" for name in Landmarks._fields)
RANKING = tuple(f"novelty_{name}" for name in Ranking._fields)
_DIGITS = 6  # to the base 256
_STAMP_SIGNS = 32
# Averaging a fit with itself lets all of the stamp's entries drift alike, by rounding.
_SPREAD, _DRIFT = 1e-4, 5e-3
_MOST_MEMBERS = 32
_NAME_BYTES = 512

State = dict[str, Tensor]


class Sizes(NamedTuple):
    features: int  # p
    classes: int  # K
    directions: int  # R, a class
    spikes: int  # reported, a class
    components: int  # d
    squares: int  # S


class Status(Enum):
    UNFITTED = 0
    FITTED = 1
    AVERAGED = 2


def sizes_for(features: int, classes: int, room: Room) -> Sizes:
    return Sizes(features, classes, room.spikes + room.pooled, room.spikes, room.components, room.squares)


def sizes_of(state: Mapping[str, Tensor]) -> Sizes:
    (classes, directions), (squares, components) = state["curvature"].shape, state["mixing"].shape
    return Sizes(
        state["center"].numel(), classes, directions, state["class_spikes"].shape[-1], components, squares
    )


def shapes(sizes: Sizes) -> dict[str, tuple[int, ...]]:
    features, classes, directions, spikes, components, squares = sizes
    products = classes * (1 + directions) + components
    form = [(features,), (), (products, features), (products,), (classes,), (classes, directions)]
    form += [(squares, components), (classes, squares)]
    landmarks = [(2 * classes, features), (2 * classes,), (classes,), (min(classes, features), classes)]
    landmarks += [(classes, min(directions, novelty.SPIKES))]
    return {
        "format_version": (),
        "normalized": (),
        "stamp": (_STAMP_SIGNS,),
        **dict(zip(Form._fields, form, strict=True)),
        **dict(zip(LANDMARKS, landmarks, strict=True)),
        **dict(zip(RANKING, [(2,), (novelty.QUANTILES,), ()], strict=True)),
        "class_rows": (classes, _DIGITS),
        "wild_rows": (_DIGITS,),
        "class_noise": (classes,),
        "class_spikes": (classes, spikes),
        "member_names": (_NAME_BYTES,),
        "member_shares": (_MOST_MEMBERS,),
        "held_out": (3,),  # accuracy, log-loss, and 1 if there are any
    }


def blank_state(
    sizes: Sizes, normalize: bool, dtype: torch.dtype, device: torch.device | str | int | None
) -> State:
    """An unfitted head, whose logits are all zero."""
    values = {"format_version": FORMAT_VERSION, "normalized": normalize, "scale": 1}
    return {
        name: torch.full(shape, float(values.get(name, 0)), dtype=dtype, device=device)
        for name, shape in shapes(sizes).items()
    }


def state_of(fit: Fit, normalize: bool) -> State:
    """A fit's tensors, with no unused room."""
    form, summary = fit.form, fit.summary
    new = form.scale.new_tensor
    state = blank_state(Sizes(0, len(form.bulk), 0, 0, 0, 0), normalize, form.scale.dtype, form.scale.device)
    state |= form._asdict() | dict(zip(LANDMARKS, fit.landmarks, strict=True))
    if fit.ranking is not None:
        state |= dict(zip(RANKING, fit.ranking, strict=True))
    if summary.estimate is not None:
        state["held_out"] = F.pad(summary.estimate, (0, 1), value=1)
    return state | {
        "stamp": stamp_of(form),
        "class_rows": to_digits(summary.rows).to(form.scale),
        "wild_rows": to_digits(summary.wild).to(form.scale),
        "class_noise": summary.noise,
        "class_spikes": summary.strengths,
        "member_names": new(list("\n".join(summary.names).encode())),
        "member_shares": summary.shares,
    }


def padded(state: State, room: Sizes) -> State:
    """The state with zeros for its unused room. Where it needs more than `room`, it keeps its own size."""
    own = sizes_of(state)
    sizes = Sizes(*map(max, own, room))
    state = dict(state)
    for name in ("projection", "intercept") if own.directions < sizes.directions else ():
        linear, along, components = state[name].split(
            [own.classes, own.classes * own.directions, own.components]
        )
        along = along.unflatten(0, (own.classes, own.directions))
        along = _pad(along, (own.classes, sizes.directions, *along.shape[2:]))
        state[name] = torch.cat([linear, along.flatten(0, 1), components])
    return {name: _pad(state[name], shape) for name, shape in shapes(sizes).items()}


def stamp_of(form: Form) -> Tensor:
    """Signs drawn from a fit's values. An average of two fits has some entries of size 1 and some smaller."""
    values = torch.cat([form.intercept, form.bulk, form.curvature.flatten(), form.center, form.scale[None]])
    places = torch.arange(_STAMP_SIGNS, dtype=torch.int32, device=values.device)
    return (2 * ((content_hashes(values.float()[None]) >> places) & 1) - 1).to(values.dtype)


def status_of(stamp: list[float]) -> Status:
    sizes = [abs(sign) for sign in stamp]
    if not any(sizes):
        return Status.UNFITTED
    whole = all(abs(size - sizes[0]) < _SPREAD for size in sizes) and abs(sizes[0] - 1) < _DRIFT
    return Status.FITTED if whole else Status.AVERAGED


def is_usable(stamp: Tensor, or_unfitted: bool) -> Tensor:
    """Whether `status_of` would find a fit, without a wait for the host."""
    sizes = stamp.abs()
    whole = (sizes[0] - 1).abs() < _DRIFT
    return ((sizes - sizes[0]).abs() < _SPREAD).all() & (whole | (sizes[0] == 0) if or_unfitted else whole)


def to_digits(counts: Tensor) -> Tensor:
    return (counts[..., None] >> 8 * torch.arange(_DIGITS, device=counts.device)) & 255


def from_digits(digits: list[float]) -> int:
    return sum(round(digit) << 8 * place for place, digit in enumerate(digits))


def state_problem(state: Mapping[str, Tensor], features: int, classes: int) -> str | None:
    """Why a head of this size cannot take this state of the present format, or None if it can."""
    missing = [name for name in shapes(Sizes(0, 0, 0, 0, 0, 0)) if name not in state]
    if missing:
        return f"The head's state is missing {missing}. Load a whole state dict, or refit the head."
    wrong = [name for name in ("curvature", "mixing", "class_spikes") if state[name].ndim != 2]
    if not wrong:
        sizes = sizes_of(state)
        if sizes[:2] != (features, classes):
            return (
                f"The state has another shape: in_features={sizes.features} and num_classes={sizes.classes}, "
                f"but this head has {features} and {classes}. Load it into "
                f"SpikedQDAHead({sizes.features}, {sizes.classes})."
            )
        wrong = [name for name, shape in shapes(sizes).items() if state[name].shape != shape]
    return f"The head's state has the wrong shape in {wrong}. Load an unedited state dict." if wrong else None


def _pad(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    if values.shape == shape:
        return values
    result = values.new_zeros(shape)
    result[tuple(map(slice, values.shape))] = values
    return result
