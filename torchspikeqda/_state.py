"""The head's saved format."""

from collections.abc import Mapping

import torch
from torch import Tensor

FORMAT_VERSION = 1

# Buffers that a fit sizes, with their dtype; None is the head's own.
FITTED_BUFFERS = {
    "center": None,
    "scale": None,
    "projection": None,
    "intercept": None,
    "bulk": None,
    "curvature": None,
    "class_rows": torch.int64,
    "class_noise": None,
    "class_spikes": None,
    "member_names": torch.uint8,
    "member_shares": None,
    "held_out": None,
}


def header(features: int, classes: int, normalize: bool) -> dict[str, Tensor]:
    return {
        "format_version": torch.tensor(FORMAT_VERSION, device="cpu"),
        "layout": torch.tensor([features, classes, normalize], device="cpu"),
    }


def state_problem(state: Mapping[str, Tensor], features: int, classes: int) -> str | None:
    """Why a head of this size cannot take this state, or None if it can."""
    if "format_version" in state and int(state["format_version"]) > FORMAT_VERSION:
        return (
            f"The head's state has the newer format version {int(state['format_version'])}; this release "
            f"reads up to {FORMAT_VERSION}. Upgrade torchspikeqda."
        )
    missing = [name for name in ("format_version", "layout", *FITTED_BUFFERS) if name not in state]
    if missing:
        return f"The head's state is missing {missing}. Load a whole state dict, or refit the head."
    saved_features, saved_classes = state["layout"].tolist()[:2]
    if (saved_features, saved_classes) != (features, classes):
        return (
            f"The state has another shape: in_features={saved_features} and num_classes={saved_classes}, "
            f"but this head has {features} and {classes}. Load it into "
            f"SpikedQDAHead({saved_features}, {saved_classes})."
        )
    if not any(state[name].numel() for name in FITTED_BUFFERS):
        return None
    rank = state["curvature"].numel() // classes
    shapes = {
        "center": (features if state["center"].numel() else 0,),
        "scale": (),
        "projection": (classes * (1 + rank), features),
        "intercept": (classes * (1 + rank),),
        "bulk": (classes,),
        "curvature": (classes, rank),
        "class_rows": (classes,),
        "class_noise": (classes,),
        "class_spikes": (classes, state["class_spikes"].numel() // classes),
    }
    wrong = [name for name, shape in shapes.items() if state[name].shape != shape]
    return f"The head's state has the wrong shape in {wrong}. Load an unedited state dict." if wrong else None
