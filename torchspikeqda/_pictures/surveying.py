"""Take a first pass over the pictures, before any goes through the backbone.

The pass finds two things about each picture:

- Its *digest* is a hash of its contents, by which identical pictures and those of an earlier fit are known.
- Its *extremes* are its darkest and brightest values, if it has more than eight bits. All such pictures are
  converted to eight bits with one range, so that range must be known first.

`bands` are the channels that a user chose, such as three of a satellite picture's, or None. `results_of`
calls a function on each picture in a thread pool, and yields its result or its error.
"""

import hashlib
from collections.abc import Container, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from PIL import Image

from .._common.messages import listed, warn
from .decoding import extremes_of, orientation_of
from .depth import Extremes, Ranges, ranges_from
from .opening import Picture, as_file
from .rasters import Bands
from .streaming import results_of

DIGEST_BYTES = 16
_READ_BYTES = 2**20


class Survey(NamedTuple):
    digest: bytes  # of the file's contents, or of the pixels of a Pillow image
    extremes: Extremes | None  # None for a picture of eight bits, and for a known one


def surveys_of(
    pictures: Sequence[Picture], bands: Bands, known: Container[bytes] = ()
) -> list[Survey | None]:
    """Each picture's survey, or None if it cannot be opened. One whose digest is `known` is only hashed."""

    def survey_of(picture: Picture) -> Survey:
        digest = digest_of(picture)
        extremes = None if digest in known else extremes_of(picture, bands)
        return Survey(digest, extremes)

    surveys = [result if isinstance(result, Survey) else None for result in results_of(survey_of, pictures)]
    # A gap mark is a value such as -9999 that seems to stand for missing data.
    gap_marks = {survey.extremes.gap_mark for survey in surveys if survey and survey.extremes} - {None}
    if gap_marks:
        warn(
            f"The values {listed(gap_marks, 3)} lie far from all the others in their pictures, and are taken "
            "to mark missing data. They have no part in choosing black and white."
        )
    return surveys


def ranges_of(pictures: Sequence[Picture], bands: Bands = None) -> Ranges:
    """The range of values in the pictures of more than eight bits. Other pictures are only opened."""
    results = results_of(partial(extremes_of, bands=bands), pictures)
    return ranges_from(result for result in results if isinstance(result, Extremes))


def digest_of(picture: Picture) -> bytes:
    """The digest of a file's bytes, or of a Pillow image's pixels and all that affects how they look."""
    if isinstance(picture, Image.Image):
        details = [picture.mode, picture.size, picture.getpalette(), orientation_of(picture)]
        details += [picture.info.get(name) for name in ("transparency", "icc_profile")]
        return _digest_of_parts([repr(details).encode(), picture.tobytes()])
    with as_file(picture) as file:
        chunks = iter(partial(file.read, _READ_BYTES), b"")  # It stops at the first empty read.
        return _digest_of_parts(chunks)


def digest_of_pixels(pixels: np.ndarray) -> bytes:
    """The digest of a decoded picture [H, W, 3], whichever file it came from."""
    return _digest_of_parts([pixels.tobytes()])


def _digest_of_parts(parts: Iterable[bytes]) -> bytes:
    """Hash the parts as one text. Digests are saved beside a model, so the hash must never change."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.digest()[:DIGEST_BYTES]
