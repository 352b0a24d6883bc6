"""The module: buffers, and the ways to fill and use them."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from ._data.batches import Unpack, inputs_and_labels, to_device
from ._data.distributed import distributed_sampler, fit_across_ranks, rows_before_padding
from ._data.inputs import as_embeddings, require_finite
from ._data.passes import Unpadded, device_of, matching_call, separate, undisturbed
from ._data.statistics import DEFAULT_BUDGET, ClassStatistics, check_layout
from ._fit import fit_buffers
from ._math.form import Form, evaluate, is_being_captured
from ._math.precision import without_autocast
from ._report import Report, report_from
from ._settings import checked_settings, checked_size
from ._state import FITTED_BUFFERS, header, state_problem

_SCRATCH_ELEMENTS = 2**24


class SpikedQDAHead(nn.Module):
    """A quadratic classifier on a spiked covariance for each class, fitted in closed form.

    Args:
        in_features: The width p of an embedding.
        num_classes: The number of classes K. Labels run from 0 to K - 1.
        rule: "blend" weighs several closed-form rules on held-out rows. "plugin" is the Gaussian
            likelihood. "fisher" is the two-class rule of Sifaou, Kammoun and Alouini (2020).
        rank: The number of spikes r, as one value or one a class. For the blend, the most that a class
            keeps. Estimated if None.
        noise_variance: The noise level sigma^2, as one value or one a class. Estimated if None.
        priors: None for the class frequencies, "uniform", or K numbers, which are scaled to sum to one.
        normalize: Whether to scale each embedding to length one, in fitting and in `forward`.
        device: Where the buffers live. If None, a head on the CPU follows the embeddings of its fit.
        dtype: float32 or float64, for the fit, the buffers and the logits. Half types give float32.
    """

    center: Tensor
    scale: Tensor
    projection: Tensor
    intercept: Tensor
    bulk: Tensor
    curvature: Tensor

    def __init__(
        self,
        in_features: int,
        num_classes: int,
        *,
        rule: str = "blend",
        rank: int | Sequence[int] | Tensor | None = None,
        noise_variance: float | Sequence[float] | Tensor | None = None,
        priors: str | Sequence[float] | Tensor | None = None,
        normalize: bool = False,
        device: torch.device | str | int | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.in_features = checked_size("in_features", in_features)
        self.num_classes = checked_size("num_classes", num_classes)
        self.normalize = bool(normalize)
        self._settings = checked_settings(
            self.in_features, self.num_classes, rule, rank, noise_variance, priors
        )
        dtype = torch.get_default_dtype() if dtype is None else dtype
        if not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
            raise TypeError(f"dtype must be a floating-point type such as torch.float32, got {dtype!r}.")
        dtype = dtype if dtype == torch.float64 else torch.float32
        for name, value in header(self.in_features, self.num_classes, self.normalize).items():
            self.register_buffer(name, value.to(torch.get_default_device() if device is None else device))
        for name, own_dtype in FITTED_BUFFERS.items():
            self.register_buffer(name, torch.empty(0, dtype=own_dtype or dtype, device=device))
        self._device_given = device is not None
        self._awaiting_fit = False
        self._calls: list[Tensor] | None = None

    @property
    def is_fitted(self) -> bool:
        return self.bulk.numel() > 0

    def forward(self, x: Tensor) -> Tensor:
        """Logits [..., num_classes] for embeddings [..., in_features] or [N, in_features, 1, 1]."""
        x = self._embeddings(x)
        if self._calls is not None:
            self._calls.append(x.clone())
        if not self.is_fitted and (self._awaiting_fit or self._calls is not None):
            # Equal logits that depend on x, so that a loss can backpropagate.
            return (0 * x[..., :1].to(self.bulk.dtype)).repeat_interleave(self.num_classes, -1)
        self._require_fitted()
        rows = x.reshape(-1, self.in_features)
        size = max(1, _SCRATCH_ELEMENTS // self.projection.shape[0])
        with without_autocast(rows.device):
            # A captured graph must not depend on the batch size, so it takes the batch whole.
            if is_being_captured() or rows.shape[0] <= size:
                logits = self._logits(rows)
            else:
                logits = torch.cat([self._logits(block) for block in rows.split(size)])
        return logits.reshape(*x.shape[:-1], self.num_classes)

    def predict(self, x: Any) -> Tensor:
        """The most probable class of each row, [...]. Unlike `forward`, it refuses NaN and infinity."""
        return self._checked_logits(x).argmax(-1)

    def predict_proba(self, x: Any) -> Tensor:
        """Class probabilities [..., num_classes]. Unlike `forward`, it refuses NaN and infinity."""
        return self._checked_logits(x).softmax(-1)

    def fit(self, embeddings: Any, labels: Any) -> "SpikedQDAHead":
        """Fit on embeddings [N, in_features] and labels [N], as tensors or NumPy arrays."""
        return self.fit_statistics(self.new_statistics().update(embeddings, labels))

    def fit_loader(
        self,
        loader: Iterable[Any],
        model: Callable[[Any], Any] | None = None,
        *,
        unpack_batch: Unpack | None = None,
        memory_budget: int = DEFAULT_BUDGET,
        progress: bool = True,
    ) -> "SpikedQDAHead":
        """Fit on one pass over a loader, leaving the model and the random state as they were.

        Under `torch.distributed`, a loader with a `DistributedSampler` fits all ranks' rows together.

        Args:
            loader: Yields (inputs, labels) tuples or dicts.
            model: A backbone, a whole model that holds this head, or None if the inputs are embeddings.
            unpack_batch: A function from any other kind of batch to (inputs, labels).
            memory_budget: As in `new_statistics`.
            progress: Whether to show a progress bar.
        """
        if not (model is None or callable(model)):
            raise TypeError(
                f"The model is a {type(model).__name__}. Call fit_loader(loader, model), in that order."
            )
        statistics = self.new_statistics(memory_budget=memory_budget)
        device = device_of(model) or self.bulk.device
        distributed = distributed_sampler(loader) is not None and torch.distributed.is_initialized()
        quiet = not progress or (distributed and torch.distributed.get_rank() > 0)
        unpadded = Unpadded(rows_before_padding(loader), self.in_features)
        if isinstance(model, nn.parallel.DistributedDataParallel):
            model = model.module
        with undisturbed(model, device), separate(loader) as own_loader:
            batches = tqdm(own_loader, desc="Fitting the head", unit="batch", disable=quiet)
            for number, batch in enumerate(batches):
                inputs, labels = inputs_and_labels(batch, unpack_batch)
                if model is not None:
                    inputs = self._embed(model, to_device(inputs, device), labels)
                try:
                    statistics.update(*unpadded(inputs, labels))
                except ValueError as error:
                    raise ValueError(f"In batch {number} of the loader: {error}") from None
        return self.fit_statistics(statistics, distributed=distributed)

    def new_statistics(self, *, memory_budget: int = DEFAULT_BUDGET) -> ClassStatistics:
        """Empty statistics for this head, which keep at most `memory_budget` bytes of rows."""
        return ClassStatistics(
            self.in_features, self.num_classes, self.normalize, self.bulk.dtype, memory_budget
        )

    def fit_statistics(self, statistics: ClassStatistics, *, distributed: bool = False) -> "SpikedQDAHead":
        """Fit on collected statistics, which are not changed.

        With `distributed`, every rank must make this call, and each gets the fit of all their rows.
        """
        buffers = self._solve(statistics, distributed)
        absent = (buffers["class_rows"] == 0).nonzero()[:, 0].tolist()
        if absent:
            listed = ", ".join(map(str, absent[:10])) + (", ..." if len(absent) > 10 else "")
            warnings.warn(
                f"{len(absent)} of {self.num_classes} classes have no rows and will never be predicted: "
                f"{listed}. Add rows for them, or lower num_classes.",
                stacklevel=2,
            )
        follows = not self._device_given and self.bulk.device.type == "cpu"
        self._install(buffers, statistics._rows.device if follows else self.bulk.device)
        return self

    def report(self) -> Report:
        """What the fit learned, and its own estimate of accuracy and log-loss."""
        self._require_fitted()
        return report_from(dict(self.named_buffers(remove_duplicate=False)))

    def extra_repr(self) -> str:
        return (
            f"in_features={self.in_features}, num_classes={self.num_classes}, "
            f"rule={self._settings.rule!r}, normalize={self.normalize}, fitted={self.is_fitted}"
        )

    def _embeddings(self, x: Any) -> Tensor:
        embeddings = as_embeddings(x, self.in_features)
        return embeddings if isinstance(x, Tensor) else embeddings.to(self.bulk)

    def _logits(self, rows: Tensor) -> Tensor:
        form = Form(self.center, self.scale, self.projection, self.intercept, self.bulk, self.curvature)
        return evaluate(form, rows.to(self.bulk.dtype), self.normalize)

    @torch.no_grad()
    def _checked_logits(self, x: Any) -> Tensor:
        x = self._embeddings(x).to(self.bulk.device)
        if not is_being_captured():
            require_finite(x.reshape(-1, self.in_features), self.bulk.dtype)
        return self(x)

    def _require_fitted(self) -> None:
        if not self.is_fitted:
            raise RuntimeError(
                "This SpikedQDAHead is not fitted. Call head.fit(embeddings, labels) or "
                "head.fit_loader(loader, model), train with the RefitHead callback, or load a fitted state."
            )

    @contextmanager
    def _recording(self) -> Iterator[list[Tensor]]:
        """Collect the inputs of `forward`, which meanwhile accepts being unfitted."""
        calls: list[Tensor] = []
        before, self._calls = self._calls, calls
        try:
            yield calls
        finally:
            self._calls = before

    def _embed(self, model: Callable[[Any], Any], inputs: Any, labels: Tensor) -> Any:
        """What enters this head if the model calls it, and otherwise the model's output."""
        with self._recording() as calls:
            output = model(inputs)
        return matching_call(calls, labels) if calls else output

    def _solve(self, statistics: ClassStatistics, distributed: bool) -> dict[str, Tensor]:
        if not isinstance(statistics, ClassStatistics):
            raise TypeError(f"Expected the result of new_statistics(), got a {type(statistics).__name__}.")
        layout = statistics._features, statistics._classes, statistics._normalize
        check_layout(layout, (self.in_features, self.num_classes, self.normalize))

        def fit(merged: ClassStatistics) -> dict[str, Tensor]:
            return fit_buffers(merged, self._settings, self.num_classes)

        return fit_across_ranks(statistics, fit) if distributed else fit(statistics)

    def _install(self, buffers: dict[str, Tensor], device: torch.device) -> None:
        """Replace every buffer in one step, so that an interruption leaves a whole head."""
        with torch.inference_mode(False), torch.no_grad():
            buffers = header(self.in_features, self.num_classes, self.normalize) | buffers
            placed = {
                name: value.to(device, self.get_buffer(name).dtype, copy=True).contiguous()
                for name, value in buffers.items()
            }
        self._buffers.update(placed)

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        """Take the saved buffers at their own sizes, all or none. A parent module calls this too."""
        state = {key[len(prefix) :]: value for key, value in state_dict.items() if key.startswith(prefix)}
        unexpected_keys += [prefix + name for name in state if name not in self._buffers]
        state = {name: value for name, value in state.items() if name in self._buffers}
        if not state:
            missing_keys += [prefix + name for name in self._buffers]
        elif problem := state_problem(state, self.in_features, self.num_classes):
            error_msgs.append(problem)
        else:
            device = self.bulk.device
            if local_metadata.get("assign_to_params_buffers"):
                device = state["bulk"].device
                self.to(state["bulk"].dtype)
            self._install(state, device)
            self.normalize = bool(state["layout"][2])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "SpikedQDAHead":
        """Follow `.to()` and its kin, but not below float32: the score's terms cancel too much."""

        def convert(before: Tensor) -> Tensor:
            after = fn(before)
            if not before.is_floating_point():
                return after if after.dtype == before.dtype else before.to(after.device)
            return after if after.element_size() >= 4 else before.float().to(after.device)

        return super()._apply(convert, recurse)

    def __getstate__(self) -> dict[str, Any]:
        """A copy made while a callback collects is not itself being collected for."""
        return super().__getstate__() | {"_awaiting_fit": False, "_calls": None}
