"""Open what earlier releases saved."""

from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import torch.nn.functional as F
from torch import Tensor

from .._common.version import FORMAT_VERSION, require_known_format
from .format import (
    NEW_IN_FORMAT_3,
    Sizes,
    State,
    blank_state,
    checksum_of,
    padded,
    require_entries,
    require_shapes,
    shapes,
    to_digits,
)

VERSION_1_NAMES = (
    *("format_version", "layout", "center", "scale", "projection", "intercept", "bulk", "curvature"),
    *("class_rows", "class_noise", "class_spikes", "member_names", "member_shares", "held_out"),
)


SAVED_NAMES = {*shapes(Sizes(0, 0)), *VERSION_1_NAMES}  # of a head's tensors, in any format


def in_present_format(state: Mapping[str, Tensor]) -> State:
    """A head's state of any format. Raises ValueError if it is newer, or old and damaged."""
    saved = state.get("format_version", FORMAT_VERSION)
    if getattr(saved, "is_meta", False):
        saved = 2 if state.keys().isdisjoint(NEW_IN_FORMAT_3) else FORMAT_VERSION
    version = float(saved)
    require_known_format(version, "The head's state has")
    if "layout" in state:
        return _from_version_1(state)
    if version < 2.5 and {"center", "bulk"} <= state.keys():
        like = state["center"]
        blank = blank_state(Sizes(like.numel(), state["bulk"].numel()), False, like.dtype, like.device)
        return dict(state) | {name: blank[name] for name in ("format_version", *NEW_IN_FORMAT_3)}
    return dict(state)


def present_attributes(pickled: dict[str, Any]) -> dict[str, Any]:
    """A pickled head's attributes, of any format. Its buffers are left to `upgrade_in_place`."""
    gone = {"_settings", "_awaiting_fit", "_calls", "_tap"}
    options = {"_options": astuple(pickled["_settings"])} if "_settings" in pickled else {}
    return {"_class_names": None} | {name: pickled[name] for name in pickled.keys() - gone} | options


def upgrade_in_place(buffers: dict[str, Any], sizes: Sizes) -> None:
    """Bring a pickled head's buffers to the present format. Any that a subclass added stay as they are."""
    if "layout" in buffers or "feature_multipliers" not in buffers:
        upgraded = padded(in_present_format(buffers), sizes)
        others = {name: value for name, value in buffers.items() if name not in SAVED_NAMES}
        buffers.clear()
        buffers.update(upgraded | others)


def _from_version_1(old: Mapping[str, Tensor]) -> State:
    """Format 1 sized its buffers at each fit, and had neither shared directions nor a novelty score."""
    require_entries(old, VERSION_1_NAMES)
    features, classes, normalize = old["layout"].tolist()
    sizes = Sizes(features, classes)
    like = old["bulk"]
    center = old["center"]
    state = blank_state(sizes, normalize, like.dtype, like.device)
    if not like.numel():
        return state
    rank, spikes = (old[name].numel() // classes for name in ("curvature", "class_spikes"))
    products = classes * (1 + rank)
    expected = {
        "center": (features if center.numel() else 0,),
        "scale": (),
        "projection": (products, features),
        "intercept": (products,),
        "bulk": (classes,),
        "curvature": (classes, rank),
        "class_rows": (classes,),
        "class_noise": (classes,),
        "class_spikes": (classes, spikes),
    }
    require_shapes(old, expected)
    state |= {name: old[name].to(like) for name in (*expected, "member_names", "member_shares")}
    state["center"] = F.pad(center, (0, features - len(center)))  # Empty meant no shift.
    state["class_rows"] = to_digits(old["class_rows"]).to(like)
    if old["held_out"].numel():
        state["held_out"] = F.pad(old["held_out"], (0, 1), value=1)
    state["stamp"] = checksum_of(state)
    return padded(state, sizes)
