"""The pass that `fit_loader` makes: its device, its progress bars and its ranks."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .batches import Unpack
from .models import call, first_weight, to_device, undisturbed, unwrapped
from .passes import run_loader
from .progress import showing_stages
from .ranks import expecting_all_ranks, failing_together, require_group, world_size
from .samplers import distributed_sampler
from .statistics import ClassStatistics, add_checked, layout_of_rows
from .tap import Tap


@contextmanager
def collect(
    statistics: ClassStatistics,
    loader: Iterable[Any],
    model: Callable[..., Any] | None,
    tap: Tap,
    head_buffer: Tensor,
    unpack: Unpack | None,
    progress: bool,
    distributed: bool | None,
) -> Iterator[bool]:
    """Add a loader's rows to the statistics. The block fits them, and is told whether the ranks share it."""
    if not (model is None or callable(model)):
        raise TypeError(
            f"The model is a {type(model).__name__}. Call fit_loader(loader, model), in that order."
        )
    together = _is_distributed(loader, distributed)
    quiet = not progress or (together and torch.distributed.get_rank() > 0)
    inner = unwrapped(model)
    weight = first_weight(inner)
    like = head_buffer if weight is None else weight  # A function shows no device, so the head's is used.
    device = torch.device("cpu") if like.is_meta else like.device
    keep_double = device.type == "cpu" or like.dtype == torch.float64

    def embed(inputs: Any) -> Any:
        return call(inner, to_device(inputs, device, keep_double))

    bar = partial(tqdm, desc="Fitting the head", unit="batch", disable=quiet)
    roll_call = expecting_all_ranks() if together and distributed is None else nullcontext()
    with failing_together(together), roll_call, undisturbed(inner, device):
        consume = partial(add_checked, statistics)
        run_loader(
            loader, None if model is None else embed, tap, layout_of_rows(statistics), unpack, consume, bar
        )
    with showing_stages(tap, not quiet):
        yield together


def _is_distributed(loader: Any, distributed: bool | None) -> bool:
    if distributed:
        require_group()
    if distributed is not None or world_size() == 1:
        return bool(distributed)
    if distributed_sampler(loader) is None:
        warnings.warn(
            f"The loader has no DistributedSampler, so rank {torch.distributed.get_rank()} fits on its own "
            "rows alone, and DDP would give every rank the head of rank 0. If each rank's loader holds a "
            "share of the rows, pass distributed=True on every rank. If it holds them all, pass "
            "distributed=False.",
            stacklevel=5,
        )
        return False
    return True
