"""Open a picture's file without decoding it, within a limit on its size."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from PIL import Image, UnidentifiedImageError

with suppress(ImportError):
    from pillow_heif import register_heif_opener

    register_heif_opener()

MOST_PIXELS = 500_000_000  # The largest cameras give about 400 million, by shifting their sensors.
SUFFIXES = (
    *(".avif", ".bmp", ".gif", ".heic", ".heif", ".jfif", ".jp2", ".jpe", ".jpeg", ".jpg"),
    *(".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"),
)
# Pillow goes by a file's contents, and would run Ghostscript on PostScript that is named like a picture.
_FORMATS = ("JPEG", "PNG", "TIFF", "WEBP", "GIF", "BMP", "PPM", "AVIF", "HEIF", "JPEG2000")
_TOO_LARGE = f"it has more than the limit of {MOST_PIXELS:,} pixels; scale it down"

Picture = Path | Image.Image


@contextmanager
def opened(path: Path) -> Iterator[Image.Image]:
    """Raises OSError or ValueError with the cause, for a file that is missing, too large or no picture."""
    if not path.is_file():
        raise FileNotFoundError("there is no such file")
    Image.init()
    try:
        with (
            _RAISED_LIMIT,
            Image.open(path, formats=[name for name in _FORMATS if name in Image.OPEN]) as image,
        ):
            if image.width * image.height > MOST_PIXELS:
                raise ValueError(_TOO_LARGE)
            yield image
    except Image.DecompressionBombError:
        raise ValueError(_TOO_LARGE) from None
    except UnidentifiedImageError:
        if path.suffix.lower() in (".heic", ".heif") and "HEIF" not in Image.OPEN:
            raise ValueError("HEIC files need another package: pip install pillow-heif") from None
        raise ValueError("it is damaged or no picture") from None


class _RaisedLimit:
    """Raises Pillow's own limit on pixels, which is process-wide, for as long as any thread is inside.

    That limit would refuse a phone's 200-megapixel photo.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._before: int | None = None

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._before = Image.MAX_IMAGE_PIXELS
                Image.MAX_IMAGE_PIXELS = 2 * MOST_PIXELS
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                Image.MAX_IMAGE_PIXELS = self._before


_RAISED_LIMIT = _RaisedLimit()
