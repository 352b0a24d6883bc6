"""TIFF files of every depth and layout come out as the plain picture that they hold."""

import io
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from torchspikeqda._pictures.decoding import Guess, decode
from torchspikeqda._pictures.opening import file_behind
from torchspikeqda._pictures.surveying import ranges_of

from .pictures import deep_color_png

RGB = np.random.default_rng(0).integers(256, size=(20, 30, 3), dtype=np.uint8)
RGB[0, :2] = [[0], [255]]
GRAY = RGB[..., 0]
PATH = Path("picture.tif")


def read(picture=PATH, bands=None):
    return np.asarray(decode(picture, ranges_of([picture], bands), 1000, bands).image).astype(int)


def assert_shows(expected, picture=PATH, bands=None, tolerance=1):
    expected = np.broadcast_to(np.atleast_3d(expected), (*expected.shape[:2], 3))
    assert abs(read(picture, bands) - expected).max() <= tolerance


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "u4", "f2", "f4", "f8", ">u2"])
@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("compression", [None, "lzw"])
def test_any_depth_in_any_layout(dtype, planar, compression):
    values = (RGB * {"u1": 1, "f2": 1 / 255}.get(dtype, 16.0)).astype(dtype)
    options = {"planarconfig": "separate" if planar else "contig", "compression": compression}
    tifffile.imwrite(PATH, np.moveaxis(values, 2, 0) if planar else values, photometric="rgb", **options)
    assert_shows(RGB)


@pytest.mark.parametrize("dtype", ["u1", "u2"])
@pytest.mark.parametrize(
    ("orientation", "stored"),
    [(2, GRAY[:, ::-1]), (3, GRAY[::-1, ::-1]), (5, GRAY.T), (6, np.rot90(GRAY)), (8, np.rot90(GRAY, -1))],
)
def test_the_orientation(orientation, stored, dtype):
    tifffile.imwrite(PATH, stored.astype(dtype), extratags=[(274, "H", 1, orientation)])
    assert_shows(GRAY)
    with Image.open(PATH) as image:
        assert_shows(GRAY, file_behind(image))


@pytest.mark.parametrize(
    ("stored", "expected"),
    [(255 - GRAY, GRAY), (65_535 - 257 * GRAY.astype("u2"), GRAY), (GRAY < 128, 255 * (GRAY >= 128))],
)
def test_zero_as_white(stored, expected):
    tifffile.imwrite(PATH, stored, photometric="miniswhite")
    assert_shows(expected)


@pytest.mark.parametrize("meaning", ["unassalpha", "assocalpha"])
@pytest.mark.parametrize("colors", [GRAY[..., None], RGB])
def test_sixteen_bits_with_alpha(colors, meaning):
    opacity = np.ones((20, 30, 1))
    opacity[10:] = 0.4
    stored = colors * (opacity if meaning == "assocalpha" else 1)
    values = (257 * np.dstack([stored, 255 * opacity])).round().astype("u2")
    photometric = "rgb" if colors is RGB else "minisblack"
    tifffile.imwrite(PATH, values, photometric=photometric, planarconfig="contig", extrasamples=[meaning])
    assert_shows(colors * opacity + 255 * (1 - opacity), tolerance=2)


def test_a_palette_inks_jpeg_and_what_only_pillow_knows():
    image = Image.fromarray(RGB).resize((3, 2)).resize((64, 48), Image.Resampling.BICUBIC)
    for mode, options in [("P", {}), ("CMYK", {}), ("YCbCr", {"compression": "jpeg"}), ("YCbCr", {})]:
        if mode == "YCbCr" and not options:
            options = {"compression": "tiff_lzw"}
        image.convert(mode).save(PATH, **options)
        assert_shows(np.asarray(image.convert(mode).convert("RGB")), tolerance=12 if options else 1)


@pytest.mark.parametrize("layout", ["contig", "separate", "pages"])
def test_a_choice_among_many_bands(layout):
    values = np.dstack([np.full_like(RGB, 7), RGB[..., ::-1], RGB]).astype("u2") * 16
    options = {} if layout == "pages" else {"planarconfig": layout}
    stored = values if layout == "contig" else np.moveaxis(values, 2, 0)
    tifffile.imwrite(PATH, stored, photometric="minisblack", **options)
    assert_shows(RGB, bands=(6, 5, 4))
    assert_shows(GRAY, bands=(7,))
    assert (Guess.BANDS in decode(PATH, {}, 100).guesses) == (layout != "pages")
    with pytest.raises(ValueError, match="only 9"):
        read(bands=(10,))


@pytest.mark.parametrize(
    ("dtype", "mark", "is_declared"),
    [
        ("f4", -9999, False),
        ("f4", -3.4e38, False),
        ("f8", 1e300, False),
        ("f4", np.nan, False),
        ("i2", -32_768, False),
        ("u2", 65_535, False),
        ("u2", 700, True),
        ("f4", -77_777, False),
    ],
)
def test_a_value_for_no_data_does_not_flatten_the_rest(dtype, mark, is_declared):
    values = GRAY.astype(dtype)
    values[10:] = mark
    tifffile.imwrite(PATH, values, extratags=[(42113, "s", 0, str(mark))] * is_declared)
    assert abs(read()[:10, :, 0] - GRAY[:10]).max() <= 1


def test_a_mask_in_sixteen_bits_has_no_gaps():
    tifffile.imwrite(PATH, 65_535 * (GRAY > 100).astype("u2"))
    assert ranges_of([PATH]) == {"integer": (0, 65_535)}


@pytest.mark.parametrize("how", ["opened", "loaded", "from memory"])
def test_a_pillow_image_of_a_deep_file_is_that_file(how):
    Path("deep.png").write_bytes(deep_color_png(16 * RGB.astype("u2")))
    with Image.open(
        io.BytesIO(Path("deep.png").read_bytes()) if how == "from memory" else "deep.png"
    ) as image:
        if how == "loaded":
            image.load()
        assert_shows(RGB, file_behind(image))


def test_a_pillow_image_that_was_changed_is_not_its_file():
    Image.fromarray(RGB).save("plain.png")
    with Image.open("plain.png") as image:
        image.paste("red", (0, 0, 5, 5))
        assert read(file_behind(image))[0, 0].tolist() == [255, 0, 0]


def test_a_truncated_file_is_refused():
    tifffile.imwrite(PATH, RGB, compression="zlib")
    PATH.write_bytes(PATH.read_bytes()[:600])
    with pytest.raises(ValueError, match="damaged"):
        read()


def test_inks_of_sixteen_bits():
    inks = np.dstack([255 - RGB, np.zeros_like(GRAY)]).astype(np.uint16) * 257
    tifffile.imwrite(PATH, inks, photometric="separated")
    assert np.abs(read() - RGB).max() <= 1
