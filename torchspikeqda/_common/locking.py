"""Let one process or thread at a time change a file. The lock ends with its process, however that ends."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from .writing import PathLike, hidden_beside

_THREAD = threading.local()


@contextmanager
def locked(path: PathLike, on_waiting: Callable[[], object] = lambda: None) -> Iterator[None]:
    """Wait for the lock on a file, unless this thread holds it already."""
    lock = hidden_beside(Path(os.path.realpath(path)), "lock")
    held: set[Path] = vars(_THREAD).setdefault("held", set())
    with ExitStack() as release:
        if lock not in held:
            release.enter_context(_holding(lock, on_waiting))
            held.add(lock)
            release.callback(held.remove, lock)
        yield


if sys.platform == "win32":

    @contextmanager
    def _holding(lock: Path, on_waiting: Callable[[], object]) -> Iterator[None]:
        from filelock import FileLock  # torch brings it.

        with FileLock(lock):
            yield

else:
    import fcntl

    @contextmanager
    def _holding(lock: Path, on_waiting: Callable[[], object]) -> Iterator[None]:
        """Unlike filelock's on this system, the file is removed afterwards."""
        while True:
            with open(lock, "ab") as file:
                try:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    on_waiting()
                    fcntl.flock(file, fcntl.LOCK_EX)
                except OSError:  # Some network file systems have no locks.
                    pass
                if not _is_still_at(lock, file.fileno()):  # The last holder has removed it.
                    continue
                try:
                    yield
                finally:
                    lock.unlink(missing_ok=True)
                return

    def _is_still_at(path: Path, descriptor: int) -> bool:
        with suppress(FileNotFoundError):
            return os.path.samestat(os.fstat(descriptor), path.stat())
        return False
