"""Open a picture's file without decoding it, within a limit on its size."""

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
# Pillow goes by a file's contents, and would run Ghostscript on PostScript that is named like a picture.
_FORMATS = ("JPEG", "PNG", "TIFF", "WEBP", "GIF", "BMP", "PPM", "AVIF", "HEIF", "JPEG2000")
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

Encoded = Path | bytes  # a file, or a file's contents
Picture = Encoded | Image.Image


def as_file(source: Encoded) -> BinaryIO:
    if isinstance(source, bytes):
        return io.BytesIO(source)
    if not source.is_file():
        raise FileNotFoundError("there is no such file")
    return source.open("rb")


@contextmanager
def opened(source: Encoded) -> Iterator[Image.Image]:
    """Raises OSError or ValueError with the cause, for a file that is missing, too large or no picture."""
    Image.init()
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

    Reading the file gives what its path would give. Pillow alone keeps only the high byte of a 16-bit color,
    and misreads some TIFF files.
    """
    with suppress(Exception):  # The image may be closed, and the file may be gone or of another format.
        stream = getattr(image, "fp", None)
        is_untouched = bool(getattr(image, "tile", None))  # Pillow has not decoded it yet.
        source: Encoded | None = path_of(image)
        if source is None and is_untouched and stream:
            source = _contents_of(stream)
        elif (
            isinstance(source, Path)
            and stream
            and not os.path.samestat(os.fstat(stream.fileno()), source.stat())
        ):
            source = None
        if source is None or image.tell():
            return image
        with opened(source) as fresh:
            if (fresh.mode, fresh.size) == (image.mode, image.size) and is_untouched:
                return source
        if isinstance(source, Path):
            with _RAISED_LIMIT, Image.open(source, formats=[fresh.format or ""]) as fresh:
                if _contents_of_image(fresh) == _contents_of_image(image):
                    return source
    return image


def is_tiff(source: Encoded) -> bool:
    with as_file(source) as file:
        return file.read(4) in _TIFF_MARKS


def path_of(picture: Picture) -> Path | None:
    if isinstance(picture, Path):
        return picture
    name = getattr(picture, "filename", None)
    return Path(name) if name and isinstance(name, str) else None


def looks_like_a_picture(name: str) -> bool:
    return name.lower().endswith(SUFFIXES)


def _contents_of(stream: BinaryIO) -> bytes:
    position = stream.tell()
    stream.seek(0)
    contents = stream.read()
    stream.seek(position)
    return contents


def _contents_of_image(image: Image.Image) -> tuple[object, ...]:
    return image.tobytes(), image.mode, image.size, image.getpalette(), image.info.get("transparency")


def _raise_limit(restore: ExitStack) -> None:
    """Pillow's own limit on pixels would refuse a phone's 200-megapixel photo."""
    restore.callback(setattr, Image, "MAX_IMAGE_PIXELS", Image.MAX_IMAGE_PIXELS)
    Image.MAX_IMAGE_PIXELS = 2 * MOST_PIXELS


_RAISED_LIMIT = TemporarySetting(_raise_limit)
