"""Members that are linear in the rows and in their squares along the discriminative directions."""

import torch
from torch import Tensor

from ..covariance import Discriminant, discriminant
from ..discriminative import Directions
from ..indexing import add_class_rows, spread_evenly, take
from ..linalg import add_lower_product, mirror
from ..logistic import logistic_steps
from ..regression import Design, Widened, regress_labels
from .family import Family, Member, SharedTerms
from .pooled import linear_and_cosine

_PROBE_ROWS = 32
_WIDE = 2


def squares_family(summary: Widened, probes: Tensor, directions: Directions, evidence: Tensor) -> Family:
    """The linear, cosine and ridge members, for classes whose means are worth `evidence` [K] rows."""
    found = discriminant(summary.means, summary.covariance.factor, probes)
    bias, weights = linear_and_cosine(found, evidence)
    # The ridge takes the classes as equally common, because the priors come last.
    ridge_bias, ridge_weights = regress_labels(found, torch.full_like(evidence, 1 / len(evidence)))
    bias, weights = torch.cat([bias, ridge_bias[None]]), torch.cat([weights, ridge_weights[None]])
    linear, readout = weights.split([directions.basis.shape[1], len(directions.mixing)], 2)
    members = [Member(f"{kind}, squares") for kind in ("linear", "cosine", "ridge")]
    return Family(members, bias, linear, shared=SharedTerms(readout, *directions))


def steps_family(
    design: Design, axes: Tensor, directions: Directions, found: Discriminant, evidence: Tensor, steps: int
) -> Family:
    """What steps towards the logistic fit add to the linear member of `found`. Consumes the design.

    They read the squares and the rows. Rows much wider than the squares are read along their principal
    axes [d, p] alone, which spares a large factorisation.
    """
    (counts, means, scatter, _), (rows, *squares), features = design.summary, design.residuals, axes.shape[1]
    bias, linear = (part[0] for part in linear_and_cosine(found, evidence))
    logits = take(torch.addmm(bias + counts.log(), means[:, :features], linear.T), design.labels).addmm_(
        rows, linear.T
    )
    cross, own = scatter.split([features, len(scatter)], 1)
    is_wide = features > _WIDE * len(scatter)
    if is_wide:
        rows, cross, means = (
            rows @ axes.T,
            cross @ axes.T,
            torch.cat([means[:, :features] @ axes.T, means[:, features:]], 1),
        )
    shares, width = counts.to(rows.dtype) / len(rows), rows.shape[1]
    center, corner = means.T @ shares, rows.new_zeros(width, width)
    add_lower_product(corner, rows, 1)
    means, covariance = (
        means - center,
        torch.cat([torch.cat([mirror(corner), cross.T], 1), torch.cat([cross, own], 1)]),
    )
    covariance.div_(len(rows)).addmm_(means.T * shares, means)
    blocks = [rows, *squares]
    for block, block_means in zip(blocks, means.split([block.shape[1] for block in blocks], 1), strict=True):
        add_class_rows(block, block_means, design.labels, 1)
    bias, weights = logistic_steps(blocks, covariance, design.labels, logits, steps)
    linear, shared = weights[None, :, :width], SharedTerms(weights[None, :, width:], *directions)
    member = Member("steps, squares", corrects=True)
    return Family(
        [member], (bias - weights @ center)[None], linear @ axes if is_wide else linear, shared=shared
    )


def design_probes(design: Design) -> Tensor:
    """A few residuals r, from near to far, whose summed r' A^-1 r gives tr(A^-1 S)."""
    chosen = spread_evenly(design.residuals[0].norm(dim=1).argsort(stable=True), _PROBE_ROWS)
    residuals = torch.cat([take(block, chosen) for block in design.residuals], 1)
    return residuals * (len(design.labels) / len(chosen) / design.summary.covariance.freedom).sqrt()
