"""Decode pictures on several threads, just ahead of the backbone, so that few are in memory at once."""

import itertools
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .._common.messages import warn
from .._pictures.decoding import decode
from .._pictures.depth import Extremes, Ranges, extremes_of, ranges_from
from .._pictures.opening import Picture
from .resizing import Size, resized_picture

_MOST_THREADS = 16
_MOST_NAMED = 20
_Result = TypeVar("_Result")


class Reading(NamedTuple):
    """How a picture becomes the pixels of a batch."""

    size: Size
    ranges: Ranges
    center_crop: bool


class PixelBatch(NamedTuple):
    places: list[int]  # of the batch's pictures among all of them
    pixels: Tensor  # uint8, [n, 3, H, W]


def batches_of(pictures: Sequence[Picture], reading: Reading, batch_size: int) -> Iterator[PixelBatch]:
    """The pictures that can be read, in order. The others are named in one warning at the end."""

    def read(picture: Picture) -> tuple[np.ndarray, bool]:
        image, has_guessed_range = decode(picture, reading.ranges, max(reading.size))
        return np.asarray(resized_picture(image, reading.size, reading.center_crop)), has_guessed_range

    failures = []
    guessed = []
    results = enumerate(results_of(read, pictures, ahead=2 * batch_size))
    while batch := list(itertools.islice(results, batch_size)):
        arrays = {}
        for place, result in batch:
            if isinstance(result, Exception):
                failures.append(f"{name_of(pictures, place)} ({result})")
                continue
            arrays[place], has_guessed_range = result
            if has_guessed_range:
                guessed.append(place)
        if arrays:
            yield PixelBatch(
                list(arrays), torch.from_numpy(np.stack(list(arrays.values()))).permute(0, 3, 1, 2)
            )
    if failures:
        more = f"; and {len(failures) - _MOST_NAMED} more" if len(failures) > _MOST_NAMED else ""
        warn(
            f"Skipped {len(failures)} pictures that cannot be read: "
            f"{'; '.join(failures[:_MOST_NAMED])}{more}."
        )
    if guessed:
        warn(
            f"{len(guessed)} pictures, such as {name_of(pictures, guessed[0])}, have more than eight bits, "
            "but the model was fitted on none of their kind. So their brightness is a guess. Fit on such "
            "pictures, or convert these to eight bits."
        )


def ranges_of(pictures: Sequence[Picture]) -> Ranges:
    """The range of values in the pictures of more than eight bits. Other pictures are only opened."""
    results = results_of(extremes_of, pictures, ahead=4 * _MOST_THREADS)
    return ranges_from(result for result in results if isinstance(result, Extremes))


def name_of(pictures: Sequence[Picture], place: int) -> str:
    picture = pictures[place]
    name = getattr(picture, "filename", None) if isinstance(picture, Image.Image) else picture
    return repr(str(name)) if name else f"image {place}"


def results_of(
    function: Callable[[Picture], _Result], pictures: Sequence[Picture], ahead: int
) -> Iterator[_Result | Exception]:
    """Each picture's result or its error, in order. Pillow releases the GIL, so threads run in parallel."""

    def attempt(picture: Picture) -> _Result | Exception:
        try:
            return function(picture)
        except Exception as error:  # Each decoder fails in its own way.
            return error.with_traceback(None)

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = ThreadPoolExecutor(min(cores or 1, _MOST_THREADS))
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
