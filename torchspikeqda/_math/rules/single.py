"""A rule on its own: held-out rows choose what the user has not given, and calibrate it."""

from collections.abc import Callable, Sequence

from ..folds import score_held_out
from ..form import Members
from ..members.fisher import estimate_geometry, fisher_distance
from ..members.plugin import plugin_distance
from ..spectrum import Spectrum
from ..spikes import Spikes
from ..training_set import TrainingSet
from ..weights import temperature
from .base import Distance, Given, Solution, distance_members, estimate_spikes

# A tie goes to the first, which is the significance test's rank.
_FISHER_RANK_CAPS = (None, 8, 4, 3, 2, 1, 0)

_Rule = Callable[[TrainingSet, Spectrum, Spikes], Distance]


def fit_plugin(data: TrainingSet, given: Given) -> Solution:
    return _fit(data, given, lambda part, _, spikes: plugin_distance(spikes, part.features), [None])


def fit_fisher(data: TrainingSet, given: Given) -> Solution:
    caps = _FISHER_RANK_CAPS if given.ranks is None else [None]
    return _fit(data, given, lambda *model: fisher_distance(estimate_geometry(*model)), caps)


def _fit(data: TrainingSet, given: Given, rule: _Rule, caps: Sequence[int | None]) -> Solution:
    def members(part: TrainingSet, part_caps: Sequence[int | None]) -> tuple[list[Members], Spikes, str]:
        spectrum, candidates = estimate_spikes(part, given, part_caps)
        distances = [rule(part, spectrum, spikes) for spikes in candidates]
        return [distance_members(part, spectrum, distances)], candidates[0], distances[0].rule

    held_out = score_held_out(data, lambda part: members(part, caps)[0])
    one = data.rows.new_ones(1)
    best, weight = 0, one
    if held_out is not None:
        best = int(held_out.balanced_errors().argmin())
        held_out = held_out._replace(scores=held_out.scores[best, None])
        weight = one if given.complete else temperature(held_out)
    families, spikes, name = members(data, [caps[best]])
    return Solution(families, [name], weight, one, spikes, held_out and held_out.summed(weight))
