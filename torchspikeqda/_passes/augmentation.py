"""Notice a loader that augments its samples, without using up or reordering any of them.

A data set may hand out each sample only once, as a reader of a video does. So the check never reads the
user's own. It waits until the loader is seen to draw random numbers, and then reads a few samples twice from
a copy.
"""

import io
import pickle
import random
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from .batches import BatchReader
from .loaders import generator_states, loaders_in
from .models import have_same_values, leaves_in, random_states_restored

AUGMENTED = (
    "The loader seems to augment its samples: reading the same sample twice gives different inputs. A head "
    "that is fitted on augmented samples loses accuracy on plain ones, 2 to 12 points on real images."
)
_SAMPLES = 16  # A flip that happens half of the time goes unnoticed once in 65,536 checks.
_TRANSFORM_DEPTH = 6  # enough for a generator in a transform, in a Compose, in a data set, in a Subset
_MOST_COPIED_ITEMS = 1000  # A longer list or a larger array holds samples, and no position or transform.
_MOST_COPIED_BYTES = 2**26
_CPU = torch.device("cpu")


class AugmentationCheck:
    """Watches the loading of one batch, between `before_loading` and `after_loading`."""

    def __init__(self, device: torch.device = _CPU) -> None:
        self._device = device
        self._before: bytes | None = None
        self._has_drawn: bool | None = None  # whether that loading drew random numbers

    @property
    def has_watched(self) -> bool:
        return self._has_drawn is not None

    def before_loading(self, loaders: Any) -> None:
        if not self.has_watched:
            self._before = self._random_states(loaders)

    def after_loading(self, loaders: Any) -> None:
        if self._before is not None and not self.has_watched:
            self._has_drawn = self._random_states(loaders) != self._before

    def watching(self, batches: Iterable[Any], loader: Any) -> Iterator[Any]:
        """The batches of a loader, of which the second is watched. Starting a loader always draws a seed."""
        for batch in batches:
            self.after_loading(loader)
            yield batch
            self.before_loading(loader)

    def is_augmented(
        self, loader: Any, reader: BatchReader, transfer: Callable[[Any], Any] | None = None
    ) -> bool:
        """Whether the loader's inputs differ between two readings. No random state is changed.

        `transfer` is what happens to a batch on its way to the device, where some scripts augment it. The
        answer is False if the batches give groups, since augmented views are then intended. It is also False
        if the samples cannot be read by index, or the data set cannot be copied.
        """
        if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
            return False
        if not (self._has_drawn or loader.num_workers):  # A worker's random numbers cannot be seen from here.
            return False
        # The check must never stop a fit, whatever a data set makes of being copied or read out of turn.
        with suppress(Exception), random_states_restored(self._device):
            batches = list(_reading_twice(loader))
            if transfer and self._has_drawn:
                batches = list(map(transfer, batches))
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

    def _random_states(self, loaders: Any) -> bytes:
        """Those of Python, NumPy, torch and the device, and of the generators that the loaders hold."""
        states = [random.getstate(), np.random.get_state(), torch.get_rng_state()]
        backend: Any = getattr(torch, self._device.type, None)
        if hasattr(backend, "get_rng_state"):
            states.append(backend.get_rng_state(self._device))
        for loader in loaders_in(loaders):
            if isinstance(loader, DataLoader):
                states += generator_states([loader.dataset, loader.collate_fn], _TRANSFORM_DEPTH)
        return pickle.dumps([state.numpy() if isinstance(state, Tensor) else state for state in states])


def _reading_twice(loader: DataLoader[Any]) -> DataLoader[Any]:
    """A loader of a few evenly spaced samples of a copy of the data set, and then of the same again."""
    dataset, collate = _copy_of((loader.dataset, loader.collate_fn))
    indices = np.linspace(0, len(dataset) - 1, min(_SAMPLES, len(dataset))).astype(int).tolist()
    is_batched = loader.batch_sampler is not None
    order: dict[str, Any] = {"batch_sampler": [indices] * 2}
    if not is_batched:  # Each item is a whole batch, so two of them hold enough samples.
        order = {"batch_size": None, "sampler": indices[:2] * 2}
    # A data set that is made for workers is read in a worker. It may open files that must not be shared.
    return DataLoader(
        dataset,
        **order,
        collate_fn=collate,
        num_workers=min(loader.num_workers, 1),
        worker_init_fn=loader.worker_init_fn,
        multiprocessing_context=loader.multiprocessing_context,
    )


def _copy_of(source: Any) -> Any:
    """A deep copy that shares the bulk of the samples.

    It raises for what holds an open file, a queue or a generator, whose position a copy could not keep apart.
    """
    shared: dict[int, Any] = {}
    file = io.BytesIO()

    class Writer(pickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if file.tell() > _MOST_COPIED_BYTES:
                raise MemoryError("The data set is too large to copy.")
            if id(value) not in shared and (stand_in := _stand_in_for(value)) is not None:
                shared[id(value)] = (value, stand_in)  # Keeping the value keeps its id from being reused.
            return id(value) if id(value) in shared else None

    class Reader(pickle.Unpickler):
        def persistent_load(self, key: int) -> Any:
            return shared[key][1]

    Writer(file).dump(source)
    file.seek(0)
    return Reader(file).load()


def _stand_in_for(value: Any) -> Any:
    """What the copy gets in the place of a value that is not to be pickled, or None."""
    if isinstance(value, type | FunctionType | ModuleType):
        return value
    if isinstance(value, Tensor):  # Pickling a view would write the whole tensor behind it.
        return value if value.numel() > _MOST_COPIED_ITEMS else value.detach().clone()
    if isinstance(value, np.ndarray) and value.size > _MOST_COPIED_ITEMS:
        return value
    return list(value) if type(value) is list and len(value) > _MOST_COPIED_ITEMS else None


def _differ(first: Any, second: Any) -> bool:
    """False for objects that are neither arrays nor text, as those may have no equality."""
    if isinstance(first, Tensor | np.ndarray):
        return not have_same_values(torch.as_tensor(first), torch.as_tensor(second))
    return isinstance(first, str) and first != second
