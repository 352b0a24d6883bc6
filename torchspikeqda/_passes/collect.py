"""The pass that `fit_loader` makes: its device, its progress bars and its ranks."""

from collections.abc import Iterable
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import nn
from tqdm.auto import tqdm

from .._common.messages import warn
from .._common.ranks import expecting_all_ranks, failing_together, rank, require_group, world_size
from .._data.samples import Samples
from .augmentation import AugmentationCheck
from .batches import BatchReader, Unpack
from .listening import Listener
from .loaders import distributed_sampler, expected_repeats
from .models import call, first_weight, tensors_in, to_device, undisturbed, unwrapped
from .run import Embedder


def collect(
    samples: Samples,
    model: Any,
    *,
    head: nn.Module,
    head_device: torch.device,
    listener: Listener,
    loader: Iterable[Any],
    unlabeled_loader: Iterable[Any] | None,
    unpack: Unpack | None,
    progress: bool,
    distributed: bool | None,
    check: AugmentationCheck,
) -> bool:
    """Add what the loaders give to the samples, and say whether the ranks are to share the fit."""
    if not (model is None or callable(model)):
        raise TypeError(
            f"The model is a {type(model).__name__}. Call fit_loader(loader, model), in that order."
        )
    together = _is_distributed(loader, distributed)
    model = unwrapped(model)
    bar = partial(tqdm, unit="batch", disable=not progress or (together and rank() > 0))
    device = _device_for(model, head_device)
    embedder = Embedder(
        head=head,
        listener=listener,
        model=model,
        embed=_OnDevice(model, device),
        reader=BatchReader(samples.task, unpack),
    )
    check_of_ranks = expecting_all_ranks() if together and distributed is None else nullcontext()
    with failing_together(together, device), check_of_ranks, undisturbed(model, device):

        def watched(batches: Iterable[Any]) -> Iterable[Any]:
            return check.watching(bar(batches, desc="Fitting the head"), loader)

        embedder.run(loader, samples.add, watched, labeled=True)
        samples.expect_repeats(expected_repeats(loader))
        if unlabeled_loader is not None:
            wrap = partial(bar, desc="Unlabeled samples")
            embedder.run(unlabeled_loader, samples.add_unlabeled, wrap, labeled=False)
    return together


def _device_for(model: Any, head_device: torch.device) -> torch.device:
    """Where the inputs go. A plain function has no weights, so it gets them on the head's device."""
    weight = first_weight(model)
    device = head_device if weight is None else weight.device
    return torch.device("cpu") if device.type == "meta" else device


class _OnDevice:
    """Calls a model on inputs that it first moves to the model's device.

    Inputs in float64 keep their precision. They are rounded to float32 only for an accelerator that lacks
    float64, or for a model on an accelerator that refuses them.
    """

    def __init__(self, model: Any, device: torch.device) -> None:
        self._model = model
        self._device = device
        self._keeps_double = True

    def __call__(self, inputs: Any) -> Any:
        try:
            return call(self._model, to_device(inputs, self._device, self._keeps_double))
        except Exception:  # Each device and each layer refuses float64 with another kind of error.
            has_double = any(tensor.dtype == torch.float64 for tensor in tensors_in(inputs))
            if self._device.type == "cpu" or not (has_double and self._keeps_double):
                raise
        self._keeps_double = False
        return self(inputs)


def _is_distributed(loader: Any, distributed: bool | None) -> bool:
    if distributed:
        require_group()
    if distributed is not None or world_size() == 1:
        return bool(distributed)
    if distributed_sampler(loader) is None:
        warn(
            f"The loader has no DistributedSampler, so rank {rank()} fits on its own samples alone, and DDP "
            "would give every rank the head of rank 0. If each rank's loader holds a share of the samples, "
            "pass distributed=True on every rank. If it holds them all, pass distributed=False."
        )
        return False
    return True
