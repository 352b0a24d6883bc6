"""Pictures come out as a viewer shows them."""

import struct
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image, ImageCms

from torchspikeqda._pictures.decoding import decode
from torchspikeqda._pictures.resizing import resized_picture
from torchspikeqda._pictures.surveying import ranges_of
from torchspikeqda._vision.resizing import resized

from .pictures import deep_color_png, png_bytes, write


def read(path, ranges=None, side=1000):
    return decode(Path(path), ranges or {}, side).image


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
    paths = [Path(f"{name}.{suffix}") for name in ("bright", "dim")]
    for path, share in zip(paths, (1, 0.5), strict=True):
        pixels = np.tile(np.linspace(0, top * share, 32), (32, 1))
        if dtype == "color":
            path.write_bytes(deep_color_png(np.stack([pixels] * 3, 2)))
        else:
            Image.fromarray(pixels.astype(dtype)).save(path)
    bright, dim = (np.asarray(read(path, ranges_of(paths)))[0, :, 0] for path in paths)
    assert bright == pytest.approx(np.linspace(0, 255, 32), abs=1.5)
    assert dim == pytest.approx(np.linspace(0, 127, 32), abs=1.5)


def test_images_come_out_in_eight_bits_and_over_white():
    assert (
        read(write("deep.png", Image.fromarray(np.full((2, 2), 100 * 257, np.uint16)))).getpixel((0, 0))
        == (100,) * 3
    )
    assert read(write("clear.png", Image.new("RGBA", (2, 2)))).getpixel((0, 0)) == (255,) * 3
    assert read(write("clear.gif", Image.new("P", (2, 2)), transparency=0)).getpixel((0, 0)) == (255,) * 3
    Path("alpha.png").write_bytes(deep_color_png(np.array([[[65535, 0, 0, 65535], [0, 0, 0, 0]]])))
    assert np.asarray(read("alpha.png")).tolist() == [[[255, 0, 0], [255, 255, 255]]]


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif", "webp"])
def test_images_come_out_upright(suffix):
    exif = Image.Exif()
    exif[0x0112] = 6
    assert read(write(f"turned.{suffix}", Image.new("RGB", (8, 4)), exif=exif)).size == (4, 8)


def test_an_odd_exif_tag_or_a_damaged_profile_does_not_lose_the_picture():
    orientation = struct.pack("<HHIHH", 274, 3, 1, 6, 0)
    resolution_as_text = struct.pack("<HHI4s", 282, 2, 3, b"72")
    exif = b"Exif\0\0II*\0" + struct.pack("<IH", 8, 2) + orientation + resolution_as_text + bytes(4)
    assert read(write("photo.jpg", Image.new("RGB", (32, 16)), exif=exif, icc_profile=b"junk")).size == (
        16,
        32,
    )


@pytest.mark.parametrize(("mode", "suffix"), [("RGB", "jpg"), ("RGBA", "png"), ("P", "png")])
def test_a_color_profile_is_applied(mode, suffix):
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    red_for_blue = srgb.replace(b"rXYZ", b"?XYZ").replace(b"bXYZ", b"rXYZ").replace(b"?XYZ", b"bXYZ")
    path = write(
        f"a.{suffix}", Image.new("RGB", (8, 8), (204, 102, 51)).convert(mode), icc_profile=red_for_blue
    )
    assert read(path).getpixel((0, 0)) == pytest.approx((51, 102, 204), abs=2)


def test_a_photo_is_decoded_at_a_reduced_size_and_a_users_image_is_left_alone():
    path = write("photo.jpg", Image.radial_gradient("L").resize((1600, 1200)).convert("RGB"))
    assert read(path, side=60).size == (200, 150)
    with Image.open(path) as image:
        assert decode(image, {}, 60).image.size == image.size == (1600, 1200)


def test_the_limit_on_pixels_is_ours_and_pillows_is_put_back(monkeypatch):
    Path("bomb.png").write_bytes(png_bytes(30_000, 30_000, 8, 1, bytes(100)))
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    with pytest.raises(ValueError, match="500,000,000 pixels"):
        read("bomb.png")
    assert read(write("fine.png", Image.new("L", (9, 9)))).size == (9, 9)
    assert Image.MAX_IMAGE_PIXELS == 10


@pytest.mark.parametrize("shape", [(20, 30), (32, 48), (333, 100), (1, 1)])
def test_tensors_are_resized_as_pillow_resizes(shape):
    pixels = torch.randint(256, (*shape, 3), dtype=torch.uint8)
    expected = np.asarray(resized_picture(Image.fromarray(pixels.numpy()), (32, 48), center_crop=False))
    errors = abs(
        resized(pixels.permute(2, 0, 1)[None].float(), (32, 48))[0].permute(1, 2, 0).numpy() - expected
    )
    assert errors.max() <= 2
    assert errors.mean() < 0.02
