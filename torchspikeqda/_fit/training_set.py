"""The samples before and after preprocessing, and the transform that leads from one to the other."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from torch import Tensor

from .._common.indexing import take, true_places
from .linalg import gram, shrunk_factor, unwhiten, variance_floor
from .moments import Moments, Targets, add_moments, moments_of
from .sample_size import Efficiency
from .scaling import Scaling


class Collected(NamedTuple):
    """The contents of the statistics. Each sample seen is in `x`, is summed in `rest`, or was an outlier."""

    x: Tensor  # distinct samples, [N, p], sorted by class and hash
    targets: Targets
    hashes: Tensor  # [N]
    groups: Tensor | None  # ids, [N]
    copies: Tensor  # how often each was seen, [N]
    rest: Moments | None  # of the samples that did not fit into the memory budget
    counts: Tensor  # all the samples seen, [K]
    outliers: Tensor  # how many were dropped while collecting, []
    outlier_totals: Tensor  # their weight, [K]

    @property
    def totals(self) -> Tensor:
        """The weight of each class [K], without the outliers that were dropped while collecting."""
        totals = self.targets.totals(self.x)
        return totals + self.rest.totals if self.rest else totals


class TrainingSet(NamedTuple):
    """Samples in standard coordinates: mean 0, mean square 1 per feature, and mean weight 1.

    Every class has some weight.
    """

    x: Tensor  # [N, d], sorted by class and key; d < p where the fit works in the samples' span
    targets: Targets
    # [N], distances from near the class mean. Sorting by them gives an order that does not depend on the
    # order of arrival, a rotation of the features, or the classes' numbers.
    keys: Tensor
    groups: Tensor | None  # numbers from 0, [N]; None if no two samples share one
    active: Tensor  # indices of the samples that are not held out
    sizes: list[int]  # the active samples with each label
    kept: Moments  # of the active samples
    moments: Moments  # of those and of any past the memory budget; `kept` itself if there are none
    efficiency: Efficiency
    features: int  # p
    shrinkage: float  # multiplies every shrinkage of the within-class covariance

    @property
    def labels(self) -> Tensor:
        return self.targets.labels

    @property
    def classes(self) -> int:
        return self.targets.classes

    @property
    def width(self) -> int:
        """d, the number of coordinates that the fit works in."""
        return self.x.shape[1]

    @property
    def is_past_budget(self) -> bool:
        """Whether `moments` also cover samples that are no longer in memory."""
        return self.moments is not self.kept

    @property
    def kept_size(self) -> Tensor:
        """The effective number of the samples in memory, []."""
        return self.kept.totals @ self.efficiency.kept

    @property
    def effective_sizes(self) -> Tensor:
        """Each class's effective sample size n_k, [K]."""
        return (self.moments.totals * self.efficiency.overall).clamp(min=1)

    def without(self, mask: Tensor, taken: list[int]) -> "TrainingSet":
        """The set without the samples of a mask [N], which holds `taken` samples of each class."""
        index = true_places(mask, sum(taken))
        gone = moments_of(take(self.x, index), self.targets.part(index))
        sizes = [size - count for size, count in zip(self.sizes, taken, strict=True)]
        smaller = self._replace(active=true_places(~mask, sum(sizes)), sizes=sizes)
        if self.is_past_budget and self.groups is None:
            moments = add_moments(self.moments, gone._replace(scatter=gone.scatter.clone()), -1)
            return smaller._replace(kept=add_moments(self.kept, gone, -1), moments=moments)
        # With groups, samples past the budget may belong to a held-out group. They cannot be subtracted from
        # their sum, so the fold uses only the samples in memory.
        return smaller.in_memory(add_moments(self.kept, gone, -1))

    def in_memory(self, moments: Moments) -> "TrainingSet":
        """The set with these moments, of samples in memory, and with nothing past the memory budget."""
        efficiency = self.efficiency._replace(overall=self.efficiency.kept)
        return self._replace(kept=moments, moments=moments, efficiency=efficiency)


class Span(NamedTuple):
    """Coordinates in the span of the samples X. The rows of L are the samples in those coordinates."""

    x: Tensor  # X, [N, p]
    factor: Tensor  # L, with XX' = LL', [N, N]

    @staticmethod
    def of(x: Tensor) -> "Span":
        rounding = variance_floor(x) * x.shape[1] / 10
        return Span(x, shrunk_factor(gram(x.T), rounding))


class Transform(NamedTuple):
    """Standard coordinates are (x - center) * multipliers / scale, then reduced to any span."""

    center: Tensor  # [p]
    multipliers: Tensor  # [p]
    scale: Tensor  # []
    span: Span | None

    def apply(self, x: Tensor) -> Tensor:
        """Center and scale x [N, p], without reducing it to the span."""
        return (x - self.center).mul_(self.multipliers / self.scale)

    def from_span(self, vectors: Tensor) -> Tensor:
        """Convert weights [..., d] on span coordinates to equivalent ones [..., p] on `apply`'s output."""
        if not self.span:
            return vectors
        flat = unwhiten(vectors.flatten(0, -2), self.span.factor) @ self.span.x
        return flat.view(*vectors.shape[:-1], len(self.center))


class Preprocessed(NamedTuple):
    data: TrainingSet
    transform: Transform
    present: Tensor  # for each of the set's classes, its index among the head's classes, [K]
    counts: Tensor  # the samples seen in each declared class
    scaling: Scaling
    frequencies: Tensor  # of the classes, [K], on any scale
    usual_frequencies: Tensor | None  # the same without the effect of a few huge weights; None if unweighted
    outliers: Tensor  # how many samples were dropped, []
    one_group: bool
    pull_factors: Tensor | None  # see `far_classes.py`, [K]

    @property
    def samples(self) -> Tensor:
        """The samples [N, p] in standard coordinates, not reduced to their span."""
        span = self.transform.span
        return span.x if span else self.data.x

    @contextmanager
    def rescaled(self, factors: Tensor | None) -> Iterator[TrainingSet]:
        """Temporarily multiply each feature of the training set by one of factors [p].

        The samples are rescaled in place and then back, because they may fill the whole memory budget.
        """
        data = self.data
        span = self.transform.span
        if factors is None:
            yield data
        elif span:
            x = Span.of(span.x * factors).factor.contiguous()
            moments = moments_of(x, data.targets)
            yield data._replace(x=x, kept=moments, moments=moments)
        else:
            kept = data.kept.scaled(factors)
            moments = data.moments.scaled(factors) if data.is_past_budget else kept
            data.x.mul_(factors)
            yield data._replace(kept=kept, moments=moments)
            data.x.div_(factors)
