"""Run a loader through a model, and turn what enters the head into checked batches."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from .._common.hashing import content_ids
from .._common.messages import described, warn
from .._inputs.arrays import as_real_tensor, from_columns
from .._inputs.batch import Batch, Layout, check_batch, check_unlabeled
from .._inputs.weights import per_sample
from .batches import Parts, Unpack, explaining, inputs_in, parts_of
from .listening import Listener
from .loaders import distributed_sampler, separate
from .views import RECORD, Views


class BatchReader:
    """Checks one pass's batches in turn, and cuts off the repeats that a DistributedSampler pads it with."""

    def __init__(self, layout: Layout, loader: Any) -> None:
        self.layout = layout
        self.views = Views()
        self.remaining = None
        sampler: Any = distributed_sampler(loader)
        if sampler is not None and sampler.total_size > len(sampler.dataset):
            self.remaining = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))

    def read(self, outputs: Sequence[Any], parts: Parts, *, may_hold_views: bool = True) -> Batch:
        """`outputs` are the head's inputs during this batch, or else the model's one output."""
        layout = self.layout
        _, labels, groups, weights = parts
        views = [as_real_tensor(from_columns(output, layout.features, collated=True)) for output in outputs]
        if labels.ndim == 0 or views[0].ndim == 1:
            return check_batch(views[0], labels, groups, weights, layout)
        views = self.views.of(views, len(labels)) if may_hold_views else views
        kept = self.skip(len(labels))
        if kept < len(labels) == len(views[0]):
            groups, weights = (
                None if values is None else as_real_tensor(values)[:kept] for values in (groups, weights)
            )
            views = [view[:kept] for view in views]
            labels = labels[:kept]
        # Labels of positions describe one view: another may be cropped or flipped.
        if len(views) == 1 or layout.embeddings(views[0]).ndim > 2:
            return check_batch(views[0], labels, groups, weights, layout)
        ids = content_ids(views[0]) if groups is None else per_sample(groups, "groups", labels.shape[:1])
        if weights is not None:
            weights = per_sample(weights, "sample_weight", labels.shape[:1]).repeat(len(views))
        return check_batch(
            torch.cat(views), torch.cat([labels] * len(views)), ids.repeat(len(views)), weights, layout
        )

    def read_records(self, records: Sequence[tuple[Any, ...]], samples: int | None) -> list[Batch]:
        """What `head.record` was given during a batch of this many samples, if that is known."""
        kept = samples and self.skip(samples)
        batches = [
            check_batch(x, labels, groups, weights, self.layout) for x, labels, groups, weights in records
        ]
        return [
            batch.first(kept) if kept is not None and kept != samples == len(batch.x) else batch
            for batch in batches
        ]

    def skip(self, samples: int) -> int:
        """Move on by a batch, and say how many of its samples are real."""
        if self.remaining is None:
            return samples
        real = min(samples, self.remaining)
        self.remaining -= real
        return real


def run_loader(
    loader: Iterable[Any],
    model: Any,
    embed: Callable[[Any], Any],
    head: Any,
    unpack: Unpack | None,
    consume: Callable[[Batch], object],
    wrap: Callable[[Iterable[Any]], Iterable[Any]] = iter,
    *,
    labeled: bool = True,
) -> None:
    """Give `consume` each batch: what enters the head if `embed` calls it, and otherwise its output.

    `embed` runs the `model`, unless that is None. `wrap` goes around the batches, to show or to move them.
    """
    layout = head._layout
    reader = BatchReader(layout, loader)
    holds_head = isinstance(model, nn.Module) and head in model.modules()
    never_called = ""
    with separate(loader) as own_loader, closing(Listener(head)) as listener:
        for number, batch in enumerate(wrap(own_loader)):
            parts = parts_of(batch, unpack, layout) if labeled else None
            with _expecting_batches(loader, batch, parts):
                inputs = parts.inputs if parts else _unlabeled_inputs(batch, unpack, layout)
                listener.start()
                output = inputs if model is None else embed(inputs)
                calls, records = listener.stop()
                if holds_head and not (calls or records):
                    never_called = (
                        "The model holds the head but did not call it, so the model's output was taken for "
                        "the embeddings. If another classifier made that output, put the head in its place. "
                        "If it is the embeddings, pass the submodule or method that makes them. "
                    )
                outputs = [x for x, *_ in calls] or [output]
                with explaining(batch, unpack, f"{never_called}In batch {number} of the loader: "):
                    if parts is None:
                        batches = [
                            check_unlabeled(from_columns(x, layout.features, collated=True), layout)
                            for x in outputs
                        ]
                    elif records:
                        batches = reader.read_records(records, len(parts.labels))
                    else:
                        batches = [reader.read(outputs, parts, may_hold_views=model is not None)]
            for checked in batches:
                consume(checked)
    if never_called or reader.views.doubt:
        warn(never_called.strip() or f"{reader.views.doubt}. {RECORD}")


def _unlabeled_inputs(batch: Any, unpack: Unpack | None, layout: Layout) -> Any:
    """`unpack` is written for labeled batches, so it may ask for labels that are absent, or not apply."""
    if unpack is not None and not isinstance(batch, Tensor):
        with suppress(LookupError, AttributeError, TypeError, ValueError):
            lenient = defaultdict(lambda: None, batch) if isinstance(batch, dict) else batch
            if (inputs := inputs_in(lenient, unpack, layout)) is not None:
                return inputs
    return inputs_in(batch, None, layout)


@contextmanager
def _expecting_batches(loader: Any, batch: Any, parts: Parts | None) -> Iterator[None]:
    """Single embeddings work as batches, but a model given single inputs fails in its own obscure way."""
    try:
        yield
    except Exception as error:
        is_dataset = isinstance(loader, torch.utils.data.Dataset) and hasattr(loader, "__len__")
        if isinstance(loader, DataLoader) or not (
            is_dataset or (parts is not None and parts.labels.ndim == 0)
        ):
            raise
        raise TypeError(
            f"The {type(loader).__name__} gives single samples, {described(batch)}, in the place of batches. "
            "Wrap it in a DataLoader, as in DataLoader(dataset, batch_size=64)."
        ) from error
