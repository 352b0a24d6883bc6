"""The default rule: closed-form members, summed with weights that held-out rows choose."""

import torch

from ..folds import score_held_out
from ..form import Members
from ..members.fisher import estimate_geometry, fisher_distance
from ..members.plugin import plugin_distance
from ..members.pooled import SHRINKAGES, pooled_members
from ..spikes import Spikes
from ..training_set import TrainingSet
from ..weights import blend_weights
from .base import Given, Solution, distance_members, estimate_spikes

_RANK_CAPS = {"1 spike": 1, "4 spikes": 4, "all spikes": None}
_FALLBACK = "linear, shrinkage 1"


def fit_blend(data: TrainingSet, given: Given) -> Solution:
    names = _names(data.classes)
    sizes = _class_size_member(data)
    held_out = score_held_out(data, lambda part: [*_members(part, given)[0], sizes])
    families, spikes = _members(data, given)
    if held_out is None:
        weights = shares = data.rows.new_tensor([name == _FALLBACK for name in names])
    else:
        weights, shares = blend_weights(held_out, anchor=names.index(_FALLBACK))
    return Solution([*families, sizes], names, weights, shares, spikes, held_out and held_out.summed(weights))


def _names(classes: int) -> list[str]:
    return [
        *(f"{kind}, shrinkage {shrinkage:g}" for shrinkage in SHRINKAGES for kind in ("linear", "cosine")),
        *(f"pooled, {cap}" for cap in list(_RANK_CAPS)[1:]),
        *(f"plug-in, {cap}" for cap in _RANK_CAPS),
        *(f"fisher, {cap}" for cap in _RANK_CAPS if classes == 2),
        "class size",
    ]


def _members(data: TrainingSet, given: Given) -> tuple[list[Members], Spikes]:
    spectrum, spikes = estimate_spikes(data, given, list(_RANK_CAPS.values()), always_test=True)
    distances = [plugin_distance(capped, data.features) for capped in spikes]
    for distance in distances:  # The error of an estimated mean adds p / n_k to every squared distance.
        distance.bias.add_(data.features / (2 * data.moments.counts.to(distance.bias.dtype)))
    if data.classes == 2:
        distances += [fisher_distance(estimate_geometry(data, spectrum, capped)) for capped in spikes]
    families = [pooled_members(data, spectrum, spikes[1:]), distance_members(data, spectrum, distances)]
    return families, spikes[-1]


def _class_size_member(data: TrainingSet) -> Members:
    """The score 1 / n_k. It keeps the whole set's counts, as a fold's would give its labels away."""
    counts, means, _ = data.moments
    inverse = 1 / counts[None].to(means.dtype)
    return Members(
        bias=inverse - inverse.min(),
        linear=torch.zeros_like(means)[None],
        bulk=torch.zeros_like(inverse),
        weights=means.new_zeros(1, data.classes, 0),
        directions=means.new_zeros(data.classes, 0, means.shape[1]),
        offsets=means.new_zeros(data.classes, 0),
    )
