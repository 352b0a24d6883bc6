"""Open a picture's file without decoding it, within a limit on its size.

A `Picture` is a path, a file's bytes or a Pillow image. `opened` opens the first two. `file_behind` goes the
other way, from a user's Pillow image back to its file.
"""

import io
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from PIL import Image, UnidentifiedImageError

from .._common.settings import TemporarySetting

with suppress(ImportError):
    from pillow_heif import register_heif_opener

    register_heif_opener()

MOST_PIXELS = 500_000_000  # The largest cameras give about 400 million, by shifting their sensors.
SUFFIXES = (
    *(".avif", ".bmp", ".gif", ".heic", ".heif", ".jfif", ".jp2", ".jpe", ".jpeg", ".jpg"),
    *(".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"),
)
TOO_LARGE = f"it has more than the limit of {MOST_PIXELS:,} pixels; scale it down"
# Only these formats are opened. Pillow goes by a file's contents, and would otherwise run Ghostscript on
# PostScript that is named like a picture.
_FORMATS = ("JPEG", "PNG", "TIFF", "WEBP", "GIF", "BMP", "PPM", "AVIF", "HEIF", "JPEG2000")
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")  # TIFF and BigTIFF, each in both byte orders

Encoded = Path | bytes  # a file, or a file's contents
Picture = Encoded | Image.Image


@contextmanager
def opened(source: Encoded) -> Iterator[Image.Image]:
    """Open a file as a Pillow image, which is decoded only once its pixels are used.

    Raises OSError or ValueError with the cause, for a file that is missing, too large or no picture.
    """
    Image.init()  # This lists in `Image.OPEN` all the formats that this installation can read.
    formats = [name for name in _FORMATS if name in Image.OPEN]
    try:
        with _RAISED_LIMIT, as_file(source) as file, Image.open(file, formats=formats) as image:
            if image.width * image.height > MOST_PIXELS:
                raise ValueError(TOO_LARGE)
            yield image
    except Image.DecompressionBombError:
        raise ValueError(TOO_LARGE) from None
    except UnidentifiedImageError:
        is_heic = isinstance(source, Path) and source.suffix.lower() in (".heic", ".heif")
        if is_heic and "HEIF" not in Image.OPEN:
            raise ValueError("HEIC files need another package: pip install pillow-heif") from None
        raise ValueError("it is damaged or no picture") from None


def file_behind(image: Image.Image) -> Picture:
    """The file that a Pillow image was opened from, if the image is unchanged. Otherwise the image itself.

    The file is better, so that passing an image gives the same result as passing its path. Pillow's own
    decoding keeps only the high byte of a 16-bit color, and misreads some TIFF files.
    """
    with suppress(Exception):  # The image may be closed, and the file may be gone or of another format.
        source = _source_of(image)
        if source is None or image.tell():  # The image is at a later frame, and a file gives its first.
            return image
        if _is_unchanged(image, source):
            return source
    return image


def as_file(source: Encoded) -> BinaryIO:
    if isinstance(source, bytes):
        return io.BytesIO(source)
    if not source.is_file():
        raise FileNotFoundError("there is no such file")
    return source.open("rb")


def is_tiff(source: Encoded) -> bool:
    """Whether a file is a TIFF by its first bytes, whatever its name."""
    with as_file(source) as file:
        return file.read(4) in _TIFF_MARKS


def path_of(picture: Picture) -> Path | None:
    """The path itself, or the one that a Pillow image was opened from. None for any other picture."""
    if isinstance(picture, Path):
        return picture
    name = getattr(picture, "filename", None)
    return Path(name) if name and isinstance(name, str) else None


def looks_like_a_picture(name: str) -> bool:
    return name.lower().endswith(SUFFIXES)


def _source_of(image: Image.Image) -> Encoded | None:
    """The path that an image was opened from, or else the bytes of its stream if it is still undecoded."""
    stream = getattr(image, "fp", None)
    path = path_of(image)
    if path is None:
        return _bytes_of(stream) if stream and _is_undecoded(image) else None
    if stream and not os.path.samestat(os.fstat(stream.fileno()), path.stat()):
        return None  # The path leads to another file than the one that is open.
    return path


def _is_unchanged(image: Image.Image, source: Encoded) -> bool:
    """Whether an image equals what its source holds. An undecoded one cannot have been drawn on."""
    with opened(source) as fresh:
        if _is_undecoded(image) and (fresh.mode, fresh.size) == (image.mode, image.size):
            return True
        file_format = fresh.format or ""
    if not isinstance(source, Path):
        return False
    # The file is opened again by its path, as the image itself was, and the pixels are compared.
    with _RAISED_LIMIT, Image.open(source, formats=[file_format]) as fresh:
        return _contents_of(fresh) == _contents_of(image)


def _is_undecoded(image: Image.Image) -> bool:
    return bool(getattr(image, "tile", None))  # Pillow's list of what remains to be decoded


def _bytes_of(stream: BinaryIO) -> bytes:
    """All of a stream's bytes, leaving its position as it was."""
    position = stream.tell()
    stream.seek(0)
    contents = stream.read()
    stream.seek(position)
    return contents


def _contents_of(image: Image.Image) -> tuple[object, ...]:
    return image.tobytes(), image.mode, image.size, image.getpalette(), image.info.get("transparency")


def _raise_limit(restore: ExitStack) -> None:
    """Raise Pillow's own limit on pixels, which would refuse a phone's 200-megapixel photo."""
    restore.callback(setattr, Image, "MAX_IMAGE_PIXELS", Image.MAX_IMAGE_PIXELS)
    Image.MAX_IMAGE_PIXELS = 2 * MOST_PIXELS


_RAISED_LIMIT = TemporarySetting(_raise_limit)  # The limit is raised within `with _RAISED_LIMIT`.
