"""Pictures and a backbone that need no download."""

import struct
import zlib
from pathlib import Path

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


def sizes_of(model):
    return {entry.name: entry.rows for entry in model.head.report().classes}


def counting(model):
    """A list that gets the size of each batch that enters the first backbone."""
    sizes = []
    first = next(module for module in model.modules() if isinstance(module, torch.nn.Conv2d))
    first.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    return sizes
