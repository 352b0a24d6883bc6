"""Convert the heads that earlier releases saved, as tensors or as pickles, to the present format 3.

- Format 1 is known by its `layout` entry, which holds the numbers of features and classes, and `normalize`.
  It sized its buffers at each fit, and so left them empty in an unfitted head. It lacks the buffers for the
  directions that all classes share, for the novelty score and for the checksum (`stamp`).
- Format 2 lacks only the four buffers that `NEW_IN_FORMAT_3` names.

A buffer that an old format lacks gets the value that it has in an unfitted head, from `blank_state`. The
checksum is the exception, and is computed. `shapes(sizes)` gives each present buffer's shape by its name.

`in_present_format` converts a state, which is a dict of a head's tensors. The two functions at the end are
for a pickled head.
"""

from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import torch.nn.functional as F
from torch import Tensor

from .._common.version import FORMAT_VERSION, is_older_format, require_known_format
from .checks import require_entries, require_shapes
from .checksum import checksum_of
from .format import NEW_IN_FORMAT_3, Sizes, State, blank_state, shapes, to_digits
from .rearranging import padded

_VERSION_1_NAMES = (
    "format_version",
    "layout",
    "center",
    "scale",
    "projection",
    "intercept",
    "bulk",
    "curvature",
    "class_rows",
    "class_noise",
    "class_spikes",
    "member_names",
    "member_shares",
    "held_out",
)
# The names of a classifier head's tensors, in any format.
SAVED_NAMES = {*shapes(Sizes(features=0, classes=0)), *_VERSION_1_NAMES}
_OBSOLETE_ATTRIBUTES = {"_settings", "_awaiting_fit", "_calls", "_tap"}  # of old pickles


def in_present_format(state: Mapping[str, Tensor]) -> State:
    """Convert a head's state of any format. Raises ValueError if it is newer, or old and damaged."""
    version = _version_of(state)
    require_known_format(version, "The head's state has")
    if "layout" in state:
        return _from_version_1(state)
    # Converting needs these two tensors for their sizes. Without them, the caller's checks refuse the state.
    if is_older_format(version, than=3) and "center" in state and "bulk" in state:
        return _from_version_2(state)
    return dict(state)


def _version_of(state: Mapping[str, Tensor]) -> float:
    saved = state.get("format_version", FORMAT_VERSION)
    if getattr(saved, "is_meta", False):  # It has no value, so go by the buffers' names.
        return 2 if state.keys().isdisjoint(NEW_IN_FORMAT_3) else FORMAT_VERSION
    return float(saved)


def _from_version_1(old: Mapping[str, Tensor]) -> State:
    require_entries(old, _VERSION_1_NAMES)
    features, classes, normalize = old["layout"].tolist()
    sizes = Sizes(features, classes)
    like = old["bulk"]  # for its dtype and device
    state = blank_state(sizes, normalize, like.dtype, like.device)
    is_unfitted = old["bulk"].numel() == 0
    if is_unfitted:
        return state

    expected = _version_1_shapes(old, features, classes)
    require_shapes(old, expected)
    # The two `member_` tensors name and weigh the stacked classifiers. Their lengths vary, so are not
    # checked.
    state |= {name: old[name].to(like) for name in (*expected, "member_names", "member_shares")}
    state["center"] = F.pad(old["center"], (0, features - len(old["center"])))  # Empty meant no shift.
    state["class_rows"] = to_digits(old["class_rows"]).to(like)  # Counts are stored as digits to base 256.
    if old["held_out"].numel():
        # To the accuracy and the log-loss, append a sample size of 1, which stands for an unknown one.
        state["held_out"] = F.pad(old["held_out"], (0, 1), value=1)
    state["stamp"] = checksum_of(state)
    return padded(state, sizes)  # This fills each tensor up with zeros to its present shape.


def _version_1_shapes(old: Mapping[str, Tensor], features: int, classes: int) -> dict[str, tuple[int, ...]]:
    """The shapes that the tensors of a fitted head of format 1 must have."""
    directions = old["curvature"].numel() // classes
    spikes = old["class_spikes"].numel() // classes
    projection_rows = classes * (1 + directions)
    return {
        "center": (features if old["center"].numel() else 0,),
        "scale": (),
        "projection": (projection_rows, features),
        "intercept": (projection_rows,),
        "bulk": (classes,),
        "curvature": (classes, directions),
        "class_rows": (classes,),
        "class_noise": (classes,),
        "class_spikes": (classes, spikes),
    }


def _from_version_2(old: Mapping[str, Tensor]) -> State:
    """Give the new buffers the values that they have in an unfitted head."""
    center = old["center"]
    sizes = Sizes(features=center.numel(), classes=old["bulk"].numel())
    blank = blank_state(sizes, normalize=False, dtype=center.dtype, device=center.device)
    return dict(old) | {name: blank[name] for name in ("format_version", *NEW_IN_FORMAT_3)}


def present_attributes(pickled: dict[str, Any]) -> dict[str, Any]:
    """Convert a pickled head's attributes, of any format. Its buffers are left to `upgrade_in_place`."""
    attributes: dict[str, Any] = {"_class_names": None}  # Early pickles have no names.
    attributes |= {name: pickled[name] for name in pickled.keys() - _OBSOLETE_ATTRIBUTES}
    if "_settings" in pickled:  # Format 1 held the options as a dataclass.
        attributes["_options"] = astuple(pickled["_settings"])
    return attributes


def upgrade_in_place(buffers: dict[str, Any], sizes: Sizes) -> None:
    """Bring a pickled head's buffers to the present format. Any that a subclass added stay as they are."""
    # Only format 1 has a layout, and only format 3 has `feature_multipliers`.
    is_format_1_or_2 = "layout" in buffers or "feature_multipliers" not in buffers
    if is_format_1_or_2:
        upgraded = padded(in_present_format(buffers), sizes)
        of_subclass = {name: value for name, value in buffers.items() if name not in SAVED_NAMES}
        buffers.clear()
        buffers.update(upgraded | of_subclass)
