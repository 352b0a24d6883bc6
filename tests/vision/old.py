"""From a folder of images to labels. A small untrained model stands in for the download."""

import json
import re
import runpy
import shutil
import struct
import sys
import zlib
from pathlib import Path

import decoding
import numpy as np
import pandas as pd
import pytest
import saved_classifier
import timm
from decoding import read_image
from folders import labeled_images
from PIL import Image
from safetensors.torch import save_model

from torchspikeqda import MultiLayerFeatures, SpikedQDAHead

pytestmark = pytest.mark.slow
EXAMPLES = Path(__file__).parents[2] / "examples"
MODEL_ARGS = {"act_layer": "gelu"}  # It changes the features, and no weight's shape.


@pytest.fixture(autouse=True)
def hub(monkeypatch, tmp_path):
    create = timm.create_model

    def from_hub(name, **options):
        if not name.startswith("hf-hub:"):
            return create(name, **options)
        backbone = create("test_resnet", num_classes=0, **MODEL_ARGS)
        backbone.pretrained_cfg |= {"source": "hf-hub", "hf_hub_id": name}
        return backbone

    monkeypatch.setattr(timm, "create_model", from_hub)
    monkeypatch.setattr(timm.models, "load_model_config_from_hf", lambda _: ({}, "test_resnet", MODEL_ARGS))
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr()

    return run


def fit(run, *arguments):
    return run("fit_folder.py", "images", "--image-size", "32", "--output", "model", *arguments)


def labels(run, source="images"):
    run("label_images.py", "model", source, "--output", "labels.csv")
    return pd.read_csv("labels.csv")


def write(path, image, **options):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    image.save(path, **options)


def shades(suffix="png", dtype="u1", dark=20, light=200):
    random = np.random.default_rng(0)
    for name, shade in (("dark", dark), ("light", light)):
        for index in range(10):
            pixels = shade * random.uniform(1, 1.2, size=(40, 50))
            write(f"images/{name}/{index}.{suffix}", Image.fromarray(pixels.astype(dtype)))


def messy_folder(root):
    """Eight dark and eight light images in many modes, among files that are no images."""
    random = np.random.default_rng(0)
    modes = [("L", "png"), ("CMYK", "JPG"), ("RGBA", "PNG"), ("P", "gif")] * 2
    for name, shade in (("=1+1", 20), ("hell é 猫", 200)):
        folder = root / name
        for index, (mode, suffix) in enumerate(modes):
            pixels = shade + random.integers(40, size=(20, 30 + index), dtype=np.uint8)
            write(folder / f"ü{index}.{suffix}", Image.fromarray(pixels).convert(mode))
        (folder / "._x.jpg").write_bytes(b"\0\5")
        (folder / "Thumbs.db").write_bytes(b"\0")
    (root / "=1+1" / "cut.png").write_bytes((folder / "ü0.png").read_bytes()[:200])
    (root / "=1+1" / "phone.HEIC").write_bytes(b"\0\0\0\x18ftypheic")
    shutil.copytree(folder, root / ".ipynb_checkpoints")


def test_from_a_folder_to_labels(run):
    messy_folder(Path("images"))
    printed = fit(run, "--unlabeled", "images")
    assert re.search(r"Confusion.*=1\+1 0  8 0\nhell é 猫 1  0 8", printed.out, re.DOTALL)
    assert set(re.findall(r"Skipped \S*/(\S+):", printed.err)) == {"cut.png", "phone.HEIC"}
    assert "pillow-heif" in printed.err
    assert "Passed over 2 of the type '.db'" in printed.err
    assert Image.open("model/confusion.png").width > 300
    table = labels(run)
    assert table["label"].tolist() == ["'=1+1"] * 8 + ["hell é 猫"] * 8
    assert table[["probability", "novelty"]].stack().between(0, 1).all()


def test_a_mislabeled_image_is_listed_first(run):
    shades()
    Path("images/light/3.png").rename("images/dark/stray.png")
    assert re.search(r"mislabeled.\nimages/dark/stray.png: \d+% light", fit(run).out)


def test_the_backbone_is_rebuilt_with_its_arguments_and_checked(run):
    shades()
    fit(run)
    embedder, _ = saved_classifier.load(Path("model"))
    assert any("GELU" in type(module).__name__ for module in embedder.features.modules())
    config = Path("model/config.json")
    config.write_text(json.dumps(json.loads(config.read_text()) | {"model_args": {}}))
    with pytest.raises(SystemExit, match="other features"):
        labels(run)


def test_a_folder_of_version_0_3_still_labels(run):
    shades()
    backbone = timm.create_model("test_resnet", num_classes=0).eval()
    pixels = {"size": 32, "mean": [0.5] * 3, "std": [0.5] * 3}
    images = labeled_images(Path("images"), saved_classifier.preprocessing(**pixels))
    features = MultiLayerFeatures(backbone, images[0][0][None])
    x = saved_classifier.embed(features.to(saved_classifier.DEVICE), images)
    head = SpikedQDAHead(features.out_features, 2, class_names=images.classes).fit(x, images.targets)
    Path("model").mkdir()
    settings = {"architecture": "test_resnet", "layers": features.layers, "pixels": pixels}
    Path("model/config.json").write_text(json.dumps(settings))
    save_model(backbone, "model/backbone.safetensors")
    head.save("model/head.safetensors")
    assert labels(run)["p(dark)"].tolist() == pytest.approx(head.predict_proba(x)[:, 0].tolist(), abs=1e-3)


def test_labeling_keeps_the_range_of_the_fit(run):
    shades("tif", "f4", dark=0.3, light=3)
    fit(run)
    assert set(labels(run, "images/dark")["label"]) == {"dark"}


def deep_color_png(pixels):
    def chunk(kind, data):
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    header = struct.pack(">IIBBBBB", *pixels.shape[::-1], 16, 2, 0, 0, 0)
    lines = b"".join(b"\0" + line.repeat(3).astype(">u2").tobytes() for line in pixels)
    return (
        b"\x89PNG\r\n\x1a\n"
        + chunk(b"IHDR", header)
        + chunk(b"IDAT", zlib.compress(lines))
        + chunk(b"IEND", b"")
    )


@pytest.mark.parametrize(
    ("suffix", "dtype", "top"),
    [
        ("png", "u2", 4095),
        ("png", "u2", 255),
        ("png", "color", 4095),
        ("tif", "f4", 1.01),
        ("tif", "i4", 1e6),
    ],
)
def test_deep_images_neither_turn_black_nor_lose_their_relative_brightness(suffix, dtype, top):
    for name, share in (("bright", 1), ("dim", 0.5)):
        pixels = np.tile(np.linspace(0, top * share, 32), (32, 1))
        path = Path("images", name, f"a.{suffix}")
        path.parent.mkdir(parents=True)
        if dtype == "color":
            path.write_bytes(deep_color_png(pixels))
        else:
            Image.fromarray(pixels.astype(dtype)).save(path)
    (bright, _), (dim, _) = labeled_images(Path("images"), np.asarray)
    assert bright[0, :, 0] == pytest.approx(np.linspace(0, 255, 32), abs=1.5)
    assert dim[0, :, 0] == pytest.approx(np.linspace(0, 127, 32), abs=1.5)


def test_one_odd_image_does_not_end_the_run():
    for name in "ab":
        write(f"images/{name}/plain.jpg", Image.new("RGB", (32, 16)))
    orientation = struct.pack("<HHIHH", 274, 3, 1, 6, 0)
    resolution_as_text = struct.pack("<HHI4s", 282, 2, 3, b"72")
    exif = b"Exif\0\0II*\0" + struct.pack("<IH", 8, 2) + orientation + resolution_as_text + bytes(4)
    write("images/a/photo.jpg", Image.new("RGB", (32, 16)), exif=exif)
    damaged = Path("images/b/damaged.avif")
    write(damaged, Image.new("RGB", (32, 16)))
    whole = damaged.read_bytes()
    damaged.write_bytes(whole[: whole.index(b"mdat") + 4].ljust(len(whole), b"\0"))
    shapes = [image.shape[:2] for image, _ in labeled_images(Path("images"), np.asarray)]
    assert shapes == [(32, 16), (16, 32), (16, 32)]


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif", "webp"])
def test_images_come_out_upright(suffix):
    exif = Image.Exif()
    exif[0x0112] = 6
    write(f"turned.{suffix}", Image.new("RGB", (8, 4)), exif=exif)
    assert read_image(Path(f"turned.{suffix}")).size == (4, 8)


def test_images_come_out_in_eight_bits_and_over_white():
    write("deep.png", Image.fromarray(np.full((2, 2), 100 * 257, np.uint16)))
    write("clear.png", Image.new("RGBA", (2, 2)))
    assert read_image(Path("deep.png")).getpixel((0, 0)) == (100,) * 3
    assert read_image(Path("clear.png")).getpixel((0, 0)) == (255,) * 3


def test_a_photo_is_decoded_once_at_a_reduced_size(monkeypatch):
    photo = Image.radial_gradient("L").resize((1600, 1200)).convert("RGB")
    for name in "ab":
        write(f"images/{name}/photo.jpg", photo)
    decoded = []
    monkeypatch.setattr(decoding, "_turn_to_upright", lambda image: decoded.append(image.size))
    (image, _), _ = labeled_images(Path("images"), np.asarray, size=60)
    assert decoded == [(200, 150)] * 2
    assert image == pytest.approx(np.asarray(photo.resize((80, 60), Image.Resampling.BILINEAR)), abs=3)
