"""The saved format of an anomaly head: the names and shapes of its buffers, and what they hold.

A *state* is a dict of those tensors. Every one is floating point, because tools that average a model's
buffers truncate integer ones. A count is stored as `DIGITS` digits to the base 256, which stay exact even in
bfloat16.

The head measures a sample's distance from normal data. Its `Model` of that data has *prototypes*, which are
centers from k-means, and a *spiked* covariance: the same variance in all but a few strong `directions`.
`HeldOut` has the distances and scores of normal samples in cross-validation. From those, a score is turned
into a *novelty*, the chance that a normal sample scores lower.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from .._common.indexing import take
from .._common.version import FORMAT_VERSION, require_known_format
from .._fit.anomaly.calibration import SCORE_QUANTILES, HeldOut
from .._fit.anomaly.model import MOST_SPIKES, PROTOTYPES, Model
from .._fit.anomaly.predictive import THRESHOLDS
from .checks import require_entries, require_shapes
from .checksum import CHECKSUM_SIGNS, checksum_of
from .format import DIGITS, State, to_digits
from .rearranging import pad_to


def shapes(features: int) -> dict[str, tuple[int, ...]]:
    """Every buffer's shape, in the order of a state dict."""
    spikes = min(MOST_SPIKES, features)
    return {
        "format_version": (),
        "normalized": (),  # 1 if the embeddings are scaled to length one, else 0
        "stamp": (CHECKSUM_SIGNS,),  # a checksum that tells one fit from an average of fits, or zeros
        # The fields of `Model`: prototypes of the normal data, and its spiked covariance.
        "center": (features,),
        "scale": (),  # The model works on (x - center) / scale.
        "prototypes": (PROTOTYPES, features),
        "directions": (spikes, features),
        "shrinkage": (spikes,),  # the share of each direction that whitening removes
        "bulk": (),  # the factor that turns a whitened length into a distance
        # What cross-validation found.
        "novelty_thresholds": (THRESHOLDS,),  # the log score at each of a fixed grid of novelties
        "held_out_scores": (SCORE_QUANTILES,),  # evenly spaced quantiles of the scores
        "held_out_distances": (2,),  # the median and the 99th percentile
        "held_out_counts": (2, DIGITS),  # the numbers of samples, and of groups that were held out together
    }


NAMES = tuple(shapes(features=0))


def blank_state(
    features: int, normalize: bool, dtype: torch.dtype, device: torch.device | str | int | None
) -> State:
    """The state of an unfitted head."""
    nonzero = {"format_version": FORMAT_VERSION, "normalized": normalize, "scale": 1}
    return {
        name: torch.full(shape, float(nonzero.get(name, 0)), dtype=dtype, device=device)
        for name, shape in shapes(features).items()
    }


def state_of(model: Model, held_out: HeldOut, normalize: bool) -> State:
    """A fit's tensors, padded to the buffers' shapes.

    Missing directions are zeros. Missing prototypes repeat the real ones, since a row of zeros would act as
    another prototype.
    """
    like = model.center  # for its dtype and device
    state = blank_state(len(model.center), normalize, like.dtype, like.device)
    prototype_index = torch.arange(PROTOTYPES, device=like.device) % len(model.prototypes)
    counts = torch.tensor([held_out.samples, held_out.groups], device="cpu")
    values = model._asdict() | {
        "prototypes": take(model.prototypes, prototype_index),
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
    """Return a state's number of features. Raises ValueError unless an anomaly head can take the state."""
    # The version comes first, since a newer format may have other entries. One that is missing or misshapen
    # is refused by the later checks, and one on the meta device has no value to check.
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
