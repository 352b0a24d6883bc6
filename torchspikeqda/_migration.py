"""Open what earlier releases saved."""

import sys
from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ._data import statistics
from ._math import moments
from ._math.form import Form
from ._settings import Settings
from ._state import FORMAT_VERSION, Sizes, State, blank_state, padded, stamp_of, to_digits

VERSION_1_NAMES = (
    *("format_version", "layout", "center", "scale", "projection", "intercept", "bulk", "curvature"),
    *("class_rows", "class_noise", "class_spikes", "member_names", "member_shares", "held_out"),
)

# Pickles of format 1 name these modules, and hold a Settings inside each head.
sys.modules[f"{__package__}._statistics"] = statistics
sys.modules[f"{__package__}._moments"] = moments
torch.serialization.add_safe_globals([Settings])


def in_present_format(state: Mapping[str, Tensor]) -> State:
    """A head's state of any format. Raises ValueError if it is newer, or old and damaged."""
    saved = state.get("format_version")
    version = FORMAT_VERSION if saved is None or saved.is_meta else round(float(saved))
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The head's state has the newer format version {version}; this release reads up to "
            f"{FORMAT_VERSION}. Upgrade torchspikeqda."
        )
    return _from_version_1(state) if "layout" in state else dict(state)


def present_attributes(pickled: dict[str, Any]) -> dict[str, Any]:
    """A pickled head's attributes, of any format. Its buffers are left to `in_present_format`."""
    if "_settings" not in pickled:
        return pickled
    kept = {name: pickled[name] for name in pickled.keys() - {"_settings", "_awaiting_fit", "_calls"}}
    return kept | {"_options": astuple(pickled["_settings"])}


def _from_version_1(old: Mapping[str, Tensor]) -> State:
    """Format 1 sized its buffers at each fit, and had neither shared directions nor a novelty score."""
    if missing := [name for name in VERSION_1_NAMES if name not in old]:
        raise ValueError(
            f"The head's state is missing {missing}. Load a whole state dict, or refit the head."
        )
    features, classes, normalize = old["layout"].tolist()
    sizes, like = Sizes(features, classes, 0, 0, 0, 0), old["bulk"]
    state = blank_state(sizes, normalize, like.dtype, like.device)
    if not like.numel():
        return state
    rank, spikes = (old[name].numel() // classes for name in ("curvature", "class_spikes"))
    products = classes * (1 + rank)
    expected = {"scale": (), "projection": (products, features), "intercept": (products,), "bulk": (classes,)}
    expected |= {"curvature": (classes, rank), "class_rows": (classes,), "class_noise": (classes,)}
    expected |= {"class_spikes": (classes, spikes), "center": (features if old["center"].numel() else 0,)}
    if wrong := [name for name, shape in expected.items() if old[name].shape != shape]:
        raise ValueError(f"The head's state has the wrong shape in {wrong}. Load an unedited state dict.")
    state |= {name: old[name].to(like) for name in (*expected, "member_names", "member_shares")}
    state["center"] = F.pad(old["center"], (0, features - len(old["center"])))  # Empty meant no shift.
    state["class_rows"] = to_digits(old["class_rows"]).to(like)
    state["held_out"] = (
        F.pad(old["held_out"], (0, 1), value=1) if old["held_out"].numel() else state["held_out"]
    )
    state["stamp"] = stamp_of(Form(*(state[name] for name in Form._fields)))
    return padded(state, sizes)
