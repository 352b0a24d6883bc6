"""The types that carry the samples through a fit, before and after preprocessing.

`preprocess.py` turns the `Collected` samples into `Preprocessed` ones. Those hold the `TrainingSet` that the
classifiers are built on, and the `Transform` that leads to its coordinates.

- In *standard coordinates* the samples have a mean of 0, and a mean square of 1 per feature.
- With few samples, the fit works in their *span*, which has d < p coordinates. Otherwise d = p.
- Samples that did not fit into memory are *past the memory budget*. Only their moments remain: the classes'
  weights and means, and the within-class scatter.
- A *group* holds samples that belong together, such as the views of one image.
- A class's *effective sample size* is the number of independent, equally weighted samples that it amounts to.
  Uneven weights and groups lower it.

Axes: N samples in memory, p features, d coordinates, and K classes.
"""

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
    """What was gathered from the batches. Each sample is in `x`, is summed in `rest`, or was an outlier.

    Equal samples with the same label and group are one row of `x`, which has their summed weight.
    """

    x: Tensor  # distinct samples, [N, p], sorted by class and hash
    targets: Targets  # their labels and weights
    hashes: Tensor  # of the samples' contents, [N]
    groups: Tensor | None  # ids, [N]
    copies: Tensor  # how often each was seen, [N]
    rest: Moments | None  # of the samples that did not fit into the memory budget
    counts: Tensor  # all the samples seen, [K]
    outliers: Tensor  # how many were dropped while collecting, []
    outlier_totals: Tensor  # their weight, [K]

    @property
    def totals(self) -> Tensor:
        """The weight of each class [K], without the outliers that were dropped while collecting."""
        totals = self.targets.totals(like=self.x)
        return totals + self.rest.totals if self.rest else totals


class TrainingSet(NamedTuple):
    """The samples in standard coordinates, with a mean weight of 1. Every class has some weight.

    A cross-validation fold's set shares `x` with the whole set, and has fewer `active` samples.
    """

    x: Tensor  # [N, d], sorted by class and key
    targets: Targets
    # [N], distances from near the class mean. Sorting by them gives an order that does not depend on the
    # order of arrival, a rotation of the features, or the classes' numbers.
    keys: Tensor
    groups: Tensor | None  # numbers from 0, [N]; None if no two samples share a group, or if all do
    active: Tensor  # indices of the samples that are not held out
    sizes: list[int]  # how many active samples each class has
    kept: Moments  # of the active samples that were kept in memory
    moments: Moments  # of those and of any past the memory budget; `kept` itself if there are none
    # Each class's effective sample size per unit of weight. `efficiency.kept` goes with the weights in
    # `kept`, and `efficiency.overall` with those in `moments`.
    efficiency: Efficiency
    features: int  # p
    shrinkage: float  # a factor on every ridge that is added to the within-class covariance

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
        """The set that a fold trains on: without the samples of a mask [N], of which class k has taken[k].

        Their moments are subtracted from the whole set's, which is faster than summing the others again.
        """
        index = true_places(mask, sum(taken))
        removed = moments_of(take(self.x, index), self.targets.part(index))
        sizes = [size - count for size, count in zip(self.sizes, taken, strict=True)]
        smaller = self._replace(active=true_places(~mask, sum(sizes)), sizes=sizes)
        if self.is_past_budget and self.groups is None:
            # Subtract from both `moments` and `kept`. That overwrites `removed.scatter`, so the first
            # subtraction gets a copy.
            moments = add_moments(self.moments, removed._replace(scatter=removed.scatter.clone()), sign=-1)
            return smaller._replace(kept=add_moments(self.kept, removed, sign=-1), moments=moments)
        # Either all the samples are in memory, or there are groups. Samples past the budget may then belong
        # to a held-out group, and cannot be taken out of their sum. So the fold uses only those in memory.
        return smaller.in_memory(add_moments(self.kept, removed, sign=-1))

    def in_memory(self, moments: Moments) -> "TrainingSet":
        """A copy of the set that has these moments, and nothing past the memory budget."""
        efficiency = self.efficiency._replace(overall=self.efficiency.kept)
        return self._replace(kept=moments, moments=moments, efficiency=efficiency)


class Span(NamedTuple):
    """Coordinates in the span of the samples X, from the Cholesky factor L of their inner products XX'.

    The rows of L have the same inner products as the samples, so they are the samples in those coordinates.
    """

    x: Tensor  # X, [N, p]
    factor: Tensor  # L, with XX' = LL', [N, N]

    @staticmethod
    def of(x: Tensor) -> "Span":
        # XX' may be singular, so a ridge is added before factorizing it. Its diagonal is about p, and
        # `variance_floor` is 100 machine epsilons, so the ridge is about ten rounding errors of the diagonal.
        ridge = variance_floor(x) * x.shape[1] / 10
        return Span(x, factor=shrunk_factor(gram(x.T), ridge))


class Transform(NamedTuple):
    """The map to standard coordinates, (x - center) * multipliers / scale, and from there to any span."""

    center: Tensor  # [p]
    multipliers: Tensor  # [p]
    scale: Tensor  # []
    span: Span | None

    def apply(self, x: Tensor) -> Tensor:
        """Center and scale x [N, p], without reducing it to the span."""
        return (x - self.center).mul_(self.multipliers / self.scale)

    def from_span(self, vectors: Tensor) -> Tensor:
        """Convert weights [..., d] on span coordinates to equivalent ones [..., p] on `apply`'s output.

        A sample z has the span coordinates L^-1 X z, so weights v become X' L'^-1 v.
        """
        if not self.span:
            return vectors
        flat = unwhiten(vectors.flatten(0, -2), self.span.factor) @ self.span.x
        return flat.view(*vectors.shape[:-1], len(self.center))


class Preprocessed(NamedTuple):
    """The training set, and what preprocessing found out. K counts only the classes that have samples."""

    data: TrainingSet
    transform: Transform
    present: Tensor  # for each of the set's classes, its index among the head's classes, [K]
    counts: Tensor  # the samples seen in each of the head's classes
    scaling: Scaling  # how the features' multipliers were chosen
    frequencies: Tensor  # of the classes, [K], on any scale
    usual_frequencies: Tensor | None  # the same without the effect of a few huge weights; None if unweighted
    outliers: Tensor  # how many samples were dropped, []
    one_group: bool  # whether all the samples are in the same group
    pull_factors: Tensor | None  # by which small, distant classes were pulled in to the center, [K]

    @property
    def samples(self) -> Tensor:
        """The samples [N, p] in standard coordinates, not reduced to their span."""
        span = self.transform.span
        return span.x if span else self.data.x

    @contextmanager
    def rescaled(self, factors: Tensor | None) -> Iterator[TrainingSet]:
        """Temporarily multiply each feature of the training set by one of factors [p].

        Without a span, the samples are rescaled in place and then back, because they may fill the whole
        memory budget.
        """
        data = self.data
        span = self.transform.span
        if factors is None:
            yield data
        elif span:
            x = Span.of(span.x * factors).factor.contiguous()  # The rescaled samples have another span.
            moments = moments_of(x, data.targets)
            yield data._replace(x=x, kept=moments, moments=moments)
        else:
            kept = data.kept.scaled(factors)
            moments = data.moments.scaled(factors) if data.is_past_budget else kept
            data.x.mul_(factors)
            yield data._replace(kept=kept, moments=moments)
            data.x.div_(factors)
