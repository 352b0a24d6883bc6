"""Notice a loader that augments its samples, without using up or reordering any of them.

`fit_loader` and the Lightning callbacks warn of such a loader. A data set may hand out each sample only once,
as a reader of a video does, so the check never reads the user's own. It has two steps:

1. During the normal pass, compare the random states before and after one batch is loaded. If they are the
   same, nothing was augmented.
2. Otherwise, copy the data set, read a few samples twice from the copy, and compare the two readings.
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
_COMPARED_SAMPLES = 16  # A flip that happens half of the time goes unnoticed once in 65,536 checks.
_TRANSFORM_DEPTH = 6  # enough for a generator in a transform, in a Compose, in a data set, in a Subset
_MAX_COPIED_ITEMS = 1000  # A longer list or a larger array holds samples, and no position or transform.
_MAX_COPIED_BYTES = 2**26
_CPU = torch.device("cpu")


class AugmentationCheck:
    """Watches one batch being loaded, and can then say whether the loader augments its samples.

    For the first step, iterate through `watching`, or call `before_loading` and `after_loading` around the
    loading of each batch. The second step is `is_augmented`.
    """

    def __init__(self, device: torch.device = _CPU) -> None:
        self._device = device
        self._before: bytes | None = None  # the random states before the watched batch was loaded
        self._has_drawn: bool | None = None  # whether that loading drew random numbers; None until known

    @property
    def has_watched(self) -> bool:
        return self._has_drawn is not None

    def watching(self, batches: Iterable[Any], loader: Any) -> Iterator[Any]:
        """Yield a loader's batches, and watch the second one being loaded.

        The first would show nothing, because starting a loader draws a seed even without augmentation. So
        `before_loading` is first called after that batch, and until then `after_loading` does nothing.
        """
        for batch in batches:
            self.after_loading(loader)
            yield batch
            self.before_loading(loader)

    def before_loading(self, loaders: Any) -> None:
        if not self.has_watched:
            self._before = self._random_states(loaders)

    def after_loading(self, loaders: Any) -> None:
        if self._before is not None and not self.has_watched:
            self._has_drawn = self._random_states(loaders) != self._before

    def _random_states(self, loaders: Any) -> bytes:
        """The states of Python, NumPy, torch, the device and the loaders' own generators, as bytes."""
        states = [random.getstate(), np.random.get_state(), torch.get_rng_state()]
        backend: Any = getattr(torch, self._device.type, None)
        if hasattr(backend, "get_rng_state"):  # Only an accelerator's module, such as torch.cuda, has it.
            states.append(backend.get_rng_state(self._device))
        for loader in loaders_in(loaders):
            if isinstance(loader, DataLoader):
                states += generator_states([loader.dataset, loader.collate_fn], _TRANSFORM_DEPTH)
        return pickle.dumps([state.numpy() if isinstance(state, Tensor) else state for state in states])

    def is_augmented(
        self, loader: Any, reader: BatchReader, transfer: Callable[[Any], Any] | None = None
    ) -> bool:
        """Whether the loader's inputs differ between two readings. No random state is changed.

        `reader` finds the inputs in a batch. `transfer` is what happens to a batch on its way to the device,
        where some scripts augment it.

        The answer is False if the batches give groups, which are ids that tie the views of one sample
        together, since augmentation is then intended. It is also False if the samples cannot be read by
        index, or the data set cannot be copied.
        """
        if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
            return False
        # The first step cannot see a worker's random numbers, so it does not clear a loader with workers.
        if not (self._has_drawn or loader.num_workers):
            return False
        # The check must never stop a fit, whatever a data set makes of being copied or read out of turn.
        with suppress(Exception), random_states_restored(self._device):
            batches = list(_loader_that_reads_twice(loader))
            if transfer and self._has_drawn:  # It runs in this process, so its draws would have been seen.
                batches = [transfer(batch) for batch in batches]
            # Only the inputs are compared. If the reader cannot find them, the whole batches are.
            with suppress(LookupError, TypeError, ValueError):
                parts_of_batches = [reader.read(batch) for batch in batches]
                if parts_of_batches[0].groups is not None:
                    return False
                batches = [parts.inputs for parts in parts_of_batches]
            return _halves_differ(batches)
        return False


def _loader_that_reads_twice(loader: DataLoader[Any]) -> DataLoader[Any]:
    """A loader of a few evenly spaced samples of a copy of the data set, and then of the same again."""
    dataset, collate = _light_copy((loader.dataset, loader.collate_fn))
    indices = np.linspace(0, len(dataset) - 1, min(_COMPARED_SAMPLES, len(dataset))).astype(int).tolist()
    sampling: dict[str, Any]
    if loader.batch_sampler is not None:
        sampling = {"batch_sampler": [indices, indices]}
    else:  # Each item is a whole batch, so two of them hold enough samples.
        sampling = {"batch_size": None, "sampler": indices[:2] + indices[:2]}
    # A data set that is made for workers is read in a worker. It may open files that must not be shared.
    return DataLoader(
        dataset,
        **sampling,
        collate_fn=collate,
        num_workers=min(loader.num_workers, 1),
        worker_init_fn=loader.worker_init_fn,
        multiprocessing_context=loader.multiprocessing_context,
    )


def _light_copy(source: Any) -> Any:
    """A deep copy that shares the bulk of the samples with the original.

    It pickles the source and loads it again. A value that has a stand-in is not pickled: pickle writes only
    its "persistent id", and loading puts the stand-in in its place. Pickling raises for an open file, a queue
    or a Python generator, whose position a copy could not keep apart from the original's.
    """
    stand_ins: dict[int, Any] = {}  # by the id of the original
    originals = []  # Holding them keeps their ids from being reused.
    file = io.BytesIO()

    class Writer(pickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if file.tell() > _MAX_COPIED_BYTES:
                raise MemoryError("The data set is too large to copy.")
            if id(value) not in stand_ins:
                stand_in = _stand_in_for(value)
                if stand_in is None:
                    return None
                stand_ins[id(value)] = stand_in
                originals.append(value)
            return id(value)

    class Reader(pickle.Unpickler):
        def persistent_load(self, key: int) -> Any:
            return stand_ins[key]

    Writer(file).dump(source)
    file.seek(0)
    return Reader(file).load()


def _stand_in_for(value: Any) -> Any:
    """What the copy gets in the place of a value, or None if the value is to be pickled."""
    if isinstance(value, type | FunctionType | ModuleType):
        return value
    # Even a small tensor is cloned and not pickled, as pickling a view would write the whole tensor under it.
    if isinstance(value, Tensor):
        return value if value.numel() > _MAX_COPIED_ITEMS else value.detach().clone()
    if isinstance(value, np.ndarray) and value.size > _MAX_COPIED_ITEMS:
        return value
    if type(value) is list and len(value) > _MAX_COPIED_ITEMS:
        return list(value)
    return None


def _halves_differ(batches: list[Any]) -> bool:
    """Whether the second half of the batches, which is the second reading, differs from the first."""
    half = len(batches) // 2
    pairs = zip(leaves_in(batches[:half]), leaves_in(batches[half:]), strict=False)
    return any(_values_differ(first, second) for first, second in pairs)


def _values_differ(first: Any, second: Any) -> bool:
    """Only arrays and text are compared, because other objects may not define equality."""
    if isinstance(first, Tensor | np.ndarray):
        return not have_same_values(torch.as_tensor(first), torch.as_tensor(second))
    return isinstance(first, str) and first != second
