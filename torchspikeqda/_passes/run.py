"""Run a model over a loader, and turn its embeddings into checked batches to fit on.

`fit_loader` and the Lightning callbacks use an `Embedder` for this. It takes these steps for each batch:

1. Find the batch's `Parts`: its inputs, labels, groups and weights.
2. Run the model on the inputs. If the model calls the head, then what enters the head is captured as the
   embeddings. Otherwise the model's output is taken for them.
3. Pair the embeddings with the labels, and check their values. The result is a `Batch`. A model may also do
   the pairing itself, by calling `head.record(embeddings, labels)`.
4. Hand that to the caller.
"""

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
from .loaders import separate_pass
from .pairing import Pairing
from .views import RECORD

_HEAD_SKIPPED = (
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
    reader: BatchReader  # finds a batch's parts

    def run(
        self,
        loader: Iterable[Any],
        consume: Callable[[Batch], object],
        wrap: Callable[[Iterable[Any]], Iterable[Any]],
        *,
        labeled: bool,
    ) -> None:
        """Make one pass over the loader.

        Args:
            loader: Gives the batches.
            consume: Is called with each checked batch.
            wrap: Goes around the loader's batches, to show a progress bar or to move them to a device.
            labeled: Whether the batches have labels.
        """
        pairing = Pairing(self.reader.task, loader)
        is_head_skipped = False
        # `separate_pass` keeps this pass from disturbing a training loop over the same loader.
        with separate_pass(loader) as own_loader, closing(self.listener.open()) as capture:
            for number, batch in enumerate(wrap(own_loader)):
                parts = self.reader.read(batch) if labeled else None
                with _explaining_single_samples(loader, batch, parts):
                    captured = self._run_model(capture, batch, parts)
                    is_head_skipped |= captured.is_head_skipped
                    # `explaining` adds the prefix to an error, and says how the batch was read.
                    with self.reader.explaining(batch, _error_prefix(number, is_head_skipped)):
                        checked = self._checked_batches(captured, parts, pairing)
                # Feature maps are large, so every reference to them is dropped before the next are made.
                while checked:
                    consume(checked.pop(0))
                del captured

        if is_head_skipped:
            warn(_HEAD_SKIPPED.strip())
        elif pairing.views.doubt:  # More embeddings entered the head than could be matched with labels.
            warn(f"{pairing.views.doubt}. {RECORD}")  # `RECORD` is the advice to call `head.record`.

    def _run_model(self, capture: Capture, batch: Any, parts: Parts | None) -> _Captured:
        """Run the model on one batch. `parts` is None for an unlabeled batch."""
        inputs = self.reader.inputs(batch, may_hold_labels=False) if parts is None else parts.inputs
        capture.start()
        output = inputs if self.model is None else self.embed(inputs)
        calls, records = capture.stop()

        has_used_head = bool(calls or records)
        return _Captured(
            embeddings=[call.x for call in calls] if calls else [output],
            records=records,
            is_head_skipped=not has_used_head and self._holds_head,
        )

    @property
    def _holds_head(self) -> bool:
        return isinstance(self.model, nn.Module) and self.head in self.model.modules()

    def _checked_batches(self, captured: _Captured, parts: Parts | None, pairing: Pairing) -> list[Batch]:
        """Pair the embeddings with any labels, and check them. Several calls of the head can give several."""
        task = self.reader.task  # knows which shapes and values the head takes
        if parts is None:
            # A DataLoader collates samples that are Python lists into columns, which `from_columns` stacks.
            embeddings = (from_columns(x, task.features, collated=True) for x in captured.embeddings)
            return [task.check_unlabeled(x) for x in embeddings]
        if captured.records:
            return pairing.recorded(captured.records, len(parts.labels))
        # A model may give the head several views, which are differently augmented versions of the batch.
        paired = pairing.paired(captured.embeddings, parts, may_hold_views=self.model is not None)
        return [pairing.check(paired)]


@contextmanager
def _explaining_single_samples(loader: Any, batch: Any, parts: Parts | None) -> Iterator[None]:
    """Replace any error with a clear one, if the user has passed a data set in the place of a loader.

    That is not refused in advance, because single embeddings work as batches. But a model that is given
    single inputs fails in its own obscure way.
    """
    try:
        yield
    except Exception as error:
        is_dataset = isinstance(loader, Dataset) and isinstance(loader, Sized)
        has_one_label = parts is not None and parts.labels.ndim == 0
        if isinstance(loader, DataLoader) or not (is_dataset or has_one_label):
            raise
        raise TypeError(
            f"The {type(loader).__name__} gives single samples, {described(batch)}, in the place of batches. "
            "Wrap it in a DataLoader, as in DataLoader(dataset, batch_size=64)."
        ) from error


def _error_prefix(batch_number: int, is_head_skipped: bool) -> str:
    likely_cause = _HEAD_SKIPPED if is_head_skipped else ""
    return f"{likely_cause}In batch {batch_number} of the loader: "
