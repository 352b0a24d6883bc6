"""The anomaly head's saved format. As in `format.py`, every tensor is floating point."""

from collections.abc import Mapping

import torch
from torch import Tensor

from .._common.indexing import take
from .._common.version import FORMAT_VERSION, require_known_format
from .._fit.anomaly.calibration import SCORE_QUANTILES, HeldOut
from .._fit.anomaly.model import MOST_SPIKES, PROTOTYPES, Model
from .._fit.anomaly.predictive import THRESHOLDS
from .format import (
    CHECKSUM_SIGNS,
    DIGITS,
    State,
    checksum_of,
    pad_to,
    require_entries,
    require_shapes,
    to_digits,
)


def shapes(features: int) -> dict[str, tuple[int, ...]]:
    """Every buffer's shape, in the order of a state dict."""
    spikes = min(MOST_SPIKES, features)
    return {
        "format_version": (),
        "normalized": (),
        "stamp": (CHECKSUM_SIGNS,),
        "center": (features,),
        "scale": (),
        "prototypes": (PROTOTYPES, features),
        "directions": (spikes, features),
        "shrinkage": (spikes,),
        "bulk": (),
        "novelty_thresholds": (THRESHOLDS,),
        "held_out_scores": (SCORE_QUANTILES,),
        "held_out_distances": (2,),
        "held_out_counts": (2, DIGITS),  # of samples and of groups
    }


NAMES = tuple(shapes(0))


def blank_state(
    features: int, normalize: bool, dtype: torch.dtype, device: torch.device | str | int | None
) -> State:
    """An unfitted head."""
    values = {"format_version": FORMAT_VERSION, "normalized": normalize, "scale": 1}
    return {
        name: torch.full(shape, float(values.get(name, 0)), dtype=dtype, device=device)
        for name, shape in shapes(features).items()
    }


def state_of(model: Model, held_out: HeldOut, normalize: bool) -> State:
    """A fit's tensors at their full size. Spare prototypes are copies, and spare directions are zero."""
    like = model.center
    state = blank_state(len(like), normalize, like.dtype, like.device)
    places = torch.arange(PROTOTYPES, device=like.device) % len(model.prototypes)
    counts = torch.tensor([held_out.samples, held_out.groups], device="cpu")
    values = model._asdict() | {
        "prototypes": take(model.prototypes, places),
        "novelty_thresholds": held_out.thresholds,
        "held_out_scores": held_out.scores,
        "held_out_distances": held_out.distances,
        "held_out_counts": to_digits(counts),
    }
    for name, value in values.items():
        # Casting comes first, because a device may lack float64.
        state[name] = pad_to(value.to(like.dtype).to(like.device), state[name].shape)
    return state | {"stamp": checksum_of(state, names=("center", "scale", "shrinkage", "novelty_thresholds"))}


def check_state(state: Mapping[str, Tensor], expected_features: int | None = None) -> int:
    """The number of features of a whole state. Raises ValueError unless an anomaly head can take it."""
    version = state.get("format_version")
    if version is not None and version.numel() == 1 and not version.is_meta:
        require_known_format(float(version), "The head's state has")
    require_entries(state, NAMES)
    features = state["center"].numel()
    if expected_features not in (None, features):
        raise ValueError(
            f"The state has another shape than this head, of {expected_features} features. Load it into "
            f"SpikedAnomalyHead({features})."
        )
    require_shapes(state, shapes(features))
    return features
