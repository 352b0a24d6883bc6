"""Open a picture's file without decoding it, within a limit on its size."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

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


def _raise_limit(restore: ExitStack) -> None:
    """Pillow's own limit on pixels would refuse a phone's 200-megapixel photo."""
    restore.callback(setattr, Image, "MAX_IMAGE_PIXELS", Image.MAX_IMAGE_PIXELS)
    Image.MAX_IMAGE_PIXELS = 2 * MOST_PIXELS


_RAISED_LIMIT = TemporarySetting(_raise_limit)
