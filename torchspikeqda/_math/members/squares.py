"""Members that are linear in the rows and in their squares along the discriminative directions."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..covariance import discriminant
from ..discriminative import Directions
from ..indexing import spread_evenly, take
from ..regression import Design, logistic_steps, regress_labels
from .family import Family, Member, SharedTerms
from .pooled import linear_and_cosine

_PROBE_ROWS = 32
_STEPS = 6
# The errors of training rows are optimistic. A ridge above the mean variance of 1 keeps the steps to the
# few strong directions, where that matters least.
_STEP_RIDGE = 2.0


def squares_family(design: Design, directions: Directions, evidence: Tensor) -> Family:
    """The linear, cosine and ridge members, for classes whose means are worth `evidence` [K] rows."""
    found = discriminant(design.means, design.covariance.factor, _probe_residuals(design))
    bias, weights = linear_and_cosine(found, evidence)
    # The ridge takes the classes as equally common, because the priors come last.
    ridge_bias, ridge_weights = regress_labels(found, torch.full_like(evidence, 1 / len(evidence)))
    members = [Member(f"{kind}, squares") for kind in ("linear", "cosine", "ridge")]
    return _family(
        members, torch.cat([bias, ridge_bias[None]]), torch.cat([weights, ridge_weights[None]]), directions
    )


def steps_family(design: Design, directions: Directions, bias: Tensor, linear: Tensor) -> Family:
    """The change in a linear member, of bias [K] and weights [K, p], in a few steps towards the logistic fit."""
    linear = F.pad(linear, (0, len(directions.mixing)))
    bias, weights = logistic_steps(design.damped(_STEP_RIDGE), bias, linear, _STEPS)
    return _family([Member("steps, squares", corrects=True)], bias[None], weights[None], directions)


def _family(members: list[Member], bias: Tensor, weights: Tensor, directions: Directions) -> Family:
    features = directions.basis.shape[1]
    return Family(
        members, bias, weights[..., :features], shared=SharedTerms(weights[..., features:], *directions)
    )


def _probe_residuals(design: Design) -> Tensor:
    """A few residuals r, from near to far, whose summed r' A^-1 r gives tr(A^-1 S)."""
    chosen = spread_evenly(design.residuals[0].norm(dim=1).argsort(stable=True), _PROBE_ROWS)
    residuals = torch.cat([take(block, chosen) for block in design.residuals], 1)
    return residuals * (len(design.labels) / len(chosen) / design.covariance.freedom).sqrt()
