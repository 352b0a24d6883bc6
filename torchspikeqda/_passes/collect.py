"""The pass that `fit_loader` makes: its device, its progress bars and its ranks."""

from collections.abc import Iterable
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from tqdm.auto import tqdm

from .._common.messages import warn
from .._data import ranks
from .._data.statistics import ClassStatistics
from .batches import Unpack
from .loaders import distributed_sampler
from .models import call, first_weight, to_device, undisturbed, unwrapped
from .run import run_loader


def collect(
    statistics: ClassStatistics,
    head: Any,
    model: Any,
    loader: Iterable[Any],
    unlabeled_loader: Iterable[Any] | None,
    unpack: Unpack | None,
    progress: bool,
    distributed: bool | None,
) -> bool:
    """Add the loaders' samples to the statistics, and say whether the ranks are to share the fit."""
    if not (model is None or callable(model)):
        raise TypeError(
            f"The model is a {type(model).__name__}. Call fit_loader(loader, model), in that order."
        )
    together = _is_distributed(loader, distributed)
    inner = unwrapped(model)
    bar = partial(tqdm, unit="batch", disable=not progress or (together and torch.distributed.get_rank() > 0))
    like = weight if (weight := first_weight(inner)) is not None else head.bulk  # A function shows no device.
    device = torch.device("cpu") if like.is_meta else like.device

    def embed(inputs: Any) -> Any:
        return call(inner, to_device(inputs, device, device.type == "cpu" or like.dtype == torch.float64))

    roll_call = ranks.expecting_all_ranks() if together and distributed is None else nullcontext()
    with ranks.failing_together(together, device), roll_call, undisturbed(inner, device):
        run_loader(loader, inner, embed, head, unpack, statistics._add, partial(bar, desc="Fitting the head"))
        if unlabeled_loader is not None:
            add = partial(statistics._add, unlabeled=True)
            wrap = partial(bar, desc="Unlabeled samples")
            run_loader(unlabeled_loader, inner, embed, head, unpack, add, wrap, labeled=False)
    return together


def _is_distributed(loader: Any, distributed: bool | None) -> bool:
    if distributed:
        ranks.require_group()
    if distributed is not None or ranks.world_size() == 1:
        return bool(distributed)
    if distributed_sampler(loader) is None:
        warn(
            f"The loader has no DistributedSampler, so rank {torch.distributed.get_rank()} fits on its own "
            "samples alone, and DDP would give every rank the head of rank 0. If each rank's loader holds a "
            "share of the samples, pass distributed=True on every rank. If it holds them all, pass "
            "distributed=False."
        )
        return False
    return True
