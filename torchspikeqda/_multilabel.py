"""The head for any number of labels per sample.

The base class `Head` has `forward`, the code to fit and save, and `_checked`, which moves an input to the
head's device and refuses NaN. This class gives it a solver for the multi-label fit, and a task that checks
multi-label targets.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from ._base.head import Head
from ._fit.fit import Options
from ._inputs.task import TagTask
from ._inputs.weights import noticing_weights
from ._settings import checked_blocks, checked_size
from ._solver import MultilabelSolver

_Self = TypeVar("_Self", bound="SpikedQDAMultilabelHead")


class SpikedQDAMultilabelHead(Head):
    """A head for tagging, with one calibrated logit per label, as `nn.BCEWithLogitsLoss` expects.

    All labels are fitted together, in one pass over the samples. The head is fitted, saved and exported as
    `SpikedQDAHead` is, and also has its `record` for a fit during training.

    Args:
        in_features: The width p of an embedding.
        num_labels: The number of labels K.
        class_names: K distinct strings. A sample's targets may then be a list of names.
        normalize: Whether to scale each embedding to length one, in fitting and in `forward`.
        blocks: The widths of the embedding's parts, such as `MultiLayerFeatures.blocks`. The fit weighs each.
        device: Where the buffers live. If None, a head on the CPU follows the embeddings of its fit.
        dtype: float32 or float64, for the fit, the buffers and the logits. Half types give float32.

    Raises:
        TypeError, ValueError: If an argument is out of range.

    Example:
        >>> import torch
        >>> x = torch.randn(200, 8)
        >>> head = SpikedQDAMultilabelHead(8, 2).fit(x, x[:, :2] > 0)
        >>> head.predict(torch.tensor([3.0, -3, 0, 0, 0, 0, 0, 0])).tolist()
        [1, 0]
    """

    _solver_type = MultilabelSolver
    _task_type = TagTask

    def __init__(
        self,
        in_features: int,
        num_labels: int,
        *,
        class_names: Sequence[str] | None = None,
        normalize: bool = False,
        blocks: Sequence[int] | None = None,
        device: torch.device | str | int | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        features = checked_size("in_features", in_features)
        labels = checked_size("num_labels", num_labels)
        options = Options(blocks=checked_blocks(blocks, features))
        super().__init__(features, labels, options, class_names, normalize, device, dtype)

    @property
    def num_labels(self) -> int:
        """The number of labels."""
        return self.num_classes

    @noticing_weights  # It warns if `groups` look like weights, which scikit-learn takes in that place.
    def fit(
        self: _Self,
        embeddings: Any,
        labels: Any,
        groups: Any = None,
        *,
        sample_weight: Any = None,
        unlabeled: None = None,
    ) -> _Self:
        """Fit on embeddings that are in memory, as tensors or arrays.

        Args:
            embeddings: [N, in_features].
            labels: [N, num_labels] of 0 and 1, or of probabilities. A row of -100 skips its sample.
            groups: As in `SpikedQDAHead.fit`.
            sample_weight: As in `SpikedQDAHead.fit`.
            unlabeled: Must be None: this head does no self-training.

        Returns:
            This head.

        Raises:
            TypeError, ValueError: If the data is malformed, not finite or empty. The head is then unchanged.
        """
        return self._fit_arrays(embeddings, labels, groups, sample_weight, unlabeled)

    @torch.no_grad()
    def predict(self, x: Any) -> Tensor:
        """Find the labels that are more probable than not.

        Args:
            x: Embeddings, as in `forward`, or an array.

        Returns:
            Integers 0 and 1, [..., num_labels].

        Raises:
            RuntimeError: If the head is not fitted.
            ValueError: If `x` has the wrong shape or, unlike in `forward`, holds NaN or infinity.
        """
        return (self(self._checked(x)) > 0).long()

    @torch.no_grad()
    def predict_proba(self, x: Any) -> Tensor:
        """Compute each label's calibrated probability.

        Args:
            x: As in `predict`.

        Returns:
            The sigmoids of the logits, [..., num_labels].

        Raises:
            RuntimeError, ValueError: As in `predict`.
        """
        return self(self._checked(x)).sigmoid()

    def extra_repr(self) -> str:
        sizes = f"in_features={self.in_features}, num_labels={self.num_labels}"
        return f"{sizes}, normalize={self.normalize}, fitted={self.is_fitted}"

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"kind": "SpikedQDAMultilabelHead"}
