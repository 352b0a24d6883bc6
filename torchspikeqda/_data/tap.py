"""Listen to what enters a head while a model runs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from torch import Tensor

from .rows import Checked


class Tap:
    """A head's `forward` reports here. While someone listens, it also accepts being unfitted."""

    def __init__(self) -> None:
        self.calls: list[tuple[Tensor, Tensor]] | None = None  # each call's input and logits
        self.awaiting_fit = False  # A callback will fit the head, and until then it gives equal logits.
        # During a recorded step, this checks and records the batch for a caller that has its embeddings.
        self.record: Callable[..., Checked] | None = None
        self.show_stage: Callable[[str], object] = lambda stage: None  # A fit reports here.

    def open(self) -> None:
        self.calls = []

    def close(self) -> list[tuple[Tensor, Tensor]]:
        calls, self.calls, self.record = self.calls, None, None
        return calls or []

    @contextmanager
    def listening(self) -> Iterator[list[tuple[Tensor, Tensor]]]:
        before, calls = self.calls, list[tuple[Tensor, Tensor]]()
        self.calls = calls
        try:
            yield calls
        finally:
            self.calls = before
