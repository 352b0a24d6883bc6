"""Show which stage a fit has reached."""

from collections.abc import Iterator
from contextlib import contextmanager

from tqdm.auto import tqdm

from .tap import Tap


@contextmanager
def showing_stages(tap: Tap, shown: bool, delay: float = 0) -> Iterator[None]:
    """For a fit inside the block, a line that appears after `delay` seconds and goes at the end."""
    layout, before = "Solving [{elapsed}] {desc}", tap.show_stage
    line = tqdm(disable=not shown, leave=False, bar_format=layout, delay=delay, mininterval=0, miniters=1)

    def show(stage: str) -> None:
        line.set_description_str(stage, refresh=False)
        line.update()

    tap.show_stage = show
    try:
        yield
    finally:
        tap.show_stage = before
        line.close()
