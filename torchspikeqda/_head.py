"""The module, and the ways to fit and use it.

The functions below the class are its interface for the rest of the package.
"""

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NoReturn, TypeVar

import torch
from torch import Tensor

from ._data.batches import Unpack
from ._data.collect import collect
from ._data.inputs import as_real_tensor
from ._data.ranks import stop_broadcasting
from ._data.rows import Layout, require_finite
from ._data.statistics import DEFAULT_BUDGET, ClassStatistics, device_of_rows, statistics_for
from ._data.tap import Tap
from ._fitting import room_of, solve
from ._guard import GuardedBuffers
from ._inference import logits_of, novelty_of, traced_call
from ._math.fit import Options
from ._math.form import Form
from ._math.novelty import Landmarks, Ranking
from ._math.precision import is_being_captured
from ._migration import present_attributes
from ._report import Report, report_from
from ._settings import checked_settings, checked_size
from ._state import LANDMARKS, RANKING, State, Status, sizes_for

_Self = TypeVar("_Self", bound="SpikedQDAHead")


class SpikedQDAHead(GuardedBuffers):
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

    bulk: Tensor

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
        features, classes = checked_size("in_features", in_features), checked_size("num_classes", num_classes)
        options = checked_settings(features, classes, rule, rank, noise_variance, priors)
        dtype = torch.get_default_dtype() if dtype is None else dtype
        if not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
            raise TypeError(f"dtype must be a floating-point type such as torch.float32, got {dtype!r}.")
        sizes = sizes_for(features, classes, room_of(features, classes, options))
        super().__init__(sizes, bool(normalize), dtype, device)
        self.in_features, self.num_classes, self._options, self._tap = features, classes, options, Tap()
        self._device_given = device is not None
        self._left_out_of_ddp = False

    def forward(self, x: Tensor) -> Tensor:
        """Logits [..., num_classes] for embeddings [..., in_features] or [N, in_features, 1, 1]."""
        if isinstance(x, torch.fx.Proxy):
            return traced_call(self, x)
        self._require_usable()
        x = x if isinstance(x, Tensor) else self._placed(x)
        logits = logits_of(x, self._form(), self._layout(), self.normalize)
        if self._tap.calls is not None:
            self._tap.calls.append((x.clone(), logits))
        return logits

    def predict(self, x: Any) -> Tensor:
        """The most probable class of each row. Unlike `forward`, it refuses NaN and infinity."""
        return self._checked_logits(x).argmax(self._layout().class_axis)

    def predict_proba(self, x: Any) -> Tensor:
        """Class probabilities, in the logits' shape. Unlike `forward`, it refuses NaN and infinity."""
        return self._checked_logits(x).softmax(self._layout().class_axis)

    def novelty(self, x: Any) -> Tensor:
        """For each row, the share of held-out training rows that look more familiar, from 0 to 1.

        So `novelty(x) > 0.95` flags about one familiar row in twenty. It refuses NaN and infinity.
        """
        x = self._checked(x)
        self._require_fitted()
        if not (self._reading.ranks_novelty or self._reading.status is Status.UNFITTED):
            raise RuntimeError(
                "This head has no novelty score. Either it was saved in format 1 and needs a refit, or it "
                "had too few rows to hold any out and needs more rows: at least eight, in classes that have "
                "two or more rows or groups."
            )
        landmarks, ranking = ([getattr(self, name) for name in names] for names in (LANDMARKS, RANKING))
        return novelty_of(
            x, self._form(), Landmarks(*landmarks), Ranking(*ranking), self._layout(), self.normalize
        )

    def fit(self: _Self, embeddings: Any, labels: Any, groups: Any = None) -> _Self:
        """Fit on embeddings [N, in_features] and labels [N], as tensors or NumPy arrays.

        Rows with the same integer in `groups` [N] belong together, as views of one image do.
        """
        return self.fit_statistics(self.new_statistics().update(embeddings, labels, groups))

    def fit_loader(
        self: _Self,
        loader: Iterable[Any],
        model: Callable[..., Any] | None = None,
        *,
        unpack_batch: Unpack | None = None,
        memory_budget: int = DEFAULT_BUDGET,
        progress: bool = True,
        distributed: bool | None = None,
    ) -> _Self:
        """Fit on one pass over a loader, leaving the model and the random state as they were.

        Args:
            loader: Yields (inputs, labels) tuples, dicts, or a tokenizer's output with labels.
            model: A backbone, a whole model that holds this head, or None if the inputs are embeddings.
            unpack_batch: A function from a batch to (inputs, labels) or (inputs, labels, groups).
            memory_budget: As in `new_statistics`.
            progress: Whether to show the progress of the pass and of the fit.
            distributed: Whether every rank makes this call with its own share of the rows, and gets the fit
                of them all. If None, whether the loader has a `DistributedSampler`.
        """
        statistics = self.new_statistics(memory_budget=memory_budget)
        with collect(
            statistics, loader, model, self._tap, self.bulk, unpack_batch, progress, distributed
        ) as together:
            self.fit_statistics(statistics, distributed=together)
        if together and stop_broadcasting(model, self):
            self._left_out_of_ddp = True
        return self

    def new_statistics(self, *, memory_budget: int = DEFAULT_BUDGET) -> ClassStatistics:
        """Empty statistics for this head, which keep at most `memory_budget` bytes of rows."""
        return statistics_for(self._layout(), self.normalize, memory_budget)

    def fit_statistics(self: _Self, statistics: ClassStatistics, *, distributed: bool = False) -> _Self:
        """Fit on collected statistics, which are not changed.

        With `distributed`, every rank must make this call, and each gets the fit of all their rows.
        """
        state = self._solve(statistics, distributed)
        if absent := _absent_classes(state):
            listed = ", ".join(map(str, absent[:10])) + (", ..." if len(absent) > 10 else "")
            warnings.warn(
                f"{len(absent)} of {self.num_classes} classes have no rows and will never be predicted: "
                f"{listed}. Add rows for them, or lower num_classes.",
                stacklevel=2,
            )
        if self._left_out_of_ddp and not distributed:
            warnings.warn(
                "DDP no longer copies this head from rank 0, because all ranks fitted it together. Make this "
                "fit on every rank too, with the same rows or with distributed=True.",
                stacklevel=2,
            )
        follows = self.bulk.is_meta or (not self._device_given and self.bulk.device.type == "cpu")
        self._install(state, device_of_rows(statistics) if follows else None)
        return self

    def report(self) -> Report:
        """What the fit learned, and its own estimate of accuracy and log-loss."""
        self._read()
        self._require_fitted()
        return report_from(self._state())

    def extra_repr(self) -> str:
        return (
            f"in_features={self.in_features}, num_classes={self.num_classes}, "
            f"rule={self._options.rule!r}, normalize={self.normalize}, fitted={self.is_fitted}"
        )

    def _layout(self) -> Layout:
        dtype = torch.float64 if self.bulk.dtype == torch.float64 else torch.float32
        return Layout(self.in_features, self.num_classes, dtype)

    def _form(self) -> Form:
        return Form(*[getattr(self, name) for name in Form._fields])

    def _placed(self, x: Any) -> Tensor:
        """The input on the head's device. Casting comes first, because a device may lack float64."""
        x = as_real_tensor(x)
        return x if x.device == self.bulk.device else x.to(self._layout().dtype).to(self.bulk.device)

    def _checked(self, x: Any) -> Tensor:
        x = self._placed(x)
        if not is_being_captured():
            self._read()
            require_finite(torch.atleast_2d(self._layout().embeddings(x)), self._layout().dtype)
        return x

    @torch.no_grad()
    def _checked_logits(self, x: Any) -> Tensor:
        return self(self._checked(x))

    def _solve(self, statistics: ClassStatistics, distributed: bool) -> State:
        progress = self._tap.show_stage
        return solve(statistics, self._layout(), self.normalize, self._options, distributed, progress)

    def __prepare_scriptable__(self) -> NoReturn:
        raise RuntimeError(
            "torch.jit.script does not support SpikedQDAHead. Use torch.export.export or torch.compile, or "
            "torch.jit.trace for a TorchScript file."
        )

    def __getstate__(self) -> dict[str, Any]:
        """A copy is neither being recorded nor inside DDP."""
        return super().__getstate__() | {
            "_options": tuple(self._options),
            "_tap": None,
            "_left_out_of_ddp": False,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = present_attributes(state)
        options = Options(*state["_options"])
        features, classes = state["in_features"], state["num_classes"]
        sizes = tuple(sizes_for(features, classes, room_of(features, classes, options)))
        super().__setstate__(
            state | {"_options": options, "_sizes": sizes, "_tap": Tap(), "_left_out_of_ddp": False}
        )


def layout_of(head: SpikedQDAHead) -> Layout:
    return head._layout()


def tap_of(head: SpikedQDAHead) -> Tap:
    return head._tap


def fit_if_complete(head: SpikedQDAHead, statistics: ClassStatistics, distributed: bool) -> None:
    """`fit_statistics`, but leave the head as it is unless every class has rows."""
    state = head._solve(statistics, distributed)
    if not _absent_classes(state):
        head._install(state)


def snapshot(head: SpikedQDAHead) -> State:
    """A copy of the fit, without anything that a subclass adds."""
    return {name: value.clone() for name, value in head._state().items()}


def restore(head: SpikedQDAHead, state: State) -> None:
    head._install(state)


def read_status(head: SpikedQDAHead) -> Status:
    """Read anew from the buffers, however they were written."""
    return head._read()


def _absent_classes(state: State) -> list[int]:
    return [label for label, digits in enumerate(state["class_rows"].tolist()) if not any(digits)]
