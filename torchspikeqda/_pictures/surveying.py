"""What must be known of each picture before any is embedded: its identity, and the range of its values."""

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
    """None for a picture that cannot be opened. One whose digest is `known` is only hashed."""

    def survey(picture: Picture) -> Survey:
        digest = digest_of(picture)
        return Survey(digest, None if digest in known else extremes_of(picture, bands))

    surveys = [result if isinstance(result, Survey) else None for result in results_of(survey, pictures)]
    marks = {one.extremes.gap_mark for one in surveys if one and one.extremes} - {None}
    if marks:
        warn(
            f"The values {listed(marks, 3)} lie far from all the others in their pictures, and are taken to "
            "mark missing data. They have no part in choosing black and white."
        )
    return surveys


def ranges_of(pictures: Sequence[Picture], bands: Bands = None) -> Ranges:
    """The range of values in the pictures of more than eight bits. Other pictures are only opened."""
    results = results_of(partial(extremes_of, bands=bands), pictures)
    return ranges_from(result for result in results if isinstance(result, Extremes))


def digest_of(picture: Picture) -> bytes:
    if isinstance(picture, Image.Image):
        details = [picture.mode, picture.size, picture.getpalette(), orientation_of(picture)]
        details += [picture.info.get(name) for name in ("transparency", "icc_profile")]
        return _digest_of_parts([repr(details).encode(), picture.tobytes()])
    with as_file(picture) as file:
        return _digest_of_parts(iter(partial(file.read, _READ_BYTES), b""))


def digest_of_pixels(pixels: np.ndarray) -> bytes:
    """The digest of a decoded picture [H, W, 3], whichever file it came from."""
    return _digest_of_parts([pixels.tobytes()])


def _digest_of_parts(parts: Iterable[bytes]) -> bytes:
    """Samples files hold these digests, so they must never change."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.digest()[:DIGEST_BYTES]
