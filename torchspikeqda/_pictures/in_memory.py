"""Read a small folder of classes into memory, for a data set or a training loop of a user's own."""

from pathlib import Path

from PIL import Image

from .._common.messages import warn
from .._common.writing import PathLike
from .decoding import decode
from .folders import folder_samples
from .opening import Picture
from .samples import TRAINING
from .streaming import results_of
from .surveying import ranges_of


def read_folder(folder: PathLike, *, shorter_side: int = 512) -> tuple[list[Image.Image], list[str]]:
    """Read a folder with a subfolder per class as a fit reads it: upright, and in 8-bit RGB.

    Args:
        folder: The folder. If it holds a split, the training part is read.
        shorter_side: Larger pictures are scaled down to about this many pixels, since all stay in memory.

    Returns:
        The pictures and their classes' names. One that cannot be read is named in a warning and left out.

    Raises:
        OSError, ValueError: If the folder does not hold two classes.
    """
    if shorter_side < 1:
        raise ValueError(f"shorter_side must be at least 1 pixel, got {shorter_side!r}.")
    samples = [sample for sample in folder_samples(Path(folder)) if sample.part == TRAINING]
    paths = [sample.picture for sample in samples]
    ranges = ranges_of(paths)  # the values that become black and white in pictures of more than eight bits

    def read(path: Picture) -> Image.Image:
        image = decode(path, ranges, shorter_side).image
        longer_side = shorter_side * max(image.size) // min(image.size)
        image.thumbnail((longer_side, longer_side))
        return image

    images = []
    labels = []
    # `results_of` reads on several threads, and yields each picture or its error in order.
    for sample, result in zip(samples, results_of(read, paths), strict=True):
        if isinstance(result, Exception):
            warn(f"Skipped {str(sample.picture)!r}, which cannot be read: {result}")
        else:
            images.append(result)
            labels.append(sample.target)
    return images, labels
