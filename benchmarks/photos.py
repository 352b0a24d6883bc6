"""The folder example's reading of generated camera photos, beside two plain ways of decoding them."""

import importlib
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from PIL import Image
from torchvision.transforms import v2

from .common import argument_parser, median_seconds, show

SIZE = 128
TRANSFORM = v2.Compose([v2.Resize(SIZE), v2.CenterCrop(SIZE), v2.PILToTensor()])


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--photos", type=int, default=24)
    parser.add_argument(
        "--width", type=int, default=4000, help="in pixels; the height is three quarters of it"
    )
    options = parser.parse_args()
    sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))  # They are scripts, and no package.
    folders = importlib.import_module("folders")
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, str(number % 2), f"{number}.jpg") for number in range(options.photos)]
        for number, path in enumerate(paths):
            path.parent.mkdir(exist_ok=True)
            photo(options.width, seed=number).save(path, quality=90)
        works = {
            "the example": lambda: list(folders.labeled_images(Path(folder), TRANSFORM, SIZE)),
            "once at reduced size, on one core": partial(decode, paths, reduced=True),
            "once at full size, on one core": partial(decode, paths, reduced=False),
        }
        times = median_seconds(works, options.device, patience=options.photos / 8)
        megabytes = np.mean([path.stat().st_size for path in paths]) / 1e6
    table = pd.DataFrame(
        {"ms a photo": 1000 * times / options.photos, "over the example": times / times.iloc[0]}
    )
    show(f"Reading JPEG files of {megabytes:.1f} MB", table)


def photo(width: int, seed: int) -> Image.Image:
    """Smooth patches of color with a sensor's noise, which compress about as a photograph does."""
    random = np.random.default_rng(seed)
    patches = Image.fromarray(random.integers(20, 230, (30, 40, 3), np.uint8))
    pixels = np.asarray(patches.resize((width, width * 3 // 4), Image.Resampling.BILINEAR))
    return Image.fromarray(pixels + random.integers(12, size=(*pixels.shape[:2], 1), dtype=np.uint8))


def decode(paths: list[Path], reduced: bool) -> None:
    for path in paths:
        with Image.open(path) as image:
            if reduced:
                image.draft("RGB", (SIZE, SIZE))
            TRANSFORM(image.convert("RGB"))


if __name__ == "__main__":
    main()
