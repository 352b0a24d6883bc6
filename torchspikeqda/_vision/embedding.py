"""Run pictures through the backbones a batch at a time, and keep only their features."""

import hashlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._pictures.depth import Ranges
from .._pictures.opening import Picture
from .._pictures.streaming import PixelBatch, Reading, batches_of
from .features import ImageFeatures

# The pixels in a batch. A CPU is fastest while a batch's activations stay in its caches.
_CPU_PIXELS = 16 * 128**2
_ACCELERATOR_PIXELS = 256 * 128**2
_QUIET_SECONDS = 1


class Embedded(NamedTuple):
    x: Tensor  # [N, p], with zeros for a picture that cannot be read
    is_readable: list[bool]
    originals: list[int]  # for each picture, the place of the first one with the same pixels


def pixel_batches(
    features: ImageFeatures, pictures: Sequence[Picture], ranges: Ranges, progress: bool
) -> Iterator[PixelBatch]:
    """The readable pictures at the features' working size, under a progress bar if they take a while."""
    height, width = features.working_size
    pixels = _CPU_PIXELS if features.device.type == "cpu" else _ACCELERATOR_PIXELS
    reading = Reading(features.working_size, ranges, None, features.center_crop)
    bar = tqdm(
        desc="Embedding",
        total=len(pictures),
        unit="picture",
        leave=False,
        delay=_QUIET_SECONDS,
        disable=not progress,
    )
    with bar:
        for batch in batches_of(pictures, reading, batch_size=max(pixels // (height * width), 1)):
            yield batch
            bar.update(batch.places[-1] + 1 - bar.n)


@torch.no_grad()
def embed(features: ImageFeatures, pictures: Sequence[Picture], ranges: Ranges, progress: bool) -> Embedded:
    x = torch.zeros(len(pictures), features.out_features, device=features.device)
    is_readable = [False] * len(pictures)
    originals = list(range(len(pictures)))
    first_places: dict[bytes, int] = {}
    for batch in pixel_batches(features, pictures, ranges, progress):
        x[batch.places] = features(torch.from_numpy(batch.pixels).permute(0, 3, 1, 2)).to(x.dtype)
        for place, pixels in zip(batch.places, batch.pixels, strict=True):
            is_readable[place] = True
            originals[place] = first_places.setdefault(hashlib.sha256(pixels).digest(), place)
            # Different batches round differently, so give a copy exactly its original's features.
            if originals[place] != place:
                x[place] = x[originals[place]]
    return Embedded(x, is_readable, originals)
