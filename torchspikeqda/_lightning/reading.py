"""Get the `BatchReader` of a callback or of the classifier, which finds the inputs and labels in a batch.

The reader calls the user's `unpack_batch` function if there is one, and otherwise goes by the batch's
structure and names. It also gets the head's *task*, the object that knows the form of that head's labels.
"""

from .._base.head import Head
from .._base.module import task_of
from .._passes.batches import BatchReader, Unpack


class BatchReadingMixin:
    """A callback or a module that reads batches for a head."""

    head: Head
    _unpack_batch: Unpack | None  # the user's function from a batch to its inputs and labels


def reader_of(owner: BatchReadingMixin) -> BatchReader:
    return BatchReader(task_of(owner.head), owner._unpack_batch)
