"""Notice a loader that augments its samples, by reading a few of them twice."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from .batches import BatchReader
from .loaders import generators_restored
from .models import have_same_values, leaves_in, random_states_restored

AUGMENTED = (
    "The loader seems to augment its samples: reading the same sample twice gives different inputs. A head "
    "that is fitted on augmented samples loses accuracy on plain ones, 2 to 12 points on real images."
)
_SAMPLES = 16  # A flip that happens half of the time goes unnoticed once in 65,536 checks.
_TRANSFORM_DEPTH = 6  # enough for a generator in a transform, in a Compose, in a data set, in a Subset
_CPU = torch.device("cpu")


def is_augmented(
    loader: Any,
    reader: BatchReader,
    transfer: Callable[[Any], Any] = lambda batch: batch,
    device: torch.device = _CPU,
) -> bool:
    """Whether the loader's inputs differ between two readings. No random state is changed.

    `transfer` is what happens to a batch on its way to the `device`, where some scripts augment it. The
    answer is False if the batches give groups, since augmented views are then intended. It is also False if
    the samples cannot be read by index, as those of an iterable data set cannot.
    """
    if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
        return False
    sources = [loader.dataset, loader.collate_fn]
    # The check must never stop a fit, whatever a data set makes of being read out of turn.
    with suppress(Exception), random_states_restored(device), generators_restored(sources, _TRANSFORM_DEPTH):
        batches = [transfer(batch) for batch in _reading_twice(loader)]
        with suppress(LookupError, TypeError, ValueError):  # Otherwise, whole batches are compared.
            readings = [reader.read(batch) for batch in batches]
            if readings[0].groups is not None:
                return False
            batches = [parts.inputs for parts in readings]
        half = len(batches) // 2
        first = leaves_in(batches[:half])
        second = leaves_in(batches[half:])
        return any(map(_differ, first, second))
    return False


def _reading_twice(loader: DataLoader[Any]) -> DataLoader[Any]:
    """A loader of a few evenly spaced samples, and then of the same ones again."""
    dataset: Any = loader.dataset
    indices = np.linspace(0, len(dataset) - 1, min(_SAMPLES, len(dataset))).astype(int).tolist()
    is_batched = loader.batch_sampler is not None
    order: dict[str, Any] = {"batch_sampler": [indices] * 2}
    if not is_batched:  # Each item is a whole batch, so two of them hold enough samples.
        order = {"batch_size": None, "sampler": indices[:2] * 2}
    # A data set that is made for workers is read in a worker. It may open files that must not be shared.
    return DataLoader(
        dataset,
        **order,
        collate_fn=loader.collate_fn,
        num_workers=min(loader.num_workers, 1),
        worker_init_fn=loader.worker_init_fn,
        multiprocessing_context=loader.multiprocessing_context,
    )


def _differ(first: Any, second: Any) -> bool:
    """False for objects that are neither arrays nor text, as those may have no equality."""
    if isinstance(first, Tensor | np.ndarray):
        return not have_same_values(torch.as_tensor(first), torch.as_tensor(second))
    return isinstance(first, str) and first != second
