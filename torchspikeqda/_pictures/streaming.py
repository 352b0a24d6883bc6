"""Decode pictures on several threads, just ahead of the backbone, so that few are in memory at once."""

import itertools
import os
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from typing import NamedTuple, TypeVar

import numpy as np
from PIL import Image

from .._common.messages import warn
from .decoding import Guess, decode
from .depth import Ranges
from .opening import Picture, path_of
from .rasters import Bands
from .resizing import Size, resized_picture

_MOST_THREADS = 16
MOST_NAMED = 20  # pictures in one warning
_QUIET_SECONDS = 1
_Result = TypeVar("_Result")


class Reading(NamedTuple):
    """How a picture becomes the pixels of a batch."""

    size: Size
    ranges: Ranges
    bands: Bands
    center_crop: bool


class PixelBatch(NamedTuple):
    places: list[int]  # of the batch's pictures among all of them
    pixels: np.ndarray  # uint8, [n, H, W, 3]
    sizes: list[Size]  # the pictures' own

    def at(self, rows: slice | list[int]) -> "PixelBatch":
        kept = range(len(self.places))[rows] if isinstance(rows, slice) else rows
        return PixelBatch(
            [self.places[row] for row in kept], self.pixels[rows], [self.sizes[row] for row in kept]
        )


class _Read(NamedTuple):
    pixels: np.ndarray
    size: Size
    guesses: list[Guess]


def batches_of(
    pictures: Sequence[Picture], reading: Reading, batch_size: int, places: Sequence[int] | None = None
) -> Iterator[PixelBatch]:
    """The pictures at these places, or all, in order. Those that cannot be read are named at the end."""

    def read(picture: Picture) -> _Read:
        decoded = decode(picture, reading.ranges, max(reading.size), reading.bands)
        pixels = np.asarray(resized_picture(decoded.image, reading.size, reading.center_crop))
        return _Read(pixels, decoded.size, decoded.guesses)

    places = range(len(pictures)) if places is None else places
    failures = []
    guessed = defaultdict(list)
    results = zip(
        places, results_of(read, [pictures[place] for place in places], 2 * batch_size), strict=True
    )
    while batch := list(itertools.islice(results, batch_size)):
        found = {}
        for place, result in batch:
            if isinstance(result, Exception):
                failures.append(f"{name_of(pictures[place], place)} ({_cause_of(result)})")
                continue
            found[place] = result
            for guess in result.guesses:
                guessed[guess].append(place)
        if found:
            pixels = np.stack([one.pixels for one in found.values()])
            yield PixelBatch(list(found), pixels, sizes=[one.size for one in found.values()])
    if failures:
        warn(f"Skipped {len(failures)} pictures that cannot be read: {listed_failures(failures)}.")
    for guess, (first, *others) in guessed.items():
        warn(f"{1 + len(others)} pictures, such as {name_of(pictures[first], first)}, {guess.value}")


def with_progress(batches: Iterable[PixelBatch], total: int, title: str, shown: bool) -> Iterator[PixelBatch]:
    """The batches, under a progress bar once they have taken a while. A quick pass does not import tqdm."""
    start = time.monotonic()
    done = 0
    bar = None
    with ExitStack() as closing:
        for batch in batches:
            yield batch
            done += len(batch.places)
            if bar is not None:
                bar.update(len(batch.places))
            elif shown and done < total and time.monotonic() - start > _QUIET_SECONDS:
                from tqdm.auto import tqdm

                bar = tqdm(desc=title, total=total, initial=done, unit="picture", leave=False)
                closing.enter_context(bar)


def listed_failures(failures: Sequence[str]) -> str:
    """The first few failures and a count of the others, for a warning."""
    more = f"; and {len(failures) - MOST_NAMED} more" if len(failures) > MOST_NAMED else ""
    return "; ".join(failures[:MOST_NAMED]) + more


def name_of(picture: Picture, place: int) -> str:
    path = path_of(picture)
    return repr(str(path)) if path else f"image {place}"


def results_of(
    function: Callable[[Picture], _Result], pictures: Sequence[Picture], ahead: int = 4 * _MOST_THREADS
) -> Iterator[_Result | Exception]:
    """Each picture's result or its error, in order. Pillow releases the GIL, so threads run in parallel."""

    def attempt(picture: Picture) -> _Result | Exception:
        try:
            return function(picture)
        except Exception as error:  # Each decoder fails in its own way.
            # Its traceback, and those of the errors behind it, would keep the picture's pixels in memory.
            error.__context__ = error.__cause__ = None
            return error.with_traceback(None)

    threads = ThreadPoolExecutor(min(usable_cores(), _MOST_THREADS))
    pending = deque[Future[_Result | Exception]]()
    try:
        for picture in pictures:
            if isinstance(picture, Image.Image):  # It may be listed twice, and two threads must not load it.
                with suppress(Exception):  # `attempt` then meets the same error.
                    picture.load()
            pending.append(threads.submit(attempt, picture))
            if len(pending) > ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        threads.shutdown(cancel_futures=True)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _cause_of(error: Exception) -> str:
    if isinstance(error, MemoryError) or "out of memory" in str(error):
        return "this machine ran out of memory, and the picture may be fine; free some and try again"
    return str(error) or type(error).__name__
