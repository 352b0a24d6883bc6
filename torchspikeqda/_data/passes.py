"""Run a loader through a model, and turn what comes out into checked rows."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from .batches import Parts, Unpack, explaining, parts_of
from .inputs import as_groups, as_real_tensor
from .rows import Checked, Layout, checked_rows
from .samplers import rows_before_padding, samplers_of
from .sampling import content_ids
from .tap import Tap
from .views import views_of


class BatchReader:
    """Checks one pass's batches in turn, and cuts off the repeats that a DistributedSampler pads it with."""

    def __init__(self, layout: Layout, loader: Any) -> None:
        self.layout, self.remaining = layout, rows_before_padding(loader)

    def read(self, outputs: Sequence[Any], parts: Parts, *, may_hold_views: bool = True) -> Checked:
        """`outputs` are the head's inputs during this batch, or else the model's one output."""
        labels, groups, views = parts.labels, parts.groups, [as_real_tensor(output) for output in outputs]
        if labels.ndim == 0:
            return checked_rows(views[0], labels, groups, self.layout)
        views = views_of(views, len(labels)) if may_hold_views else views
        kept = self.skip(len(labels))
        if kept < len(labels) == len(views[0]):
            groups = None if groups is None else as_real_tensor(groups)[:kept]
            views, labels = [view[:kept] for view in views], labels[:kept]
        # Labels of positions describe one view: another may be cropped or flipped.
        if len(views) == 1 or labels.shape[1:].numel() > 1:
            return checked_rows(views[0], labels, groups, self.layout)
        ids = content_ids(views[0]) if groups is None else as_groups(groups, labels.shape[:1])
        return checked_rows(
            torch.cat(views), torch.cat([labels] * len(views)), ids.repeat(len(views)), self.layout
        )

    def skip(self, samples: int) -> int:
        """Move on by a batch, and say how many of its samples are real."""
        if self.remaining is None:
            return samples
        real = min(samples, self.remaining)
        self.remaining -= real
        return real


def run_loader(
    loader: Iterable[Any],
    embed: Callable[[Any], Any] | None,
    tap: Tap,
    layout: Layout,
    unpack: Unpack | None,
    consume: Callable[[Checked], object],
    wrap: Callable[[Iterable[Any]], Iterable[Any]] = iter,
) -> None:
    """Give `consume` each batch's rows: what enters the head if `embed` calls it, and otherwise its output.

    `wrap` goes around the batches, to show progress or to move them.
    """
    reader = BatchReader(layout, loader)
    with _separate(loader) as own_loader:
        for number, batch in enumerate(wrap(own_loader)):
            parts = parts_of(batch, unpack)
            with tap.listening() as calls:
                output = parts.inputs if embed is None else embed(parts.inputs)
            outputs: list[Tensor] = [inputs for inputs, _ in calls] or [output]
            with explaining(batch, unpack, f"In batch {number} of the loader: "):
                checked = reader.read(outputs, parts, may_hold_views=embed is not None)
            consume(checked)


@contextmanager
def _separate(loader: Iterable[Any]) -> Iterator[Iterable[Any]]:
    """A loader whose pass neither ends one that is under way nor changes the next one's shuffle."""
    if isinstance(loader, DataLoader) and loader.persistent_workers:  # They share one iterator.
        loader = copy.copy(loader)
        loader._iterator = None
    with ExitStack() as restore:
        for owner in samplers_of(loader):
            for generator in getattr(owner, "__dict__", {}).values():
                if isinstance(generator, torch.Generator):
                    restore.callback(generator.set_state, generator.get_state())
                elif isinstance(generator, np.random.Generator):
                    restore.callback(setattr, generator.bit_generator, "state", generator.bit_generator.state)
        yield loader
