"""A progress line that shows the stage of a fit.

A caller opens the line with `showing_stages`, and the fit calls `show_stage` at each step. Each thread has a
line of its own, and without one `show_stage` does nothing.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm.auto import tqdm

_THREAD = threading.local()


@contextmanager
def showing_stages(shown: bool, delay: float = 0) -> Iterator[None]:
    """Show the stages of this thread's fit on a line that appears after `delay` seconds."""
    outer_line = vars(_THREAD).get("line")
    _THREAD.line = tqdm(
        disable=not shown,
        leave=False,
        bar_format="Solving [{elapsed}] {desc}",
        delay=delay,
        mininterval=0,
        miniters=1,
    )
    try:
        yield
    finally:
        _THREAD.line.close()
        _THREAD.line = outer_line


def show_stage(stage: str) -> None:
    if (line := vars(_THREAD).get("line")) is not None:
        line.set_description_str(stage, refresh=False)
        line.update()
