"""Let one process or thread at a time change a file. The lock ends with its process, however that ends.

The operating system's lock is taken on a hidden lock file beside the file itself.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from .writing import PathLike, hidden_beside

_THREAD = threading.local()  # Its attribute `held` is the set of lock files that the thread holds.


@contextmanager
def locked(path: PathLike, on_waiting: Callable[[], object] = lambda: None) -> Iterator[None]:
    """Hold the lock on a file, which this thread may hold already.

    `on_waiting` is called before a wait, except on Windows.
    """
    lock_file = hidden_beside(Path(os.path.realpath(path)), "lock")
    held: set[Path] = vars(_THREAD).setdefault("held", set())
    with ExitStack() as release:
        if lock_file not in held:
            release.enter_context(_holding(lock_file, on_waiting))
            held.add(lock_file)
            release.callback(held.remove, lock_file)
        yield


if sys.platform == "win32":

    @contextmanager
    def _holding(lock_file: Path, on_waiting: Callable[[], object]) -> Iterator[None]:
        from filelock import FileLock  # torch brings it.

        with FileLock(lock_file):
            yield

else:
    import fcntl

    @contextmanager
    def _holding(lock_file: Path, on_waiting: Callable[[], object]) -> Iterator[None]:
        """Hold the lock file, and remove it afterwards, which the filelock package would not do here."""
        while True:
            with open(lock_file, "ab") as file:
                try:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    on_waiting()
                    fcntl.flock(file, fcntl.LOCK_EX)
                except OSError:  # Some network file systems have no locks.
                    pass
                # If the last holder has removed the file meanwhile, this lock excludes nobody. Start again.
                if not _is_still_at(lock_file, file.fileno()):
                    continue
                try:
                    yield
                finally:
                    lock_file.unlink(missing_ok=True)
                return

    def _is_still_at(path: Path, descriptor: int) -> bool:
        """Whether the path still leads to the file that is open as `descriptor`."""
        with suppress(FileNotFoundError):
            return os.path.samestat(os.fstat(descriptor), path.stat())
        return False
