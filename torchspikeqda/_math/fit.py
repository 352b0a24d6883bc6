"""The one path from a sample to a form, its novelty score and its summary."""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .form import Form
from .indexing import count_by_class
from .members.family import Family, weighted_sum
from .novelty import Landmarks, Ranking, landmarks_of, ranking_of
from .room import Room
from .rules.blend import fit_blend
from .rules.single import fit_fisher, fit_plugin
from .rules.validation import Progress
from .spikes import Given
from .training_set import Frame, Sample, standardize

RULES = {"blend": fit_blend, "plugin": fit_plugin, "fisher": fit_fisher}
# A class that must never win scores this far below one that may: its probability rounds to zero.
_NEVER = 1000


class TooFewClassesError(ValueError):
    """The statistics do not yet hold two classes."""


class Options(NamedTuple):
    """What the user chose. Values a class are tuples of length K."""

    rule: str
    rank: tuple[float, ...] | None
    noise_variance: tuple[float, ...] | None
    priors: tuple[float, ...] | None


class Summary(NamedTuple):
    rows: Tensor  # seen in each class, [K]
    wild: Tensor  # the rows that were set aside, []
    noise: Tensor  # [K], in units of the form's scale
    strengths: Tensor  # [K, R]
    names: list[str]  # of the members
    shares: Tensor  # [M]
    estimate: Tensor | None  # held-out accuracy and log-loss, [2]


class Fit(NamedTuple):
    form: Form
    landmarks: Landmarks
    ranking: Ranking | None
    summary: Summary


def fit_sample(
    draw: Callable[[], Sample], classes: int, options: Options, room: Room, progress: Progress
) -> Fit:
    """Fit on the sample that `draw` makes, which may declare fewer classes. Its rows are freed early."""
    sample = draw()
    counts, set_aside = count_by_class(sample.labels, len(sample.set_aside)), sample.set_aside
    counts = counts if sample.rest is None else counts + sample.rest.counts
    counts, set_aside = (F.pad(part, (0, classes - len(part))) for part in (counts, set_aside))
    present = _present_classes(counts)
    progress("moments")
    data, frame, weight, wild, one_group = standardize(sample, present)
    del sample
    given = _given(options, present, frame.scale)
    priors = _priors(options, (counts + set_aside)[present] * weight, present, given)
    model, weights, shares, held_out, distances = RULES[options.rule](data, given, room, progress)
    del data

    # A class with no rows borrows the most probable class's terms.
    places = torch.arange(len(present), device=present.device)
    own = priors.argmax().repeat(classes).index_put_((present,), places)
    predicted = priors.new_zeros(classes).index_put_((present,), (priors > 0).to(priors.dtype))
    form = _form(weighted_sum(model.families, weights), frame, priors, own, predicted)
    landmarks = _outside(landmarks_of(model.discriminant, model.spectrum), frame, own, present, predicted)
    ranking = estimate = None
    if held_out is not None and distances is not None:
        ranking = ranking_of(distances)
        # Rows held out of a single group say nothing about another.
        estimate = None if one_group else held_out.accuracy_and_loss(priors)
    parts = [form, (*landmarks, *(ranking or ())), [] if estimate is None else [estimate]]
    sums = [torch.stack([priors.sum(), *(part.sum() for part in group)]).sum() for group in parts]
    form_is_finite, novelty_is_finite, estimate_is_finite = torch.stack(sums).isfinite().tolist()
    if not form_is_finite:
        raise ValueError(
            "The fit overflowed. Check that noise_variance, if given, is on the scale of the "
            "embeddings' variance, or build the head with dtype=torch.float64."
        )
    noise, strengths = (
        part[own] * (counts > 0).view(-1, *[1] * (part.ndim - 1)) for part in model.spikes[:2]
    )
    names = [member.name for family in model.families for member in family.members]
    estimate = estimate if estimate_is_finite else None
    summary = Summary(counts + set_aside, wild + set_aside.sum(), noise, strengths, names, shares, estimate)
    return Fit(form, landmarks, ranking if novelty_is_finite else None, summary)


def _present_classes(counts: Tensor) -> Tensor:
    present = counts.nonzero()[:, 0]
    if len(present) == 0:
        raise TooFewClassesError(
            "There are no rows to fit: the data is empty or every label is ignored. Pass labelled embeddings."
        )
    if len(present) == 1:
        raise TooFewClassesError(
            f"A fit needs at least two classes, but only class {int(present)} has rows. Add rows of another."
        )
    return present


def _given(options: Options, present: Tensor, scale: Tensor) -> Given:
    ranks = noise = None
    if options.rank is not None:
        ranks = present.new_tensor([int(rank) for rank in options.rank])[present]
    if options.noise_variance is not None:
        noise = scale.new_tensor(options.noise_variance)[present] / scale / scale
        if not ((noise > 1e-12) & (noise < 1e12)).all():
            raise ValueError(
                f"noise_variance is far from the embeddings' variance of {float(scale) ** 2:.3g} a feature. "
                "Give it in their units (after any normalisation), or leave it as None."
            )
    return Given(ranks, noise)


def _priors(options: Options, frequencies: Tensor, present: Tensor, given: Given) -> Tensor:
    """Priors of the classes present, summing to one."""
    priors = frequencies
    if options.priors is not None:
        priors = frequencies.new_tensor(options.priors)[present]
        if not priors.sum() > 0:
            raise ValueError("Every class that has rows has a prior of zero. Change priors, or add rows.")
    elif options.rule == "fisher" and given.complete:
        priors = torch.ones_like(frequencies)  # The paper's threshold, with nothing estimated beside it.
    return priors / priors.sum()


def _form(total: Family, frame: Frame, priors: Tensor, own: Tensor, predicted: Tensor) -> Form:
    """Add the priors, leave the standard coordinates, and give every declared class a score."""
    assert total.linear is not None
    assert total.bulk is not None
    assert total.own is not None
    # A class with no rows or no prior trails the most probable class, by more the further out x is.
    source, margin = torch.where(predicted > 0, own, priors.argmax()), _NEVER * (1 - predicted)
    readout, basis, mixing = total.shared or (
        total.linear[..., :0],
        total.linear[0, :0],
        priors.new_zeros(0, 0),
    )
    bias = (total.bias[0] + priors.log() - total.bias.mean())[source] - margin
    return Form(
        frame.center,
        frame.scale,
        frame.outside(
            torch.cat([total.linear[0][source], total.own.directions[source].flatten(0, 1), basis])
        ),
        torch.cat([bias, -total.own.offsets[source].flatten(), bias.new_zeros(len(basis))]),
        (total.bulk[0] - total.bulk.mean())[source] - margin * 1e-6,
        total.own.weights[0][source],
        mixing,
        readout[0][source],
    )


def _outside(
    landmarks: Landmarks, frame: Frame, own: Tensor, present: Tensor, predicted: Tensor
) -> Landmarks:
    """Landmarks for x - center and every declared class. Only a predicted class has its own spikes."""
    both = torch.cat([own, own + len(present)])
    between = landmarks.between.new_zeros(len(own), len(landmarks.between)).index_put_(
        (present,), landmarks.between.T
    )
    return Landmarks(
        frame.outside(landmarks.projection[both]),
        landmarks.intercept[both],
        landmarks.squares[own],
        between.T,
        landmarks.forgiven[own] * predicted[:, None],
    )
