"""The peak memory of a piece of work, in a fresh process."""

import multiprocessing
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

import psutil


class Peak:
    """The most resident memory that a block has added so far, in MiB."""

    mebibytes = 0.0


@contextmanager
def watching_memory() -> Iterator[Peak]:
    process = psutil.Process()
    start = process.memory_info().rss
    peak = Peak()
    done = threading.Event()

    def watch() -> None:
        while not done.wait(0.005):
            peak.mebibytes = max(peak.mebibytes, (process.memory_info().rss - start) / 2**20)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Memory that earlier work has freed would hide a later peak."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
