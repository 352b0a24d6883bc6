"""A head's forward pass, and the capture of its inputs for a later fit.

`_output` computes the logits. `forward` wraps it for the three ways in which it may run: eagerly, under
`torch.compile`, or traced by FX.

A callback or `fit_loader` can fit the head on the inputs that it gets while a model runs. The head's
`_listener` is the object that collects those inputs, and it is *open* for that time. `forward` and `record`
hand it their arguments through the functions named `hear_...`, which store a copy. An unfitted head may be
called meanwhile, and gives the same logit for every class.

The fit lives in the head's buffers, of which `stamp` is a checksum that tells whether they hold one. `_state`
manages the buffers, and caches whether they are fitted. `_task()` gives an object that knows the input's
shape and the dtype. The subclasses' other predicting methods use `_checked` and `_in_graph` too.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from .._common.precision import is_being_captured
from .._fit.quadratic import Coefficients
from .._inference import logits_of, traced_call
from .._inputs.arrays import as_real_tensor, from_columns
from .._inputs.batch import require_finite
from .._passes.batches import Parts
from .._passes.listening import Call, hear_in_graph, require_fitted_to_compile
from .._state.checksum import holds_a_fit
from .module import HeadModule


class PredictingMixin(HeadModule):
    def forward(self, x: Tensor) -> Tensor:
        """Compute the logits. Gradients flow to `x`, and nothing synchronizes with the host.

        Args:
            x: Embeddings [..., in_features] or [N, in_features, 1, 1].

        Returns:
            Logits [..., out_features].

        Raises:
            RuntimeError: If the head is not fitted.
            ValueError: If `x` has the wrong shape.
        """
        if isinstance(x, torch.fx.Proxy):
            return traced_call(self, x)  # The head becomes one node of the FX graph.
        if not isinstance(x, Tensor):
            x = self._placed(x)
        listener = self._listener

        def compute() -> Tensor:
            return self._output(x)

        if is_dynamo_compiling():
            if not listener.is_open:
                return self._in_graph(compute)
            # A compiled graph reaches the listener through a custom operator, which finds it by its key. The
            # head may still be unfitted while its inputs are collected, so the check of `_in_graph` is
            # skipped.
            hear_in_graph(listener.key, self.training, x)
            return compute()

        # This raises if the head is unfitted, unless this thread is collecting the inputs for a fit.
        listener.require_usable(self.training)
        logits = self._state.consistently(compute)  # It runs again if another thread refits meanwhile.
        if listener.is_open:
            listener.hear_call(Call(x, logits, with_grad=torch.is_grad_enabled(), needs_grad=x.requires_grad))
        return logits

    def record(self, embeddings: Any, labels: Any, groups: Any = None, *, sample_weight: Any = None) -> None:
        """Say what to fit on, in a training step that `RefitHead` records or a model that `fit_loader` runs.

        Without it, the fit pairs the head's inputs with the batch's labels. Once it is called, only what it
        is given counts in that step. It may be called several times. Outside such a step it does nothing. Bad
        input raises when the step ends, on all ranks.

        Args:
            embeddings: [N, in_features].
            labels: As in `fit`, so mixed-up probabilities too.
            groups: As in `fit`. Give the views of one sample the same id, unique in the epoch.
            sample_weight: As in `fit`.
        """
        if not self._listener.is_open:
            return
        values = (embeddings, labels, groups, sample_weight)
        are_tensors = all(value is None or isinstance(value, Tensor) for value in values)
        # The custom operator that carries values out of a compiled graph takes only tensors.
        if is_dynamo_compiling() and are_tensors:
            hear_in_graph(self._listener.key, self.training, *values)
        else:
            self._listener.hear_record(Parts(*values))

    def _output(self, x: Tensor) -> Tensor:
        """What `forward` returns, without its checks."""
        return logits_of(x, self._coefficients(), self._task(), self.normalize)

    def _coefficients(self) -> Coefficients:
        parts = {name: getattr(self, name) for name in Coefficients._fields}
        # `feature_multipliers` rescale the features, and are new in version 3 of the saved format. If a
        # loader bypasses `load_state_dict` and sets each buffer by its name, an older file leaves them
        # uninitialized. So use 1 in their place.
        has_multipliers = self.format_version > 2.5  # Weight averaging may leave the version a little off 3.
        parts["feature_multipliers"] = torch.where(has_multipliers, parts["feature_multipliers"], 1)
        return Coefficients(**parts)

    def _in_graph(self, compute: Callable[[], Tensor]) -> Tensor:
        """Run `compute` under torch.compile, with a check that the head is fitted.

        The check raises only during tracing, because a failed assertion inside a graph would crash the CUDA
        context.
        """
        if not self._state.fitted and not self.stamp.is_meta:
            require_fitted_to_compile(self._listener.key)
        # If the buffers are later overwritten with something other than a fit, the result is NaN.
        return torch.where(holds_a_fit(self.stamp), compute(), torch.nan)

    def _placed(self, x: Any) -> Tensor:
        """Any array or table as a tensor on the head's device."""
        # If each sample is a list of numbers, a DataLoader collates a batch into a list of columns, which
        # `from_columns` stacks. With as many samples as features, such a list could equally hold rows. It is
        # then taken for columns only while the listener is open, since the batch is likely to be a loader's.
        x = as_real_tensor(from_columns(x, self.in_features, collated=self._listener.is_open))
        if x.device == self.bulk.device:  # The buffer `bulk` stands for all of the head's.
            return x
        # Casting comes first, because a device may lack float64.
        return x.to(self._task().dtype).to(self.bulk.device)

    def _checked(self, x: Any) -> Tensor:
        """The input on the head's device. Raises if it is not finite, which needs a host synchronization."""
        x = self._placed(x)
        if not is_being_captured():  # A graph that a compiler or an exporter records cannot read values.
            # The check below synchronizes anyway, so also renew the cached answer to whether the head is
            # fitted. The cache would not notice a write to the buffers through `.data`.
            self._state.read()
            task = self._task()
            require_finite(torch.atleast_2d(task.embeddings(x)), task.dtype)
        return x
