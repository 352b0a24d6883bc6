"""Anomalies, from good pictures alone."""

from pathlib import Path

import numpy as np
import pytest
import torch
import transformers
from PIL import Image
from sklearn.metrics import average_precision_score, roc_auc_score

from torchspikeqda import vision
from torchspikeqda.vision import AnomalyDetector

from .. import expect
from .pictures import rows_in, texture, tiny_backbone, with_defect, write_parts

pytestmark = [expect.copies]

QUIET = {"image_size": 48, "progress": False}


def good(numbers):
    return [Image.fromarray(texture(number)) for number in numbers]


@pytest.fixture(scope="module")
def detector():
    return AnomalyDetector.from_files(good(range(12)), backbone=tiny_backbone(), **QUIET)


def test_four_pictures_are_enough():
    model = AnomalyDetector.from_files(good(range(4)), backbone=tiny_backbone(), **QUIET)
    assert model.predict(with_defect(50)[0])[0].novelty > 0.95
    assert np.mean([one.novelty > 0.95 for one in model.predict(good(range(100, 140)))]) < 0.3


def test_the_heat_lies_on_the_defect_at_the_pictures_own_size(detector):
    picture, mask = with_defect(50, size=(44, 56))
    (found,) = detector.predict(picture)
    assert found.heat.shape == mask.shape
    quarters = found.heat.view(2, 22, 2, 28).mean((1, 3))
    assert quarters[1, 0] == quarters.max()


def test_the_figures_are_scikit_learns(detector):
    spotted, masks = zip(*map(with_defect, range(60, 63)), strict=True)
    pictures = [*good(range(40, 46)), *spotted]
    labels = ["good"] * 5 + ["spot"] * 4  # The sixth has no defect, and is missed.
    masks = [np.zeros((48, 48), np.uint8)] * 6 + list(masks)
    found = detector.predict(pictures)
    result = detector.evaluate(pictures, labels, masks=masks)
    assert result.auroc == pytest.approx(
        roc_auc_score([one != "good" for one in labels], [one.score for one in found])
    )
    pixels = (np.ravel(masks) > 0, torch.stack([one.heat for one in found]).flatten())
    assert result.pixel_auroc == pytest.approx(roc_auc_score(*pixels), abs=0.002)
    assert result.pixel_average_precision == pytest.approx(average_precision_score(*pixels), abs=0.005)


def test_a_defect_among_the_good_pictures_is_a_suspect():
    pictures = [*good(range(11)), with_defect(50)[0]]
    paths = [Path(f"{number}.png") for number in range(12)]
    for picture, path in zip(pictures, paths, strict=True):
        picture.save(path)
    model = AnomalyDetector.from_files(paths, **QUIET, backbone=tiny_backbone())
    assert model.evaluated_paths[model.evaluation.suspects[0]] == paths[-1]


def test_copies_count_once():
    with pytest.warns(UserWarning, match="copies"):
        model = AnomalyDetector.from_files(4 * good(range(6)), backbone=tiny_backbone(), **QUIET)
    assert np.mean([one.novelty > 0.95 for one in model.predict(good(range(100, 140)))]) < 0.3
    with pytest.warns(UserWarning, match="copies"), pytest.raises(ValueError, match="at least 4"):
        AnomalyDetector.from_files(4 * good([0]), backbone=tiny_backbone(), **QUIET)


@expect.no_preprocessor
def test_a_saved_model_with_two_backbones_is_the_same_model():
    sizes = {"hidden_size": 8, "num_hidden_layers": 4, "num_attention_heads": 1}
    backbones = [transformers.Dinov2Model(transformers.Dinov2Config(**sizes)), tiny_backbone()]
    model = AnomalyDetector.from_files(
        good(range(5)), backbone=backbones, image_size=(42, 56), progress=False
    )
    model.save("good.safetensors")
    loaded = vision.load("good.safetensors")
    before, after = (one.predict(with_defect(50)[0])[0] for one in (model, loaded))
    assert (after.score, after.novelty) == pytest.approx((before.score, before.novelty), rel=1e-4)
    assert str(loaded.evaluation) == str(model.evaluation)


@expect.unreadable_pictures
def test_the_commands(command):
    write_parts("parts")
    printed = command("fit", "parts", "--normal", "--image-size", 48, "--backbone", "resnet18")
    assert "8 good pictures" in printed.out
    assert Path("model.scores.png").is_file()
    evaluated = command("evaluate", "model.safetensors", "parts").out
    assert evaluated.startswith("AUROC 100.0%")
    assert "pixels: AUROC" in evaluated
    assert evaluated.split("\n\n")[0] in printed.out

    Path("parts/test/good/broken.png").write_bytes(b"no picture")
    command("predict", "model.safetensors", "parts/test", "--output", "found.csv", "--heat-maps", "heat")
    rows = {row["path"]: row for row in rows_in("found.csv")}
    assert rows["parts/test/good/broken.png"]["score"] == ""
    assert float(rows["parts/test/spot/100.png"]["novelty"]) > 0.95

    def tint(kind):
        pixels = np.asarray(Image.open(f"heat/{kind}/100.png")).astype(int)
        return (pixels[..., 0] - pixels[..., 2]).max()

    assert tint("spot") > 1.5 * tint("good")  # One scale holds for all the pictures.
    assert "--masks" in command("predict", "model.safetensors", "parts/test", "--masks", "x", code=1).err
