"""The model file opens whole, and a damaged or hostile one is refused by name."""

import json
import runpy
import sys
from pathlib import Path

import pandas as pd
import pytest
import timm
import torch
import transformers
from PIL import Image
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from torchspikeqda import MultiLayerFeatures, SpikedQDAHead
from torchspikeqda.vision import ImageClassifier

from .pictures import probabilities, tiny_backbone

ROOT = Path(__file__).parents[2]
FORMATS = ROOT / "tests" / "formats"


def test_a_saved_model_is_the_same_model(model, model_file, shades):
    loaded = ImageClassifier.load(model_file, device="cpu")
    assert torch.equal(probabilities(loaded, shades), probabilities(model, shades))
    assert str(loaded.evaluation) == str(model.evaluation)
    assert SpikedQDAHead.load(model_file).class_names == model.class_names


def test_format_1():
    if transformers.__version__ < "5":
        pytest.skip("The file holds a model of transformers 5.")
    model = ImageClassifier.load(FORMATS / "vision_1.safetensors", device="cpu")
    saved = torch.load(FORMATS / "vision_1_results.pt", weights_only=True)
    pictures = [Image.fromarray(one.permute(1, 2, 0).numpy()) for one in saved["pixels"]]
    torch.testing.assert_close(model(saved["pixels"]), saved["logits"], atol=0.02, rtol=0)
    assert [one.novelty for one in model.predict(pictures)] == pytest.approx(saved["novelty"], abs=0.01)
    assert (model.class_names, model.evaluation.accuracy) == (("blue", "grün", "red"), saved["accuracy"])


def backbone_with(**changes):
    return lambda settings: settings["backbones"][0].update(changes)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda settings: settings.update(format_version=2), "newer format"),
        (lambda settings: settings.pop("views"), "lacks 'views'"),
        (lambda settings: settings.update(image_size=[10**5] * 2), "image size"),
        (backbone_with(architecture="hf-hub:someone/model"), "no plain architecture"),
        (backbone_with(architecture="vit_gigantic_patch14_224", settings={}), "do not fit"),
        (backbone_with(settings={"checkpoint_path": "weights.pt"}), "from elsewhere"),
        (backbone_with(settings={"pretrained": True}), "from elsewhere"),
        (backbone_with(settings={"layers": [10**5] * 4}), "more layers than weights"),
        (backbone_with(settings={"num_classes": 10**10}), "absurd"),
        (
            backbone_with(library="transformers", architecture="detr", settings={"backbone": "resnet50"}),
            "from elsewhere",
        ),
        (backbone_with(library="os", architecture="system"), "no architecture"),
        (backbone_with(settings={"num_classes": 0}), "other features"),
    ],
)
def test_an_edited_file(model_file, edit, message):
    with safe_open(model_file, "pt") as file:
        metadata = file.metadata()
    settings = json.loads(metadata["torchspikeqda.vision"])
    edit(settings)
    save_file(
        load_file(model_file), "edited.safetensors", metadata | {"torchspikeqda.vision": json.dumps(settings)}
    )
    with pytest.raises(ValueError, match=rf"edited\.safetensors.*{message}"):
        ImageClassifier.load("edited.safetensors")


def test_truncated_and_foreign_files(model, model_file):
    Path("cut").write_bytes(model_file.read_bytes()[:-100])
    torch.save(model.state_dict(), "pickle")
    model.head.save("head")
    for name, message in [("cut", "truncated"), ("pickle", "no model file"), ("head", "SpikedQDAHead.load")]:
        with pytest.raises(ValueError, match=f"'{name}'.*{message}"):
            ImageClassifier.load(name)


def test_a_backbone_that_could_not_be_rebuilt_is_not_saved(shades):
    backbone = tiny_backbone()
    backbone.act1 = torch.nn.Tanh()
    model = ImageClassifier.from_folder(shades, backbone=backbone, image_size=32)
    with pytest.raises(ValueError, match="could not be rebuilt"):
        model.save("model.safetensors")
    assert not list(Path().iterdir())


@pytest.fixture
def example(monkeypatch):
    def example(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")

    return example


def test_the_examples_fit_and_label(example, shades):
    example("fit_folder.py", shades, "--image-size", 32, "--output", "out/model")
    example("label_images.py", "out/model", shades / "2", "--output", "labels.csv")
    assert pd.read_csv("labels.csv")["p(2)"].min() > 0.5
    assert Image.open("out/model/confusion.png").width > 300


@pytest.mark.filterwarnings("ignore:Passed over")
def test_a_folder_of_release_0_4_keeps_its_center_crop(example):
    folder = FORMATS / "b094587" / "example_folder"
    example("label_images.py", folder, folder, "--output", "labels.csv")
    found, expected = (
        pd.read_csv(path).drop(columns="file")
        for path in ("labels.csv", folder.parent / "example_labels.csv")
    )
    pd.testing.assert_frame_equal(found, expected, atol=2e-3)
    ImageClassifier.load(folder).save("converted.safetensors")
    converted = probabilities(ImageClassifier.load("converted.safetensors"), folder)
    assert converted[:, 0].tolist() == pytest.approx(expected["p(dark)"].tolist(), abs=2e-3)


def test_a_folder_of_release_0_3():
    pixels = torch.randint(256, (12, 3, 32, 32), dtype=torch.uint8)
    plain = timm.create_model("test_resnet", num_classes=0).eval()
    images = (pixels / 255 - 0.5) / 0.5
    features = MultiLayerFeatures(plain, images)
    head = SpikedQDAHead(features.out_features, 2, class_names=["a", "b"]).fit(
        features(images), torch.arange(12) % 2
    )
    config = {"architecture": "test_resnet", "layers": features.layers}
    Path("config.json").write_text(
        json.dumps(config | {"pixels": {"size": 32, "mean": [0.5] * 3, "std": [0.5] * 3}})
    )
    save_file(plain.state_dict(), "backbone.safetensors")
    head.save("head.safetensors")
    torch.testing.assert_close(
        ImageClassifier.load(".", device="cpu")(pixels), head(features(images)), atol=1e-2, rtol=0
    )
