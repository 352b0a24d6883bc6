"""Write and read the metadata of a picture model's ONNX file, and recognize such a file.

The graph only takes pixels to numbers. The metadata holds the rest: the `Task`, which interprets the outputs,
and the `Reading`, which says how picture files become pixels, so that they are read as they were in the fit.
"""

import json
from collections.abc import Mapping
from pathlib import Path

from .._pictures.rasters import checked_bands
from .._pictures.streaming import Reading
from .._tasks.known import task_named
from .._tasks.task import Task

FORMAT_VERSION = 1
INPUT = "images"  # the name of the graph's input
_KEY = "torchspikeqda"  # The metadata holds the settings under this key, as JSON.


def metadata_of(task: Task, reading: Reading) -> dict[str, str]:
    settings = {
        "format_version": FORMAT_VERSION,
        "task": task.name,
        "task_settings": task.settings,
        "image_size": reading.size,
        "ranges": reading.ranges,
        "bands": reading.bands,
        "center_crop": reading.center_crop,
    }
    return {"class_names": json.dumps(task.class_names), _KEY: json.dumps(settings)}


def task_and_reading_in(metadata: Mapping[str, str], file: Path) -> tuple[Task, Reading]:
    """Undo `metadata_of`. The path `file` is only used in the messages."""
    if _KEY not in metadata:
        # Earlier releases wrote the class names, but not these settings.
        origin = "comes from an earlier release" if "class_names" in metadata else "is not of this package"
        raise ValueError(
            f"{str(file)!r} {origin}, or has lost its metadata, so it does not say how to read pictures. "
            "Write it with `torchspikeqda export`."
        )
    settings = json.loads(metadata[_KEY])
    if settings["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{str(file)!r} has the newer format version {settings['format_version']}; this release reads "
            f"ONNX files up to {FORMAT_VERSION}. Upgrade torchspikeqda."
        )
    task_type = task_named(settings["task"], file)
    task = task_type(json.loads(metadata["class_names"]), settings["task_settings"])
    height, width = settings["image_size"]
    reading = Reading(
        size=(height, width),
        ranges=settings["ranges"],
        bands=checked_bands(settings["bands"]),
        center_crop=settings["center_crop"],
    )
    return task, reading


def is_onnx(path: Path) -> bool:
    """Tell an ONNX file from a safetensors file, by its first bytes and its suffix."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(9)
    is_safetensors = start[8:] == b"{"  # Its JSON header follows the header's length, which takes 8 bytes.
    starts_like_onnx = start.startswith(b"\x08")  # protobuf's tag for the first field, ONNX's version
    return not is_safetensors and (starts_like_onnx or path.suffix.lower() == ".onnx")
