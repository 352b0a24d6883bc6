"""`SpikedQDAHead`, the head for one label per sample.

It inherits `forward`, the other ways to fit, and saving from `Head`. This file adds the constructor, `fit`,
the predictions and the novelty score.

It uses these parts of `Head`: `_checked` moves an input to the head's device and refuses NaN, `_state` knows
whether the buffers hold a fit, and `_task()` describes the input and the logits, whose class axis is not the
last for feature maps.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from ._base.head import Head
from ._fit.novelty import NoveltyParameters, Ranking
from ._inference import novelty_of
from ._inputs.weights import noticing_weights
from ._settings import checked_settings, checked_size
from ._state.format import NOVELTY_BUFFERS, RANKING_BUFFERS

_Self = TypeVar("_Self", bound="SpikedQDAHead")


class SpikedQDAHead(Head):
    """A quadratic classifier on a spiked covariance for each class, in the place of a linear probe.

    Such a covariance has the variance sigma^2 in all but a few stronger directions, the spikes. The head has
    nothing to train. Any number of threads may call it, also while one thread refits or loads it.

    Args:
        in_features: The width p of an embedding.
        num_classes: The number of classes K. Labels run from 0 to K - 1.
        class_names: K distinct strings. Labels may then be names.
        rule: "blend" stacks several base classifiers by cross-validation. "plugin" is the Gaussian
            likelihood. "fisher" is the two-class rule of Sifaou, Kammoun and Alouini (2020).
        rank: The number of spikes r, as one value or one per class. For "blend", the most that a class
            keeps. Estimated if None.
        noise_variance: The noise level sigma^2, as one value or one per class. Estimated if None.
        priors: None for the class frequencies, "uniform", "tempered" for the frequencies to the power 0.7,
            or K numbers, which are scaled to sum to one.
        normalize: Whether to scale each embedding to length one, in fitting and in `forward`.
        blocks: The widths of the embedding's parts, such as `MultiLayerFeatures.blocks`. The fit weighs each.
        device: Where the buffers live. If None, a head on the CPU follows the embeddings of its fit.
        dtype: float32 or float64, for the fit, the buffers and the logits. Half types give float32.

    Raises:
        TypeError, ValueError: If an argument is out of range.

    Example:
        >>> import torch
        >>> y = torch.arange(60) % 3
        >>> x = torch.randn(60, 16) + 5 * y[:, None]
        >>> head = SpikedQDAHead(16, 3, class_names=["ant", "bee", "cat"]).fit(x, y)
        >>> [head.class_names[index] for index in head.predict(x[:3])]
        ['ant', 'bee', 'cat']
    """

    def __init__(
        self,
        in_features: int,
        num_classes: int,
        *,
        class_names: Sequence[str] | None = None,
        rule: str = "blend",
        rank: int | Sequence[int] | Tensor | None = None,
        noise_variance: float | Sequence[float] | Tensor | None = None,
        priors: str | Sequence[float] | Tensor | None = None,
        normalize: bool = False,
        blocks: Sequence[int] | None = None,
        device: torch.device | str | int | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        features = checked_size("in_features", in_features)
        classes = checked_size("num_classes", num_classes)
        options = checked_settings(features, classes, rule, rank, noise_variance, priors, blocks)
        super().__init__(features, classes, options, class_names, normalize, device, dtype)

    @noticing_weights  # It warns if `groups` look like weights, which scikit-learn takes in that place.
    def fit(
        self: _Self,
        embeddings: Any,
        labels: Any,
        groups: Any = None,
        *,
        sample_weight: Any = None,
        unlabeled: Any = None,
    ) -> _Self:
        """Fit on embeddings that are in memory, as tensors or arrays.

        Args:
            embeddings: [N, in_features].
            labels: Class indices or names [N], with -100 to skip a sample, or probabilities [N, num_classes].
            groups: Integers [N]. Samples with the same one belong together, as views of one image do, and are
                held out together.
            sample_weight: Weights [N] that are not negative. Only their proportions matter.
            unlabeled: Embeddings [M, in_features] without labels, to learn from by self-training.

        Returns:
            This head.

        Raises:
            TypeError, ValueError: If the data is malformed, is not finite, or holds fewer than two classes.
                The head is then unchanged.
        """
        return self._fit_arrays(embeddings, labels, groups, sample_weight, unlabeled)

    @torch.no_grad()
    def predict(self, x: Any) -> Tensor:
        """Find each sample's most probable class.

        Args:
            x: Embeddings, as in `forward`, or an array.

        Returns:
            Class indices, in the logits' shape without the class axis.

        Raises:
            RuntimeError: If the head is not fitted.
            ValueError: If `x` has the wrong shape or, unlike in `forward`, holds NaN or infinity.
        """
        return self(self._checked(x)).argmax(self._task().class_axis)

    @torch.no_grad()
    def predict_proba(self, x: Any) -> Tensor:
        """Compute calibrated class probabilities.

        Args:
            x: As in `predict`.

        Returns:
            Probabilities, in the logits' shape.

        Raises:
            RuntimeError, ValueError: As in `predict`.
        """
        return self(self._checked(x)).softmax(self._task().class_axis)

    def novelty(self, x: Any) -> Tensor:
        """Score how unlike every class each sample is.

        Args:
            x: As in `predict`.

        Returns:
            The share of held-out training samples that look more familiar, from 0 to 1. So
            `novelty(x) > 0.95` flags about one familiar sample in twenty.

        Raises:
            RuntimeError: If the head is not fitted, or had too few samples to hold any out.
            ValueError: As in `predict`.
        """
        return self._novelty(self._checked(x))

    def _novelty(self, x: Tensor) -> Tensor:
        is_compiling = torch.compiler.is_dynamo_compiling()
        if not is_compiling:  # Under `torch.compile`, `_in_graph` below makes this check.
            self._state.require_fitted()
        if self._state.fitted and not self._state.has_novelty:
            raise RuntimeError(
                "This head has no novelty score. Either it was saved in format 1 and needs a refit, or it "
                "had too few samples to hold any out and needs more samples: at least eight, in classes that "
                "have two or more samples or groups."
            )

        def score() -> Tensor:
            parameters = NoveltyParameters(*[getattr(self, name) for name in NOVELTY_BUFFERS])
            ranking = Ranking(*[getattr(self, name) for name in RANKING_BUFFERS])
            return novelty_of(x, self._coefficients(), parameters, ranking, self._task(), self.normalize)

        if is_compiling:
            return self._in_graph(score)
        return self._state.consistently(score)  # It runs again if another thread refits meanwhile.

    def extra_repr(self) -> str:
        return (
            f"in_features={self.in_features}, num_classes={self.num_classes}, "
            f"rule={self._solver.options.rule!r}, normalize={self.normalize}, fitted={self.is_fitted}"
        )


def unchecked_novelty(head: SpikedQDAHead, x: Tensor) -> Tensor:
    """`head.novelty` without the check for NaN, which needs a host synchronization."""
    return head._novelty(x)
