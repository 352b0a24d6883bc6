"""Masks as people save them: their pairing with pictures, their codings, and their pixels' classes."""

import io
import itertools
import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageDraw, ImageFilter

from torchspikeqda._pictures.folders import folder_samples
from torchspikeqda._pictures.masks.codings import Coding, coding_of
from torchspikeqda._pictures.masks.pairing import listed_mask_samples, mask_samples
from torchspikeqda._pictures.masks.reading import read_defects, read_mask

from ..toys import warnings_of
from .pictures import write_blank

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SIZE = (72, 96)
COLORS = np.array([[0, 0, 0], [0, 200, 0], [255, 0, 0]], dtype=np.uint8)


def drawn(seed, classes=3, count=4):
    """Class indices with an ellipse and a rectangle of each class."""
    random = np.random.default_rng(seed)
    masks = []
    for _ in range(count):
        image = Image.new("L", SIZE[::-1])
        draw = ImageDraw.Draw(image)
        for index in range(1, classes):
            for shape in (draw.ellipse, draw.rectangle):
                corner = random.integers(0, (70, 50))
                shape([*corner, *(corner + random.integers(12, 30, size=2))], fill=index)
        masks.append(np.array(image))
    return masks


def coded(values, indices):
    return Image.fromarray(np.array(values, dtype=np.uint8)[indices])


def with_palette(indices, colors):
    image = Image.fromarray(indices.astype(np.uint8))
    image.putpalette(np.array(colors, dtype=np.uint8).tobytes())
    return image


def saved(image, kind="PNG", **options):
    file = io.BytesIO()
    image.save(file, kind, **options)
    return Image.open(file)


def read_all(masks, coding):
    return np.stack([read_mask(mask, coding, size=SIZE) for mask in masks])


def pairs(images, masks=None):
    samples = mask_samples(Path(images), masks and Path(masks))
    return {sample.picture.as_posix(): sample.target.as_posix() for sample in samples}


@pytest.mark.parametrize(
    ("picture", "mask", "images", "masks"),
    [
        ("i/{}.jpg", "m/{}.png", "i", "m"),
        ("i/{}.jpg", "m/{}_mask.gif", "i", "m"),
        ("i/a{}.jpg", "m/GT-A{}.png", "i", "m"),
        ("i/{}.jpg", "m/{}.jpg.png", "i", "m"),
        ("i/img_{}.jpg", "m/mask_{}.png", "i", "m"),
        ("i/{}_leftImg8bit.png", "m/{}_gtFine_labelIds.png", "i", "m"),
        ("i/{}/a.jpg", "m/{}/a.png", "i", "m"),
        ("i/site/{}.jpg", "m/{}.png", "i", "m"),
        ("i/{}.jpg", "i/drawn/{}.png", "i", "i/drawn"),
        ("i/{}.png", "i/{}_seg.png", "i", "i"),
        ("i/{}.jpg", "i/{}.png", "i", "i"),
        ("d/images/{}.jpg", "d/masks/{}.png", "d", None),
        ("d/JPEGImages/{}.jpg", "d/SegmentationClass/{}.png", "d", None),
        ("d/case{}/img/a.png", "d/case{}/ground_truth/a.png", "d", None),
    ],
)
def test_pairing(picture, mask, images, masks):
    expected = {picture.format(number): mask.format(number) for number in (1, 2, 11)}
    write_blank(*expected, *expected.values())
    assert pairs(images, masks) == expected


@pytest.mark.parametrize("folder", ["d/{part}/{role}", "d/{role}/{part}", "d/{part}_{role}"])
def test_a_split(folder):
    for part in ("train", "val", "test"):
        write_blank(*(folder.format(part=part, role=role) + "/1.png" for role in ("images", "masks")))
    samples = mask_samples(Path("d"), None)
    assert sorted(sample.part for sample in samples) == ["test", "train", "validation"]
    assert all(str(one.target) == str(one.picture).replace("images", "masks") for one in samples)


def test_an_unusual_suffix_is_a_guess():
    write_blank("i/21_training.tif", "i/22_training.tif", "m/21_manual1.gif", "m/22_manual1.gif")
    with pytest.warns(UserWarning, match="part of their names"):
        assert pairs("i", "m")["i/22_training.tif"] == "m/22_manual1.gif"


def test_what_has_no_partner_is_named():
    write_blank("i/a.jpg", "i/b.jpg", "m/a.png", "m/c.png", "other/z.png")
    with pytest.warns(UserWarning, match=r"no mask.*b\.jpg"), pytest.warns(UserWarning, match=r"c\.png"):
        assert pairs("i", "m") == {"i/a.jpg": "m/a.png"}
    with pytest.raises(ValueError, match="No mask is named like"):
        pairs("i", "other")
    with pytest.raises(ValueError, match="--masks"):
        pairs("i")


@pytest.mark.parametrize("parents", [["d"], ["d/train", "d/test"]])
def test_a_classifier_names_the_flag(parents):
    write_blank(*(f"{parent}/{role}/a.png" for parent in parents for role in ("images", "masks")))
    with pytest.warns(UserWarning, match="--masks.*ImageSegmenter"):
        folder_samples(Path("d"))


def test_classes_about_face_masks_are_no_masks():
    write_blank("d/mask/a.png", "d/no_mask/a.png")
    assert len(folder_samples(Path("d"))) == 2


def test_lists_of_masks():
    truth = drawn(0)
    coded([0, 1, 2], truth[0]).save("a.png")
    masks = ["a.png", Image.fromarray(truth[1]), truth[2].astype(int), torch.tensor(truth[3])[None].float()]
    samples = listed_mask_samples([Image.new("RGB", (4, 4))] * 4, masks, groups=[1, 1, 2, 2])
    targets = [sample.target for sample in samples]
    assert (read_all(targets, coding_of(targets)) == truth).all()
    assert [sample.group for sample in samples] == ["1", "1", "2", "2"]
    with pytest.raises(ValueError, match="1 pictures but 4 masks"):
        listed_mask_samples(["a.png"], masks, groups=None)


def in_alpha(indices):
    return coded([[0, 0, 0, 0], [0, 0, 0, 255]], indices)


CLEAN = {
    ("0", "1", "2"): lambda indices: coded([0, 1, 2], indices),
    ("0", "7", "26"): lambda indices: coded([0, 7, 26], indices),
    ("0", "300", "7100"): lambda indices: Image.fromarray(np.array([0, 300, 7100], np.uint16)[indices]),
    ("0", "128", "255"): lambda indices: coded([0, 128, 255], indices),
    ("0", "100", "200"): lambda indices: coded([0, 100, 200], indices).convert("RGB"),
    ("0", "1", "3"): lambda indices: with_palette(np.array([0, 1, 3])[indices], [*COLORS, [9, 9, 200]]),
    ("#000000", "#00c800", "#ff0000"): lambda indices: coded(COLORS, indices),
    ("#000000", "#0000ff", "#ffffff"): lambda indices: coded([[0] * 4, [0, 0, 255, 255], [255] * 4], indices),
    ("0", "1"): lambda indices: Image.fromarray(indices > 0),
    ("0", "255"): in_alpha,
}


@pytest.mark.parametrize("names", CLEAN, ids=" ".join)
def test_a_clean_coding_comes_back_exactly(names):
    truth = drawn(1, classes=len(names))
    masks = [saved(CLEAN[names](indices)) for indices in truth]
    coding = coding_of(masks)
    assert Coding.from_json(json.loads(json.dumps(coding.as_json()))) == coding
    assert coding.class_names == names
    assert len(set(coding.colors)) == len(names)
    assert (read_all(masks, coding) == truth).all()
    written = saved(coding.image_of(truth[0]))
    assert (written.mode, written.getpalette()) == (masks[0].mode, masks[0].getpalette())
    assert np.array_equal(written, masks[0])
    assert written.mode == "RGBA" or np.array_equal(coding.values_of(truth[0]), masks[0])


DAMAGES = {
    **{f"jpeg {level}": lambda one, level=level: saved(one, "JPEG", quality=level) for level in (30, 75, 95)},
    "jpeg, then png": lambda image: saved(saved(image, "JPEG", quality=98)),
    "blur": lambda image: image.filter(ImageFilter.GaussianBlur(1)),
    "lanczos": lambda image: image.resize((163, 122), Image.NEAREST).resize(image.size, Image.LANCZOS),
    "blur, then jpeg": lambda image: saved(image.filter(ImageFilter.GaussianBlur(1)), "JPEG"),
}


@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize("values", [[0, 255], [0, 128, 255], [0, 60, 120, 180], COLORS], ids=len)
def test_smoothed_masks_give_their_true_classes(values, damage):
    for seed in range(3):
        truth = drawn(seed, classes=len(values))
        masks = [DAMAGES[damage](coded(values, indices)) for indices in truth]
        with pytest.warns(UserWarning, match="JPEG or have smoothed edges"):
            coding = coding_of(masks)
        assert len(coding.class_names) == len(values), seed
        assert np.abs(coding.values_of(np.arange(len(values))) - np.array(values, dtype=int)).max() <= 8
        assert (read_all(masks, coding) == truth).mean() > 0.97


@pytest.mark.parametrize("damage", DAMAGES)
def test_an_edge_does_not_take_the_class_whose_value_lies_between(damage):
    mask = DAMAGES[damage](coded([0, 255], drawn(2, classes=2)[0]))
    coding = Coding(values=(0, 128, 255), mode="L", is_smoothed=True)
    assert set(np.unique(read_mask(mask, coding, size=SIZE))) == {0, 2}


@pytest.mark.parametrize("values", [range(6), range(0, 256, 51), [*COLORS, *(255 - COLORS)]])
def test_thin_and_rare_classes_survive(values):
    truth = drawn(3, classes=2)
    for indices in truth:
        indices[5] = 2
        indices[:, 9] = 3
    truth[0][np.arange(20, 60), np.arange(40)] = 4
    truth[0][70, 90] = 5
    masks = [coded(values, indices) for indices in truth]
    coding = coding_of(masks)
    assert np.array_equal(coding.values_of(read_all(masks, coding)), np.stack(masks))


@pytest.mark.parametrize("damage", ["jpeg 30", "jpeg 95", "lanczos"])
def test_thin_lines_alone_are_a_class(damage):
    image = Image.new("L", SIZE[::-1])
    ImageDraw.Draw(image).line([3, 5, 60, 60, 90, 20], fill=255, width=2)
    with pytest.warns(UserWarning, match="smoothed"):
        assert coding_of([DAMAGES[damage](image)]).class_names == ("0", "255")


def test_most_false_classes_from_an_earlier_jpeg_give_a_warning():
    warned = []
    for classes, quality, seed in itertools.product((2, 3, 4, 6), (75, 90, 100), range(3)):
        masks = [Image.fromarray(indices) for indices in drawn(seed, classes, count=8)]
        assert len(coding_of(masks).class_names) == classes
        damaged = [saved(saved(mask, "JPEG", quality=quality)) for mask in masks]
        said = warnings_of(lambda damaged=damaged: coding_of(damaged))
        warned.append(any("once saved as JPEG" in text for text in said))
    assert np.mean(warned) > 0.7


@pytest.mark.parametrize("kind", ["outlines", "dots"])
def test_a_thin_last_class_is_not_taken_for_jpegs_noise(kind):
    masks = []
    for indices in drawn(0, classes=2):
        if kind == "outlines":
            is_marked = indices > np.array(Image.fromarray(indices).filter(ImageFilter.MinFilter(3)))
        else:
            indices[10:50, 20:70] = 1
            is_marked = (indices == 1) & (np.indices(SIZE) % 9 == 0).all(axis=0)
        masks.append(Image.fromarray(indices + is_marked))
    assert coding_of(masks).class_names == ("0", "1", "2")


def test_a_faint_speck_among_smoothed_masks_is_no_class():
    speck = np.zeros(SIZE, dtype=np.uint8)
    speck[5, 5] = 1
    masks = [DAMAGES["blur"](coded([0, 255], indices)) for indices in [*drawn(0, classes=2), speck]]
    with pytest.warns(UserWarning, match="smoothed"):
        assert coding_of(masks).class_names == ("0", "255")


def test_a_clean_mask_under_the_coding_of_smoothed_ones():
    truth = drawn(0)[0]
    coding = Coding(values=(0, 201), mode="L", is_smoothed=True)
    assert (read_mask(coded([0, 200, 90], truth), coding, size=SIZE) == np.array([0, 1, -100])[truth]).all()


def test_mixed_modes():
    truth = drawn(4, classes=2, count=5)
    gray = [coded([0, 255], indices) for indices in truth]
    palette = with_palette(truth[3], [[0, 0, 0], [255, 255, 255]])
    masks = [gray[0], gray[1].convert("RGB"), gray[2].convert("RGBA"), palette, in_alpha(truth[4])]
    coding = coding_of(masks)
    assert coding.class_names == ("0", "255")
    assert (read_all(masks, coding) == truth).all()
    masks[0] = gray[0].convert("1")
    with pytest.warns(UserWarning, match="1 and 255 were taken as one class"):
        assert coding_of(masks) == Coding(values=(0, 255), mode="RGB")
    assert (read_all(masks, coding) == truth).all()


def test_palettes_that_differ():
    truth = drawn(5)
    random = np.random.default_rng(0)
    orders = [[0, 1, 2], [2, 0, 1], [1, 2, 0], [0, 2, 1]]
    renumbered = [
        with_palette(np.argsort(order)[one], COLORS[order]) for one, order in zip(truth, orders, strict=True)
    ]
    recolored = [with_palette(indices, random.integers(0, 256, size=(3, 3))) for indices in truth]
    for masks, taken in ((renumbered, "colors"), (recolored, "indices")):
        with pytest.warns(UserWarning, match=f"their {taken} were taken"):
            coding = coding_of(masks)
        assert (read_all(masks, coding) == truth).all()
    by_palette = coding_of([with_palette(indices, COLORS) for indices in truth])
    assert (read_all(renumbered, by_palette) == truth).all()
    assert (read_all([coded(COLORS, indices) for indices in truth], by_palette) == truth).all()


def test_the_ignored_value():
    truth = drawn(6)
    masks = [coded([0, 1, 255], indices) for indices in truth]
    with pytest.warns(UserWarning, match="--ignore-value .ignore_value="):
        coding = coding_of(masks)
    assert coding == coding_of(masks, ignore=255)
    assert (read_all(masks, coding) == np.array([0, 1, -100])[np.stack(truth)]).all()
    assert coding_of(masks, ignore=-1).class_names == ("0", "1", "255")
    assert coding_of(masks, ignore=0).class_names == ("1", "255")
    assert (read_mask(coded([0, 1, 9], truth[0]), coding, size=SIZE)[truth[0] == 2] == -100).all()


def test_masks_that_cannot_be_used():
    noise = Image.fromarray(np.random.default_rng(0).integers(0, 256, (9, 12, 3), dtype=np.uint8))
    photograph = noise.resize(SIZE[::-1], Image.BICUBIC)
    for mask in (photograph, saved(photograph.convert("L"), "JPEG")):
        with pytest.raises(ValueError, match="photographs"):
            coding_of([mask])
    with pytest.raises(ValueError, match="only the class 0"):
        coding_of([np.zeros(SIZE)])

    Path("damaged.png").write_bytes(b"no picture")
    coding = coding_of([Path("damaged.png"), *drawn(0)])
    with pytest.raises(ValueError, match="its mask cannot be read: it is damaged"):
        read_mask(Path("damaged.png"), coding, size=SIZE)
    with pytest.raises(ValueError, match="its mask is 30 by 40 pixels, but it is 60 by 40"):
        read_mask(np.zeros((40, 30)), coding, size=(40, 60))
    assert read_mask(np.zeros((33, 50)), coding, size=(667, 1000)).shape == (33, 50)


def test_a_mask_is_turned_upright():
    truth = drawn(7)[0]
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(np.rot90(truth)).save("a.png", exif=exif)
    assert (read_mask(Path("a.png"), coding_of([truth]), size=SIZE) == truth).all()


@pytest.mark.parametrize("dtype", ["int64", "int32", "float32", "float64", "uint16"])
def test_tiff_files_of_any_type(dtype):
    truth = drawn(8)[0]
    tifffile.imwrite("a.tif", truth.astype(dtype))
    assert (read_mask(Path("a.tif"), coding_of([Path("a.tif")]), size=SIZE) == truth).all()


def test_defects():
    truth = drawn(9, classes=2)[0]
    white = coded([0, 255], truth)
    for mask in (truth, white, with_palette(truth, COLORS), in_alpha(truth), saved(white, "JPEG")):
        assert (read_defects(mask) == truth).all()
    assert not read_defects(saved(Image.new("L", (9, 9)), "JPEG")).any()


def test_an_ignored_index_of_255_spares_a_white_class():
    colors = np.array([[0, 0, 0], [0, 200, 0], [255, 255, 255]])
    truth = drawn(0)
    coding = coding_of([with_palette(indices, colors) for indices in truth], ignore=255)
    assert np.array_equal(read_mask(coded(colors, truth[0]), coding, size=SIZE), truth[0])
