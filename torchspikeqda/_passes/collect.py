"""The pass that `fit_loader` makes: its device, its progress bars and its ranks."""

from collections.abc import Iterable
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from tqdm.auto import tqdm

from .._common.messages import warn
from .._common.ranks import expecting_all_ranks, failing_together, rank, require_group, world_size
from .._data.samples import Samples
from .batches import BatchReader, Unpack
from .loaders import distributed_sampler
from .models import call, first_weight, to_device, undisturbed, unwrapped
from .run import Embedder

if TYPE_CHECKING:
    from .._base import Head


def collect(
    samples: Samples,
    head: "Head",
    model: Any,
    *,
    loader: Iterable[Any],
    unlabeled_loader: Iterable[Any] | None,
    unpack: Unpack | None,
    progress: bool,
    distributed: bool | None,
) -> bool:
    """Add what the loaders give to the samples, and say whether the ranks are to share the fit."""
    if not (model is None or callable(model)):
        raise TypeError(
            f"The model is a {type(model).__name__}. Call fit_loader(loader, model), in that order."
        )
    together = _is_distributed(loader, distributed)
    model = unwrapped(model)
    bar = partial(tqdm, unit="batch", disable=not progress or (together and rank() > 0))
    weight = first_weight(model)
    if weight is None:  # A function shows no device.
        weight = head.bulk
    device = torch.device("cpu") if weight.is_meta else weight.device
    keep_double = device.type == "cpu" or weight.dtype == torch.float64
    embedder = Embedder(
        head,
        model,
        lambda inputs: call(model, to_device(inputs, device, keep_double)),
        BatchReader(samples.task, unpack),
    )
    roll_call = expecting_all_ranks() if together and distributed is None else nullcontext()
    with failing_together(together, device), roll_call, undisturbed(model, device):
        wrap = partial(bar, desc="Fitting the head")
        samples.expected_repeats = embedder.run(loader, samples.add, wrap, labeled=True)
        if unlabeled_loader is not None:
            wrap = partial(bar, desc="Unlabeled samples")
            embedder.run(unlabeled_loader, samples.add_unlabeled, wrap, labeled=False)
    return together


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
