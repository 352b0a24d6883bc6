"""Masks, from files to predictions in the same coding."""

import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import ExifTags, Image
from sklearn.metrics import jaccard_score

from torchspikeqda import vision
from torchspikeqda._vision import positions
from torchspikeqda.vision import ImageSegmenter

from .. import expect
from .pictures import rows_in, tiny_backbone, with_squares, write, write_squares

QUIET = {"image_size": 48, "progress": False}
CODINGS = {"grays": [0, 128, 255], "colors": [[0, 0, 0], [0, 200, 0], [255, 0, 0]]}


def pairs(numbers, size=(48, 48)):
    return map(list, zip(*(with_squares(number, size) for number in numbers), strict=True))


@pytest.fixture(scope="module")
def segmenter():
    return ImageSegmenter.from_files(*pairs(range(6)), backbone=tiny_backbone(), **QUIET)


def test_the_iou_is_scikit_learns_on_pictures_of_many_sizes(segmenter):
    pictures, masks = zip(
        *(with_squares(50 + side, (side, 130 - side)) for side in (40, 65, 90)), strict=True
    )
    found = [one.mask.numpy() for one in segmenter.predict(pictures)]
    assert [one.shape for one in found] == [mask.shape for mask in masks]
    expected = jaccard_score(
        *(np.concatenate([one.ravel() for one in part]) for part in (masks, found)), average=None
    )
    assert segmenter.evaluate(pictures, masks).iou == pytest.approx(expected)
    assert expected.min() > 0.6


def test_a_mask_has_the_size_of_a_large_upright_photo(segmenter):
    picture, mask = with_squares(9, (600, 800))
    tags = Image.Exif()
    tags[ExifTags.Base.Orientation] = 6
    path = write("photo.jpg", picture.transpose(Image.Transpose.ROTATE_90), exif=tags)
    (found,) = segmenter.predict(path)
    assert (found.indices.numpy() == mask).mean() > 0.8


@expect.at_chance
def test_the_held_out_figures_do_not_flatter_copies():
    """Each picture has an arbitrary mask, which only a copy of it could give away."""
    random = np.random.default_rng(0)
    pictures = [
        Image.fromarray(random.integers(256, size=(6, 6, 3), dtype="u1")).resize((48, 48)) for _ in range(6)
    ]
    masks = [random.integers(2, size=(3, 3)).repeat(16, 0).repeat(16, 1) for _ in pictures]
    with pytest.warns(UserWarning, match="12 pictures are copies"):
        model = ImageSegmenter.from_files(3 * pictures, 3 * masks, backbone=tiny_backbone(), **QUIET)
    assert len(set(model.evaluation.groups)) == 6
    assert model.evaluation.mean_iou < 0.5


def test_the_order_of_the_pictures_does_not_matter(segmenter):
    again = ImageSegmenter.from_files(*pairs(range(5, -1, -1)), backbone=tiny_backbone(), **QUIET)
    images = torch.tensor(np.array(with_squares(70)[0])).permute(2, 0, 1)[None]
    torch.testing.assert_close(again(images), segmenter(images))


def test_a_saved_model_is_the_same_model(segmenter):
    segmenter.save("masks.safetensors")
    loaded = vision.load("masks.safetensors")
    picture, _ = with_squares(60)
    assert torch.equal(loaded.predict(picture)[0].mask, segmenter.predict(picture)[0].mask)
    assert str(loaded.evaluation) == str(segmenter.evaluation)
    with pytest.raises(ValueError, match="takes no updates"):
        loaded.save("masks.safetensors", samples=True)


def test_masks_that_do_not_fit_are_named():
    folder = write_squares("cells", range(6))
    (folder / "masks/0_mask.png").unlink()
    write(folder / "masks/1_mask.png", Image.new("L", (48, 20)))
    write(folder / "masks/2_mask.png", Image.fromarray(with_squares(2)[1].repeat(2, 0).repeat(2, 1)))
    with pytest.warns(UserWarning, match="mask") as caught:
        model = ImageSegmenter.from_folder(folder / "images", folder / "masks", **QUIET)
    for number, cause in enumerate(["no mask", "cannot be used", "stretched"]):
        assert any(f"{number}.png" in str(one.message) and cause in str(one.message) for one in caught)
    assert sorted(path.stem for path in model.evaluated_paths) == list("2345")


@pytest.mark.parametrize("coding", CODINGS)
def test_the_commands(command, coding):
    write_squares("cells", range(5), coding=CODINGS[coding])
    write_squares("new", [20], size=(40, 64), coding=CODINGS[coding])
    printed = command("fit", "cells/images", "--masks", "cells/masks", "--image-size", 48)
    assert printed.out.startswith("mean IoU")
    assert Path("model.masks.png").is_file()
    shutil.copy("new/masks/20_mask.png", "new/masks/20.png")
    for folder in ("found", "new/masks"):
        command("predict", "model.safetensors", "new/images", "--masks", folder, "--output", "shares.csv")
    truth = np.asarray(Image.open("new/masks/20_mask.png"))
    found = np.asarray(Image.open("found/20.png"))
    assert found.shape == truth.shape
    assert (found == truth).mean() > 0.9
    assert np.array_equal(Image.open("new/masks/20.png"), truth)  # A user's own mask is not replaced.
    (row,) = rows_in("shares.csv")
    _, counts = np.unique(found.reshape(40 * 64, -1), axis=0, return_counts=True)
    assert list(map(float, list(row.values())[1:])) == pytest.approx(counts / (40 * 64), abs=1e-4)
    assert "mean IoU 100.0%" in command("evaluate", "model.safetensors", "new/images", "--masks", "found").out
    assert "takes no updates" in command("update", "model.safetensors", "cells", code=1).err
    assert "--views" in command("fit", "cells/images", "--masks", "cells/masks", "--views", 2, code=1).err


def test_thin_classes_get_a_finer_grid():
    lines = np.zeros((400, 400), np.int16)
    lines[np.arange(400), np.arange(400)] = 1
    halves = (np.arange(400) > 170).repeat(400).reshape(400, 400).astype(np.int16)
    size_for = partial(positions.size_for, classes=2, size_of=lambda side: (side, side))
    assert (size_for([halves]), size_for([lines]), size_for([lines[:100, :100]])) == (
        (192,) * 2,
        (448,) * 2,
        (192,) * 2,
    )


@pytest.mark.parametrize("seed", range(12))
def test_the_sampled_positions_are_bounded_and_hold_every_class(seed):
    random = np.random.RandomState(seed)
    pictures = random.choice([1, 30, 300])
    height, width = random.randint(20, 150, 2)
    mask = np.zeros((height, width), np.int16)
    mask[: height // 3] = 1
    mask[height // 2, :] = 2  # thinner than a position
    mask[:, 0] = -100
    grid = (max(height // 4, 8), max(width // 4, 8))
    areas = np.tile(np.bincount(mask[mask >= 0]) / mask.size, (pictures, 1))
    rates = positions.sampling_rates(areas, grid[0] * grid[1])
    found = [positions.sampled_positions(mask, grid, rates, random) for _ in range(pictures)]
    places, labels = map(np.concatenate, zip(*found, strict=True))
    assert set(labels) == {0, 1, 2}
    assert len(labels) < 40_000
    assert (abs(places[labels == 2] // grid[1] - grid[0] / 2) <= 1).all()
