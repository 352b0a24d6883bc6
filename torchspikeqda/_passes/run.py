"""Run a loader through a model, and turn what enters the head into checked batches."""

from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

from torch import nn
from torch.utils.data import DataLoader, Dataset

from .._common.messages import described, warn
from .._inputs.arrays import from_columns
from .._inputs.batch import Batch
from .batches import BatchReader, Parts
from .listening import Capture, Listener
from .loaders import separate
from .pairing import Pairing
from .views import RECORD

_NEVER_CALLED = (
    "The model holds the head but did not call it, so the model's output was taken for the embeddings. If "
    "another classifier made that output, put the head in its place. If it is the embeddings, pass the "
    "submodule or method that makes them. "
)


class _Captured(NamedTuple):
    """What a model made of one batch."""

    embeddings: list[Any]  # what entered the head in each call, or else the model's output
    records: list[Parts]  # the arguments of `head.record`
    is_head_skipped: bool  # whether the model holds the head and did not call it


class Embedder(NamedTuple):
    """A model, and how a pass calls it."""

    head: nn.Module
    listener: Listener  # the head's, which captures its inputs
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
        pairing = Pairing(self.reader.task, loader)
        is_head_skipped = False
        with separate(loader) as own_loader, closing(self.listener.open()) as capture:
            for number, batch in enumerate(wrap(own_loader)):
                parts = self.reader.read(batch) if labeled else None
                with _expecting_batches(loader, batch, parts):
                    captured = self._run_model(capture, batch, parts)
                    is_head_skipped |= captured.is_head_skipped
                    place = f"{_NEVER_CALLED if is_head_skipped else ''}In batch {number} of the loader: "
                    with self.reader.explaining(batch, place):
                        batches = self._checked(captured, parts, pairing)
                while batches:
                    consume(batches.pop(0))
                del captured  # A batch's maps are large, and must be freed before the next ones are made.
        if is_head_skipped:
            warn(_NEVER_CALLED.strip())
        elif pairing.views.doubt:
            warn(f"{pairing.views.doubt}. {RECORD}")

    def _run_model(self, capture: Capture, batch: Any, parts: Parts | None) -> _Captured:
        """Run the model on one batch."""
        inputs = parts.inputs if parts else self.reader.inputs(batch, may_hold_labels=False)
        capture.start()
        output = inputs if self.model is None else self.embed(inputs)
        calls, records = capture.stop()
        is_head_skipped = not (calls or records) and self._holds_head
        return _Captured([call.x for call in calls] or [output], records, is_head_skipped)

    @property
    def _holds_head(self) -> bool:
        return isinstance(self.model, nn.Module) and self.head in self.model.modules()

    def _checked(self, captured: _Captured, parts: Parts | None, pairing: Pairing) -> list[Batch]:
        """`parts` is None for an unlabeled batch."""
        task = self.reader.task
        if not parts:
            embeddings = (from_columns(x, task.features, collated=True) for x in captured.embeddings)
            return [task.check_unlabeled(x) for x in embeddings]
        if captured.records:
            return pairing.recorded(captured.records, len(parts.labels))
        paired = pairing.paired(captured.embeddings, parts, may_hold_views=self.model is not None)
        return [pairing.check(paired)]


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
