"""The first half of `fit_loader`: run the model over the loaders, and collect its embeddings.

An `Embedder` makes each pass, and hands each batch of embeddings to `Samples`, which stores them for the fit.
This file sets up what surrounds the passes: the device that the inputs move to, the progress bars, and
whether the ranks of a distributed job collect together.
"""

from collections.abc import Iterable
from contextlib import nullcontext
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
    """Add the loaders' embeddings to `samples`, and return whether the ranks are to share the fit.

    `listener` captures what enters the head, in case the model calls it. `check` watches the labeled loader
    for signs of augmentation. The model, the loaders and the options are the arguments of `fit_loader`.
    """
    if not (model is None or callable(model)):
        raise TypeError(
            f"The model is a {type(model).__name__}. Call fit_loader(loader, model), in that order."
        )
    is_distributed = _is_distributed(loader, distributed)
    shows_progress = progress and not (is_distributed and rank() > 0)
    model = unwrapped(model)  # without any DDP or DataParallel around it
    device = _device_for(model, head_device)
    embedder = Embedder(
        head=head,
        listener=listener,
        model=model,
        embed=_OnDevice(model, device),
        reader=BatchReader(samples.task, unpack),
    )

    def wrap_labeled(batches: Iterable[Any]) -> Iterable[Any]:
        bar = tqdm(batches, desc="Fitting the head", unit="batch", disable=not shows_progress)
        return check.watching(bar, loader)

    def wrap_unlabeled(batches: Iterable[Any]) -> Iterable[Any]:
        return tqdm(batches, desc="Unlabeled samples", unit="batch", disable=not shows_progress)

    # Where the user has not said that the fit is distributed, the script may be running it on rank 0 alone.
    # `expecting_all_ranks` then raises after a time, where rank 0 would otherwise hang waiting for the rest.
    is_inferred = is_distributed and distributed is None
    check_of_ranks = expecting_all_ranks() if is_inferred else nullcontext()
    # `failing_together` raises one rank's error on all of them. `undisturbed` runs the model in eval mode and
    # without grad, and then restores its mode and the random states.
    with failing_together(is_distributed, device), check_of_ranks, undisturbed(model, device):
        embedder.run(loader, samples.add, wrap_labeled, labeled=True)
        # A sampler may draw a sample several times. The fit warns if it finds too few of those duplicates.
        samples.expect_repeats(expected_repeats(loader))
        if unlabeled_loader is not None:
            embedder.run(unlabeled_loader, samples.add_unlabeled, wrap_unlabeled, labeled=False)
    return is_distributed


def _is_distributed(loader: Any, distributed: bool | None) -> bool:
    """What the user has said, or else whether the loader gives each rank a share of the samples."""
    if distributed:
        require_group()
        return True
    if distributed is not None or world_size() == 1:
        return False
    if distributed_sampler(loader) is None:
        warn(
            f"The loader has no DistributedSampler, so rank {rank()} fits on its own samples alone, and DDP "
            "would give every rank the head of rank 0. If each rank's loader holds a share of the samples, "
            "pass distributed=True on every rank. If it holds them all, pass distributed=False."
        )
        return False
    return True


def _device_for(model: Any, head_device: torch.device) -> torch.device:
    """Where the inputs go. A plain function has no weights, so it gets them on the head's device."""
    weight = first_weight(model)
    device = head_device if weight is None else weight.device
    return torch.device("cpu") if device.type == "meta" else device


class _OnDevice:
    """Calls a model on inputs that it first moves to the model's device.

    Inputs in float64 keep their precision at first. If the accelerator lacks float64, or the model on it
    refuses such inputs, the call is repeated in float32, and so are all later ones.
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
            may_work_in_float32 = has_double and self._keeps_double and self._device.type != "cpu"
            if not may_work_in_float32:
                raise
        self._keeps_double = False
        return self(inputs)
