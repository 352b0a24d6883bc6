"""Run a command, and turn whatever goes wrong into one message and an exit code.

A command's results go to standard output, and all else to standard error.
"""

import importlib
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from .._common.extras import needing_extra
from .._common.messages import printable
from .arguments import new_parser

_FAILED = 1
_INTERRUPTED = 130  # what shells report for Ctrl-C: 128 + SIGINT
_DEBUG = "TORCHSPIKEQDA_TRACEBACK"  # the environment variable that asks for a traceback
# The module that has a function of each command's name. Only the one in use is imported.
_MODULES = {
    "fit": ".fitting",
    "update": ".fitting",
    "export": ".fitting",
    "evaluate": ".predicting",
    "predict": ".predicting",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code. Wrong arguments exit with 2, as in argparse."""
    options = new_parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):  # The terminal's encoding may lack a name's characters.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _plain_warnings(), _terminating_as_interrupt():
            with needing_extra("vision", "This command"):
                module = importlib.import_module(_MODULES[options.command], __package__)
            run_command = getattr(module, options.command)
            run_command(options)
            sys.stdout.flush()
    except KeyboardInterrupt:
        print("Interrupted. No file was left half written.", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:  # A reader such as `head` has seen enough. Python must not flush to it again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED
    except Exception as error:
        if os.environ.get(_DEBUG):
            raise
        print(f"error: {_message_of(error)}", file=sys.stderr)
        return _FAILED
    return 0


def _message_of(error: Exception) -> str:
    """Describe an error in one line. One of an unexpected type is cut short, and its type is named."""
    text = printable(" ".join(str(error).splitlines()))
    if isinstance(error, OSError) and error.strerror:
        place = f" for {str(error.filename)!r}" if error.filename else ""
        return f"{error.strerror}{place}. Check the path, its permissions and the free space."
    if isinstance(error, MemoryError) or "OutOfMemory" in type(error).__name__:
        return "Out of memory. Choose a smaller --image-size, a smaller --backbone, or --device cpu."
    if isinstance(error, ImportError | OSError | TypeError | ValueError):
        return text
    return f"{text:.500} ({type(error).__name__}; set {_DEBUG}=1 to see where it arose)"


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show each warning as one line, without the source code that raised it."""

    def show(message: Any, *_: Any, **__: Any) -> None:
        from tqdm import tqdm

        # Unlike `print`, this does not garble a progress bar.
        tqdm.write(f"warning: {printable(str(message))}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Other libraries' notices are meant for programmers.
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = show
        yield


@contextmanager
def _terminating_as_interrupt() -> Iterator[None]:
    """Make `kill` act like Ctrl-C, so that unfinished files are removed."""
    if threading.current_thread() is not threading.main_thread():  # No other may set a signal handler.
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
