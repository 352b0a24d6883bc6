"""The one path from statistics to a head's buffers."""

import torch
from torch import Tensor

from ._data.statistics import ClassStatistics
from ._math.form import Form, Members, weighted_sum, without_center
from ._math.precision import exact_arithmetic
from ._math.rules.base import Given, Solution
from ._math.rules.blend import fit_blend
from ._math.rules.single import fit_fisher, fit_plugin
from ._math.training_set import Frame, standardize
from ._settings import Settings

_RULES = {"blend": fit_blend, "plugin": fit_plugin, "fisher": fit_fisher}
# A class that must never win scores this far below one that may: its probability rounds to zero.
_NEVER = 1000
# A center within this many spreads of zero costs about one digit if forward does not subtract it.
_SMALL_OFFSET = 3


class TooFewClassesError(ValueError):
    """The statistics do not yet hold two classes."""


def fit_buffers(statistics: ClassStatistics, settings: Settings, classes: int) -> dict[str, Tensor]:
    """Everything that a fit sets, on the statistics' device."""
    with exact_arithmetic(statistics._rows.device):
        counts = statistics.counts
        counts = torch.nn.functional.pad(counts, (0, classes - len(counts)))
        present = _present_classes(counts)
        data, frame = standardize(statistics._sample(), present)
        given = _given(settings, present, frame.scale)
        priors = _priors(settings, counts.to(frame.scale.dtype), present, given)
        solution = _RULES[settings.rule](data, given)
        del data
        total = weighted_sum(solution.families, solution.weights)
        buffers = _summary(solution, priors, present, counts)
        del solution
        form = _form(total, frame, priors, present, classes)
        if (frame.center / frame.scale).square().mean() <= _SMALL_OFFSET**2:
            form = without_center(form)
        if not all(part.sum().isfinite() for part in form):
            raise ValueError(
                "The fit overflowed. Check that noise_variance, if given, is on the scale of the "
                "embeddings' variance, or build the head with dtype=torch.float64."
            )
        return buffers | form._asdict()


def _present_classes(counts: Tensor) -> Tensor:
    present = counts.nonzero()[:, 0]
    if len(present) == 0:
        raise TooFewClassesError(
            "There are no rows to fit: the data is empty or every label is -100. Pass labelled embeddings."
        )
    if len(present) == 1:
        raise TooFewClassesError(
            f"A fit needs at least two classes, but only class {int(present)} has rows. Add rows of another."
        )
    return present


def _given(settings: Settings, present: Tensor, scale: Tensor) -> Given:
    ranks = noise = None
    if settings.rank is not None:
        ranks = torch.tensor(settings.rank, dtype=torch.int64, device=present.device)[present]
    if settings.noise_variance is not None:
        noise = torch.tensor(settings.noise_variance, dtype=scale.dtype, device=present.device)[present]
        noise = noise / scale / scale
        if not ((noise > 1e-12) & (noise < 1e12)).all():
            raise ValueError(
                f"noise_variance is far from the embeddings' variance of {float(scale) ** 2:.3g} a feature. "
                "Give it in their units (after any normalisation), or leave it as None."
            )
    return Given(ranks, noise)


def _priors(settings: Settings, counts: Tensor, present: Tensor, given: Given) -> Tensor:
    """Priors of the classes present, summing to one."""
    if settings.priors is not None:
        priors = torch.tensor(settings.priors, dtype=counts.dtype, device=counts.device)[present]
    elif settings.rule == "fisher" and given.complete:
        priors = torch.ones_like(counts)  # The paper's threshold, with nothing estimated beside it.
    else:
        priors = counts[present]
    if not priors.sum() > 0:
        raise ValueError("Every class that has rows has a prior of zero. Change priors, or add rows.")
    return priors / priors.sum()


def _form(total: Members, frame: Frame, priors: Tensor, present: Tensor, classes: int) -> Form:
    """Add the priors, leave the rows' span, and give every declared class a score."""
    bias = total.bias[0] + priors.log()
    allowed = torch.zeros(classes, dtype=torch.bool, device=present.device)
    allowed[present] = priors > 0
    # A class with no rows or no prior trails the most probable class, by more the further out x is.
    source = priors.argmax().repeat(classes)
    source[present] = torch.arange(len(present), device=present.device)
    source = torch.where(allowed, source, priors.argmax())
    margin = _NEVER * (~allowed).to(bias.dtype)
    projection = torch.cat([total.linear[0][source], total.directions[source].flatten(0, 1)])
    projection /= frame.scale
    return Form(
        frame.center,
        frame.scale,
        projection if frame.basis is None else projection @ frame.basis.T,
        torch.cat([(bias - total.bias.mean())[source] - margin, -total.offsets[source].flatten()]),
        (total.bulk[0] - total.bulk.mean())[source] - margin * 1e-6,
        total.weights[0][source],
    )


def _summary(solution: Solution, priors: Tensor, present: Tensor, counts: Tensor) -> dict[str, Tensor]:
    """The buffers behind `report()`."""
    noise, strengths, _ = solution.spikes
    strengths = strengths[:, : int((strengths > 0).sum(1).max())]
    held_out = solution.held_out
    estimate = priors.new_zeros(0) if held_out is None else held_out.accuracy_and_loss(priors)
    names = list("\n".join(solution.names).encode())
    return {
        "class_rows": counts,
        "class_noise": noise.new_zeros(len(counts)).index_copy(0, present, noise),
        "class_spikes": noise.new_zeros(len(counts), strengths.shape[1]).index_copy(0, present, strengths),
        "member_names": torch.tensor(names, dtype=torch.uint8, device=counts.device),
        "member_shares": solution.shares,
        "held_out": estimate if estimate.isfinite().all() else estimate[:0],
    }
