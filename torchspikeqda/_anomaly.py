"""`SpikedAnomalyHead`, which learns what is normal, and measures how far a sample is from it.

Its results come in three steps. `forward` gives a distance for each embedding, or for each position of a
feature map. `score` reduces those to one number per sample. `novelty` ranks that number among the scores of
held-out normal samples.

The base class `Head` has `forward`, which calls `_output`, and the code to fit and save. Its `_checked` moves
an input to the head's device and refuses NaN. The fit lives in buffers, of which `bulk` gives the dtype.
"""

from typing import Any, TypeVar

import torch
from torch import Tensor

from ._anomaly_report import AnomalyReport, anomaly_report_from
from ._base.head import Head
from ._common.messages import described
from ._common.precision import without_autocast
from ._fit.anomaly.model import Model, scores_of
from ._fit.anomaly.predictive import novelty_from
from ._fit.fit import Options
from ._inference import distances_of
from ._inputs.task import AnomalyTask
from ._settings import checked_size
from ._solver import AnomalySolver
from ._state import files
from ._state.buffers import AnomalyBuffers, at_least_float32

_Self = TypeVar("_Self", bound="SpikedAnomalyHead")


class SpikedAnomalyHead(Head):
    """A head for anomaly detection, fitted on normal embeddings or feature maps alone.

    Calling it gives a distance: [N] for embeddings [N, in_features], and [N, H, W] for maps
    [N, in_features, H, W]. That is the geometric mean of two distances. One is the Mahalanobis distance under
    a spiked covariance, which has the same variance in all but a few strong directions. The other is the
    distance to the nearest of 512 prototypes from k-means.

    It can be fitted on a loader or in training, saved and exported as `SpikedQDAHead` is. Any labels given to
    `fit_loader`, `record` or its statistics are ignored. If the samples exceed the fit's `memory_budget`, a
    uniform subset of whole maps is kept.

    Args:
        in_features: The width p of an embedding, or the number of channels.
        normalize: Whether to scale each embedding or position to length one, in fitting and in `forward`.
        device: Where the buffers live. If None, a head on the CPU follows the embeddings of its fit.
        dtype: float32 or float64, for the fit, the buffers and the distances. Half types give float32.

    Raises:
        TypeError, ValueError: If an argument is out of range.

    Example:
        >>> import torch
        >>> head = SpikedAnomalyHead(8).fit(torch.randn(20, 8, 6, 6))
        >>> maps = torch.randn(1, 8, 6, 6)
        >>> maps[0, :, 2, 3] += 20
        >>> head(maps).shape, bool(head.novelty(maps) > 0.95)
        (torch.Size([1, 6, 6]), True)
    """

    _solver_type = AnomalySolver
    _task_type = AnomalyTask
    _buffers_type = AnomalyBuffers
    novelty_thresholds: Tensor

    def __init__(
        self,
        in_features: int,
        *,
        normalize: bool = False,
        device: torch.device | str | int | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        features = checked_size("in_features", in_features)
        super().__init__(
            features,
            classes=1,
            options=Options(),
            names=None,
            normalize=normalize,
            device=device,
            dtype=dtype,
        )

    def fit(self: _Self, embeddings: Any, groups: Any = None) -> _Self:
        """Fit on normal samples that are in memory, as tensors or arrays.

        Args:
            embeddings: Embeddings [N, in_features], or maps [N, in_features, H, W].
            groups: Integers [N]. Samples with the same one, such as views of one object, are held out
                together and count once. If None, each sample is a group. At least two are needed.

        Returns:
            This head.

        Raises:
            TypeError, ValueError: If the data is malformed, not finite or too little. The head is then
                unchanged.
        """
        return self._fit_arrays(embeddings, labels=None, groups=groups, weights=None, unlabeled=None)

    def record(
        self, embeddings: Any, labels: Any = None, groups: Any = None, *, sample_weight: Any = None
    ) -> None:
        """Say what to fit on, in a training step that `RefitHead` records or a model that `fit_loader` runs.

        Args:
            embeddings: As in `fit`.
            labels: Ignored.
            groups: As in `fit`.
            sample_weight: Must be None.
        """
        # A compiled graph reports `record` and `forward` through one operator, which tells them apart by
        # whether there are labels. So pass empty labels, and not None.
        super().record(embeddings, torch.empty(0), groups, sample_weight=sample_weight)

    @torch.no_grad()
    def score(self, x: Any) -> Tensor:
        """Compute one anomaly score per sample: its distance, or the mean of a map's largest 1% of them.

        Args:
            x: Embeddings or maps, as a tensor or an array.

        Returns:
            Scores [N]. Higher is more anomalous.

        Raises:
            RuntimeError: If the head is not fitted.
            ValueError: If `x` has the wrong shape or, unlike in `forward`, holds NaN or infinity.
        """
        return self.score_of(self(self._checked(x)))

    @torch.no_grad()
    def novelty(self, x: Any) -> Tensor:
        """Estimate the share of new normal samples that would look more ordinary than each of these.

        About 5% of normal samples exceed 0.95, if they are of the same kind and size as those of the fit.

        Args:
            x: As in `score`.

        Returns:
            Values from 0 to 1, [N].

        Raises:
            RuntimeError, ValueError: As in `score`.
        """
        # `consistently` runs this again if another thread installs a new fit meanwhile.
        return self._state.consistently(lambda: self.novelty_of(self.score(x)))

    def score_of(self, distances: Tensor) -> Tensor:
        """Compute `score` from distances that are already known.

        Args:
            distances: What `forward` returned, [N] or [N, H, W].

        Returns:
            Scores [N].

        Raises:
            TypeError, ValueError: If the distances are no tensor of such a shape.
        """
        _require_tensor(distances, "distances", source="head(x)")
        if distances.ndim < 2:
            return distances
        if distances.ndim != 3:
            raise ValueError(
                f"Expected distances [N] or [N, H, W], got {list(distances.shape)}. Pass the result of "
                "head(x), or call head.score(x)."
            )
        return scores_of(distances.flatten(1))

    def novelty_of(self, scores: Tensor) -> Tensor:
        """Compute `novelty` from scores that are already known.

        Args:
            scores: What `score` or `score_of` returned, [N].

        Returns:
            Values from 0 to 1, [N].

        Raises:
            RuntimeError: If the head is not fitted.
            TypeError: If the scores are no tensor.
        """
        _require_tensor(scores, "scores", source="head.score(x)")
        if not torch.compiler.is_dynamo_compiling():
            # This raises if the head is unfitted, unless this thread is collecting the inputs for a fit.
            self._listener.require_usable(self.training)
        thresholds = self.novelty_thresholds.to(at_least_float32(self.bulk.dtype))
        with without_autocast(thresholds.device):
            return novelty_from(thresholds, scores.to(thresholds.dtype).to(thresholds.device))

    def report(self) -> AnomalyReport:  # type: ignore[override]
        """Describe the fit.

        Returns:
            The scores and distances of held-out normal samples.

        Raises:
            RuntimeError: If the head is not fitted.
        """
        return anomaly_report_from(self._fitted_state())

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, normalize={self.normalize}, fitted={self.is_fitted}"

    @classmethod
    def _unfitted_like(cls: type[_Self], saved: files.SavedHead) -> _Self:
        """An unfitted head on the meta device, into which `load` installs the saved tensors."""
        return cls(saved.sizes.features, device="meta", dtype=saved.state["bulk"].dtype)

    def _arguments(self) -> dict[str, Any]:
        return {"kind": files.ANOMALY_KIND, "in_features": self.in_features, "normalize": self.normalize}

    def _output(self, x: Tensor) -> Tensor:
        model = Model(*[getattr(self, name) for name in Model._fields])
        return distances_of(x, model, self._task(), self.normalize)


def _require_tensor(values: Any, name: str, source: str) -> None:
    if not (isinstance(values, Tensor) and values.is_floating_point()):
        raise TypeError(f"The {name} must be a tensor of floats, got {described(values)}. Pass {source}.")
