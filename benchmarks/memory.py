"""The peak memory of a piece of work, in a fresh process."""

import multiprocessing
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import psutil
import torch

CPU = torch.device("cpu")


class PeakMemory:
    """Watches the memory in use inside a `with` statement: the process's on the CPU, or the accelerator's."""

    def __init__(self, device: torch.device = CPU) -> None:
        self.device = device
        self.process = psutil.Process()
        self.done = threading.Event()
        self.watcher = threading.Thread(target=self._watch)

    def __enter__(self) -> "PeakMemory":
        if self.device.type == "cpu":
            self.start = self.peak = self.process.memory_info().rss
            self.watcher.start()
        else:
            torch.accelerator.reset_peak_memory_stats(self.device)
            self.start = self.peak = torch.accelerator.memory_allocated(self.device)
        return self

    def __exit__(self, *_: object) -> None:
        if self.device.type == "cpu":
            self.done.set()
            self.watcher.join()
        else:
            self.peak = torch.accelerator.max_memory_allocated(self.device)

    @property
    def mebibytes(self) -> float:
        """The peak above the start. On the CPU it can be read before the statement ends."""
        return (self.peak - self.start) / 2**20

    def _watch(self) -> None:
        while not self.done.wait(0.002):
            self.peak = max(self.peak, self.process.memory_info().rss)


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Memory that earlier work has freed would hide a later peak."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        return executor.submit(function, *arguments).result()
