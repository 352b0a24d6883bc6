"""Change a process-wide setting of another library for a while, from any number of threads."""

import threading
from collections.abc import Callable
from contextlib import ExitStack


class TemporarySetting:
    """A context manager that keeps a setting changed while any thread is inside it.

    The first thread to enter calls `change`, which registers how to undo its work on the given stack. The
    last thread to leave undoes it.
    """

    def __init__(self, change: Callable[[ExitStack], None]) -> None:
        self._change = change
        self._lock = threading.Lock()
        self._users = 0
        self._restore = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._change(self._restore)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._restore.close()
