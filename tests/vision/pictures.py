"""Pictures and a backbone that need no download."""

import csv
import struct
import zlib
from pathlib import Path
from unittest.mock import patch

import numpy as np
import timm
import torch
from PIL import Image

SHADES = {"10": 20, "2": 100, "hell é 猫": 200}


def tiny_backbone(**options):
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        return timm.create_model("test_resnet", act_layer="gelu", **options)


def write(path, image, **options):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    image.save(path, **options)
    return path


def write_blank(*paths, value=0):
    for path in paths:
        write(path, Image.new("L", (4, 4), value))


def write_shades(folder, shades=SHADES, count=8, suffix="png", dtype="u1", seed=0):
    """A subfolder of noisy gray pictures for each shade."""
    random = np.random.default_rng(seed)
    for name, shade in shades.items():
        for index in range(count):
            pixels = shade * random.uniform(1, 1.2, size=(40, 50))
            write(Path(folder, name, f"{index}.{suffix}"), Image.fromarray(pixels.astype(dtype)))
    return Path(folder)


def png_bytes(width, height, depth, channels, data):
    def chunk(kind, content):
        return (
            struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))
        )

    header = struct.pack(">IIBBBBB", width, height, depth, {1: 0, 3: 2, 4: 6}[channels], 0, 0, 0)
    return (
        b"\x89PNG\r\n\x1a\n"
        + chunk(b"IHDR", header)
        + chunk(b"IDAT", zlib.compress(data))
        + chunk(b"IEND", b"")
    )


def deep_color_png(pixels):
    """Pillow cannot write colors [H, W, 3 or 4] in 16 bits."""
    height, width, channels = pixels.shape
    return png_bytes(
        width, height, 16, channels, b"".join(b"\0" + line.astype(">u2").tobytes() for line in pixels)
    )


def probabilities(model, images):
    return torch.stack([one.probabilities for one in model.predict(images)])


def scene(number, size=64):
    """A picture with details of its own, in one of three tints."""
    random = np.random.default_rng(number)
    coarse = random.integers(0, 170, (14, 14, 3), np.uint8)
    coarse[..., number % 3] += np.uint8(25)
    return Image.fromarray(coarse).resize((size, size), Image.Resampling.BICUBIC)


def write_scenes(folder, numbers, names=("red", "green", "blue")):
    return [write(Path(folder, names[number % 3], f"{number}.png"), scene(number)) for number in numbers]


def without_cross_validation():
    """For a fit whose evaluation no test reads. The folds take five sixths of its time."""
    return patch("torchspikeqda._vision.fitting._cross_validate", return_value=None)


def sizes_of(model):
    return {entry.name: entry.rows for entry in model.head.report().classes}


def counting(model):
    """A list that gets the size of each batch that enters the first backbone."""
    sizes = []
    first = next(module for module in model.modules() if isinstance(module, torch.nn.Conv2d))
    first.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    return sizes


def texture(number, size=(48, 48)):
    """Gray noise [H, W, 3] of its own."""
    return np.random.default_rng(number).integers(90, 130, (*size, 3), np.uint8)


def with_squares(number, size=(48, 48)):
    """A picture with a red and a blue square, and its mask of 0, 1 and 2."""
    random = np.random.default_rng(number)
    pixels = texture(number, size)
    mask = np.zeros(size, np.uint8)
    for label, color in ((1, (230, 30, 30)), (2, (30, 30, 230))):
        top, left = (random.integers(side - side // 3) for side in size)
        square = (slice(top, top + size[0] // 3), slice(left, left + size[1] // 3))
        pixels[square] = color
        mask[square] = label
    return Image.fromarray(pixels), mask


def write_squares(folder, numbers, size=(48, 48), coding=(0, 1, 2)):
    for number in numbers:
        picture, mask = with_squares(number, size)
        write(Path(folder, "images", f"{number}.png"), picture)
        write(Path(folder, "masks", f"{number}_mask.png"), Image.fromarray(np.array(coding, np.uint8)[mask]))
    return Path(folder)


def with_defect(number, size=(48, 48)):
    """A texture with a white spot in its lower left quarter, and that spot's mask."""
    pixels = texture(number, size)
    mask = np.zeros(size, np.uint8)
    mask[size[0] * 5 // 8 : size[0] * 7 // 8, size[1] // 8 : size[1] * 3 // 8] = 255
    pixels[mask > 0] = 255
    return Image.fromarray(pixels), mask


def write_parts(folder, good=8, tests=4):
    """MVTec's layout."""
    for number in range(good):
        write(Path(folder, "train/good", f"{number}.png"), Image.fromarray(texture(number)))
    for number in range(100, 100 + tests):
        write(Path(folder, "test/good", f"{number}.png"), Image.fromarray(texture(number)))
        picture, mask = with_defect(number + 100)
        write(Path(folder, "test/spot", f"{number}.png"), picture)
        write(Path(folder, "ground_truth/spot", f"{number}_mask.png"), Image.fromarray(mask))
    return Path(folder)


def tagged(number):
    """A scene and its tags, which say which colors were added to it."""
    pixels = np.array(scene(3 * number, size=32)) // 2
    tags = [name for bit, name in enumerate(["red", "blue"]) if number >> bit & 1]
    pixels[..., 0] += np.uint8(120 * ("red" in tags))
    pixels[..., 2] += np.uint8(120 * ("blue" in tags))
    return Image.fromarray(pixels), tags


def write_tagged(table, numbers):
    rows = ["path,tags"]
    for number in numbers:
        picture, tags = tagged(number)
        write(Path(table).with_name("tagged") / f"{number}.png", picture)
        rows.append(f"tagged/{number}.png,{';'.join(tags)}")
    Path(table).write_text("\n".join(rows))
    return Path(table)


def rows_in(table):
    with open(table, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))
