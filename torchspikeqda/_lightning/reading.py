"""How the callbacks and the classifier read batches, so that each can use the other's `unpack_batch`."""

from .._base.head import Head
from .._base.module import task_of
from .._passes.batches import BatchReader, Unpack


class BatchReadingMixin:
    """A callback or a module that reads batches for a head."""

    head: Head
    _unpack_batch: Unpack | None


def reader_of(owner: BatchReadingMixin) -> BatchReader:
    return BatchReader(task_of(owner.head), owner._unpack_batch)
