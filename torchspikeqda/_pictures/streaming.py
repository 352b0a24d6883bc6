"""Decode pictures on several threads, just ahead of the backbone, so that few are in memory at once.

`batches_of` turns pictures into batches of pixels, and `with_progress` shows a progress bar for them.
`results_of` is the thread pool underneath, which other passes over the pictures use too.

A picture's *place* is its index in the caller's list. A batch carries its places, because unreadable pictures
are left out of it.
"""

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
_QUIET_SECONDS = 1  # before a progress bar appears
_Result = TypeVar("_Result")


class Reading(NamedTuple):
    """How a picture becomes the pixels of a batch."""

    size: Size  # the height and width that every picture is resized to
    ranges: Ranges  # the values that become black and white, for pictures of more than eight bits
    bands: Bands  # the channels to read, such as those of a satellite picture
    center_crop: bool  # whether to take the square in the middle, and not squeeze the whole picture


class PixelBatch(NamedTuple):
    """A batch of n pictures, resized to H by W pixels."""

    places: list[int]  # of the batch's pictures among all of them
    pixels: np.ndarray  # uint8, [n, H, W, 3]
    sizes: list[Size]  # before resizing

    def at(self, rows: slice | list[int]) -> "PixelBatch":
        """The smaller batch of the pictures at these positions in this one."""
        kept = range(len(self.places))[rows] if isinstance(rows, slice) else rows
        return PixelBatch(
            places=[self.places[row] for row in kept],
            pixels=self.pixels[rows],
            sizes=[self.sizes[row] for row in kept],
        )


class _ResizedPicture(NamedTuple):
    pixels: np.ndarray  # uint8, [H, W, 3]
    original_size: Size
    guesses: list[Guess]  # what the decoder had to assume. Each one's `value` is the end of a warning.


def batches_of(
    pictures: Sequence[Picture], reading: Reading, batch_size: int, places: Sequence[int] | None = None
) -> Iterator[PixelBatch]:
    """Yield the pictures at these places, or all of them, in order.

    A picture that cannot be read is left out of its batch. After the last batch, warnings name those
    pictures, and the ones about which the decoder had to guess.
    """

    def read(picture: Picture) -> _ResizedPicture:
        decoded = decode(picture, reading.ranges, side=max(reading.size), bands=reading.bands)
        pixels = np.asarray(resized_picture(decoded.image, reading.size, reading.center_crop))
        return _ResizedPicture(pixels, original_size=decoded.size, guesses=decoded.guesses)

    if places is None:
        places = range(len(pictures))
    results = results_of(read, [pictures[place] for place in places], ahead=2 * batch_size)
    placed_results = zip(places, results, strict=True)

    failures = []
    places_by_guess = defaultdict(list)
    while batch := list(itertools.islice(placed_results, batch_size)):
        readable = {}
        for place, result in batch:
            if isinstance(result, Exception):
                failures.append(f"{name_of(pictures[place], place)} ({_cause_of(result)})")
                continue
            readable[place] = result
            for guess in result.guesses:
                places_by_guess[guess].append(place)
        if readable:
            pixels = np.stack([picture.pixels for picture in readable.values()])
            sizes = [picture.original_size for picture in readable.values()]
            yield PixelBatch(places=list(readable), pixels=pixels, sizes=sizes)

    if failures:
        warn(f"Skipped {len(failures)} pictures that cannot be read: {listed_failures(failures)}.")
    for guess, affected in places_by_guess.items():
        example = name_of(pictures[affected[0]], affected[0])
        warn(f"{len(affected)} pictures, such as {example}, {guess.value}")


def with_progress(batches: Iterable[PixelBatch], total: int, title: str, shown: bool) -> Iterator[PixelBatch]:
    """Yield the batches of `total` pictures, and if `shown`, start a progress bar once they take a while.

    A quick pass thus never imports tqdm.
    """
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
    """What a message calls a picture: its path, or else its place."""
    path = path_of(picture)
    return repr(str(path)) if path else f"image {place}"


def results_of(
    function: Callable[[Picture], _Result], pictures: Sequence[Picture], ahead: int = 4 * _MOST_THREADS
) -> Iterator[_Result | Exception]:
    """Call a function on each picture in a thread pool, and yield each result or error in order.

    The threads work at most `ahead` pictures ahead of the caller. Pillow releases the GIL, so they run in
    parallel.
    """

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
