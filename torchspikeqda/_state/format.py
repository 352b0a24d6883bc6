"""The saved format of a classifier head: the names and shapes of its buffers, and what they hold.

A *state* is a dict of those tensors. `shapes` lists them all, `blank_state` makes the state of an unfitted
head, and `state_of` makes that of a fit. The functions after those decode the values that are not stored as
they are. The shapes follow from the constructor's arguments alone. They give the head a *capacity*, and a fit
that needs less is padded with zeros.

With z = (embedding - center) * feature_multipliers, the logit of class k is

    bias_k + linear_k . z + bulk_k |z / scale|^2
           + sum_j curvature_kj (u_kj . z - offset_kj)^2 + sum_s readout_ks (v_s . z)^2

The directions u are the class's own. The directions v are shared by all classes, and `mixing` makes them from
principal components. A class's *spikes* are the directions in which it varies more than its noise level. The
*novelty score* says how unlike every class a sample is, from two distances to the class means.

Every tensor is floating point, even where it holds whole numbers or text, because tools that average a
model's buffers truncate integer ones. A cast to bfloat16 keeps whole numbers exact only up to 256. So a
count is stored as its digits to the base 256, and text as its bytes.
"""

from collections.abc import Mapping
from enum import Enum
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.version import FORMAT_VERSION
from .._fit import novelty
from .._fit.fit import Fit
from .._fit.quadratic import Capacity
from .checksum import CHECKSUM_SIGNS, checksum_of

# The buffers for the fields of `fit.novelty`, the parameters of the novelty score, and for those of
# `fit.ranking`, the score's distribution on held-out samples. Both lists are in the fields' order.
NOVELTY_BUFFERS = (
    "novelty_projection",
    "novelty_intercept",
    "novelty_squares",
    "novelty_between",
    "novelty_forgiven",
)
RANKING_BUFFERS = ("novelty_multipliers", "novelty_quantiles", "novelty_margin")
# The buffers that the present format 3 added to format 2. Some loaders bypass `load_state_dict` and set each
# buffer by its name, so a file of format 2 leaves these uninitialized. The head then uses their defaults,
# until its `eval()` has filled them.
NEW_IN_FORMAT_3 = ("feature_multipliers", "scaling_power", "class_priors", "unlabeled_samples")
DIGITS = 6  # of a count
_BITS_PER_DIGIT = 8
# A class that was too small for cross-validation is marked by adding this fraction to the last digit of its
# count. A buffer of its own would be missing from older files, and so be left uninitialized as described
# above. Older releases round the digits, and so ignore the mark.
_UNEVALUATED_MARK = 0.25
_MAX_CLASSIFIERS = 32
_NAME_BYTES = 512

State = dict[str, Tensor]


class Sizes(NamedTuple):
    """The numbers that decide every buffer's shape."""

    features: int  # p
    classes: int  # K
    directions: int = 0  # R, the number of each class's own directions u
    spikes: int = 0  # the spikes of each class whose strengths are reported
    components: int = 0  # d, the principal components that span the directions which the classes share
    squares: int = 0  # S, the number of those shared directions v
    multilabel: bool = False

    @property
    def interface(self) -> tuple[int, int, bool]:
        """What a saved state and a head must agree on. The other sizes are capacity, and may differ."""
        return self.features, self.classes, self.multilabel


class Status(Enum):
    """What a head's buffers hold."""

    UNFITTED = 0
    FITTED = 1
    AVERAGED = 2  # an average of different fits, as weight averaging leaves it. It cannot be used.


def shapes(sizes: Sizes) -> dict[str, tuple[int, ...]]:
    """Every buffer's shape, in the order of a state dict."""
    features = sizes.features
    classes = sizes.classes
    # `projection` has a row for each class's linear term, each of its directions, and each component.
    projection_rows = classes * (1 + sizes.directions) + sizes.components
    result = {
        "format_version": (),
        "normalized": (),  # 1 if the embeddings are scaled to length one, else 0
        "stamp": (CHECKSUM_SIGNS,),  # the checksum of the fit, or zeros without one
        # The coefficients of the logits. `_fit/quadratic.py` has the formula.
        "center": (features,),
        "scale": (),
        "projection": (projection_rows, features),
        "intercept": (projection_rows,),
        "bulk": (classes,),
        "curvature": (classes, sizes.directions),
        "mixing": (sizes.squares, sizes.components),
        "readout": (classes, sizes.squares),
        "feature_multipliers": (features,),
    }
    if not sizes.multilabel:
        result |= {
            # The novelty score: the parameters of its two distances, and their held-out distribution.
            "novelty_projection": (2 * classes, features),
            "novelty_intercept": (2 * classes,),
            "novelty_squares": (classes,),
            "novelty_between": (min(classes, features), classes),
            # The share of the squared distance along each of a class's top spikes that the score ignores.
            "novelty_forgiven": (classes, min(sizes.directions, novelty.SPIKES)),
            "novelty_multipliers": (2,),
            "novelty_quantiles": (novelty.QUANTILES,),
            "novelty_margin": (),
            # From here on, the buffers describe the fit, for its report.
            "class_noise": (classes,),  # each class's variance in the directions that are not spikes
            "class_spikes": (classes, sizes.spikes),  # the spikes' strengths
        }
    return result | {
        "class_rows": (classes, DIGITS),  # the number of samples in each class
        "class_priors": (classes,),
        "wild_rows": (DIGITS,),  # the number of outliers
        "unlabeled_samples": (DIGITS,),
        "scaling_power": (),  # how far the features were standardized, from 0 (not at all) to 1
        "member_names": (_NAME_BYTES,),  # of the base classifiers that the fit stacks, one name per line
        "member_shares": (_MAX_CLASSIFIERS,),  # their shares of the stacked classifier
        # The cross-validated accuracy and log-loss, and the effective number of samples behind them. That
        # number is 0 if the fit has no such estimate, and 1 if an older release did not record it.
        "held_out": (3,),
    }


def sizes_for(features: int, classes: int, capacity: Capacity) -> Sizes:
    """The sizes of a single-label head with this capacity."""
    return Sizes(
        features=features,
        classes=classes,
        # A class's own directions are its spikes, and those that classifiers on the pooled covariance add.
        directions=capacity.spikes + capacity.within_class,
        spikes=capacity.spikes,
        components=capacity.components,
        squares=capacity.squares,
    )


def sizes_of(state: Mapping[str, Tensor]) -> Sizes:
    """Read the sizes off the shapes of a state's tensors."""
    classes, directions = state["curvature"].shape
    squares, components = state["mixing"].shape
    multilabel = "class_spikes" not in state
    spikes = 0 if multilabel else state["class_spikes"].shape[-1]
    return Sizes(state["center"].numel(), classes, directions, spikes, components, squares, multilabel)


def blank_state(
    sizes: Sizes, normalize: bool, dtype: torch.dtype, device: torch.device | str | int | None
) -> State:
    """The state of an unfitted head, whose logits are all zero."""
    nonzero = {
        "format_version": FORMAT_VERSION,
        "normalized": normalize,
        "scale": 1,
        "feature_multipliers": 1,
    }
    return {
        name: torch.full(shape, float(nonzero.get(name, 0)), dtype=dtype, device=device)
        for name, shape in shapes(sizes).items()
    }


def state_of(fit: Fit, normalize: bool) -> State:
    """A fit's tensors under their saved names, not yet padded to the head's capacity."""
    like = fit.coefficients.scale  # for its dtype and device
    # Start from a blank state, so that whatever the fit lacks has its default value. It is made for 0
    # features, so that its large tensors take no memory. A fit without novelty parameters is a multi-label
    # one.
    blank_sizes = Sizes(features=0, classes=len(fit.priors), multilabel=fit.novelty is None)
    state = blank_state(blank_sizes, normalize, like.dtype, like.device)
    state.update(fit.coefficients._asdict())
    if fit.ranking:
        state.update(zip(RANKING_BUFFERS, fit.ranking, strict=True))
    if fit.novelty:
        state.update(zip(NOVELTY_BUFFERS, fit.novelty, strict=True))
    if fit.spikes:
        state["class_noise"] = fit.spikes.noise
        state["class_spikes"] = fit.spikes.strengths
    if fit.estimate is not None:
        state["held_out"] = fit.estimate

    class_counts = to_digits(fit.counts).to(like)
    if fit.unevaluated:
        class_counts[fit.counts.new_tensor(fit.unevaluated), -1] += _UNEVALUATED_MARK
    name_bytes = list("\n".join(fit.names).encode())
    return state | {
        "stamp": checksum_of(state),
        "class_rows": class_counts,
        "class_priors": fit.priors,
        "wild_rows": to_digits(fit.outliers).to(like),
        "unlabeled_samples": to_digits(fit.outliers.new_tensor(fit.unlabeled)).to(like),
        "scaling_power": like.new_tensor(fit.power),
        "member_names": like.new_tensor(name_bytes),
        "member_shares": fit.shares,
    }


def to_digits(counts: Tensor) -> Tensor:
    """Integers [...] as their digits [..., DIGITS] to the base 256, the lowest digit first."""
    shifts = _BITS_PER_DIGIT * torch.arange(DIGITS, device=counts.device)
    return (counts[..., None] >> shifts) & (2**_BITS_PER_DIGIT - 1)


def from_digits(digits: list[float]) -> int:
    return sum(round(digit) << (_BITS_PER_DIGIT * place) for place, digit in enumerate(digits))


def absent_classes(state: Mapping[str, Tensor]) -> list[int]:
    """The classes that a single-label fit has no samples of."""
    is_single_label = "class_spikes" in state
    if not is_single_label:
        return []
    return [label for label, digits in enumerate(state["class_rows"].tolist()) if not any(digits)]


def unevaluated_classes(state: Mapping[str, Tensor]) -> list[int]:
    """The classes that have samples, but no part in the fit's held-out figures."""
    fractions = [abs(digit - round(digit)) for digit in state["class_rows"][:, -1].tolist()]
    return [label for label, fraction in enumerate(fractions) if fraction > _UNEVALUATED_MARK / 2]


def classifier_names(state: Mapping[str, Tensor]) -> list[str]:
    """The names of the base classifiers. A damaged buffer gives garbled names instead of an error."""
    name_bytes = bytes(round(value) % 256 for value in state["member_names"].nan_to_num().tolist())
    return name_bytes.rstrip(b"\0").decode(errors="replace").split("\n")
