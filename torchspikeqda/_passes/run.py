"""Run a loader through a model, and turn what enters the head into checked batches."""

from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

from torch import nn
from torch.utils.data import DataLoader, Dataset

from .._common.internals import internals
from .._common.messages import described, warn
from .._inputs.arrays import from_columns
from .._inputs.batch import Batch
from .batches import BatchReader, Parts
from .loaders import separate
from .pairing import Pairing
from .views import RECORD

if TYPE_CHECKING:
    from .._base import Head

_NEVER_CALLED = (
    "The model holds the head but did not call it, so the model's output was taken for the embeddings. If "
    "another classifier made that output, put the head in its place. If it is the embeddings, pass the "
    "submodule or method that makes them. "
)


class Embedder(NamedTuple):
    """A model, and how a pass calls it."""

    head: "Head"
    model: Any  # None if the inputs are embeddings
    embed: Callable[[Any], Any]  # runs the model on a batch's inputs
    reader: BatchReader

    def run(
        self,
        loader: Iterable[Any],
        consume: Callable[[Batch], object],
        wrap: Callable[[Iterable[Any]], Iterable[Any]],
        *,
        labeled: bool,
    ) -> None:
        """Give `consume` each batch: what enters the head if the model calls it, and otherwise its output.

        `wrap` goes around the batches, to show or to move them.
        """
        reader = self.reader
        task = reader.task
        pairing = Pairing(task, loader)
        has_model = self.model is not None
        holds_head = isinstance(self.model, nn.Module) and self.head in self.model.modules()
        doubt = ""
        with separate(loader) as own_loader, closing(internals(self.head).listener.open()) as capture:
            for number, batch in enumerate(wrap(own_loader)):
                parts = reader.read(batch) if labeled else None
                with _expecting_batches(loader, batch, parts):
                    inputs = parts.inputs if parts else reader.inputs(batch, may_hold_labels=False)
                    capture.start()
                    output = self.embed(inputs) if has_model else inputs
                    calls, records = capture.stop()
                    if holds_head and not (calls or records):
                        doubt = _NEVER_CALLED
                    outputs = [call.x for call in calls] or [output]
                    with reader.explaining(batch, f"{doubt}In batch {number} of the loader: "):
                        if not parts:
                            outputs = [from_columns(x, task.features, collated=True) for x in outputs]
                            batches = list(map(task.check_unlabeled, outputs))
                        elif records:
                            batches = pairing.recorded(records, len(parts.labels))
                        else:
                            batches = [
                                pairing.check(pairing.paired(outputs, parts, may_hold_views=has_model))
                            ]
                for one in batches:
                    consume(one)
        if doubt or pairing.views.doubt:
            warn(doubt.strip() or f"{pairing.views.doubt}. {RECORD}")


@contextmanager
def _expecting_batches(loader: Any, batch: Any, parts: Parts | None) -> Iterator[None]:
    """Single embeddings work as batches, but a model given single inputs fails in its own obscure way."""
    try:
        yield
    except Exception as error:
        is_dataset = isinstance(loader, Dataset) and isinstance(loader, Sized)
        has_one_label = parts and parts.labels.ndim == 0
        if isinstance(loader, DataLoader) or not (is_dataset or has_one_label):
            raise
        raise TypeError(
            f"The {type(loader).__name__} gives single samples, {described(batch)}, in the place of batches. "
            "Wrap it in a DataLoader, as in DataLoader(dataset, batch_size=64)."
        ) from error
