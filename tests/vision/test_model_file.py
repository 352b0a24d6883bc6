"""The model file opens whole, and a damaged or hostile one is refused by name."""

import json
import runpy
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest
import timm
import torch
from PIL import Image
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from torchspikeqda import MultiLayerFeatures, SpikedQDAHead, vision
from torchspikeqda.vision import ImageClassifier

from .. import expect
from .pictures import counting, probabilities, sizes_of, texture, tiny_backbone

ROOT = Path(__file__).parents[2]
FORMATS = ROOT / "tests" / "formats"
TASKS = ("tags", "masks", "anomalies")


def test_a_saved_model_is_the_same_model(model, model_file, shades):
    loaded = ImageClassifier.load(model_file, device="cpu")
    assert torch.equal(probabilities(loaded, shades), probabilities(model, shades))
    assert str(loaded.evaluation) == str(model.evaluation)
    assert SpikedQDAHead.load(model_file).class_names == model.class_names


@pytest.mark.parametrize("version", [1, 2])
def test_a_released_format(version):
    model = vision.load(FORMATS / f"vision_{version}.safetensors", device="cpu")
    saved = torch.load(FORMATS / f"vision_{version}_results.pt", weights_only=True)
    pictures = [Image.fromarray(one.permute(1, 2, 0).numpy()) for one in saved["pixels"]]
    torch.testing.assert_close(model(saved["pixels"]), saved["logits"], atol=0.02, rtol=0)
    assert [one.novelty for one in model.predict(pictures)] == pytest.approx(saved["novelty"], abs=0.01)
    assert (model.class_names, model.evaluation.accuracy) == (("blue", "grün", "red"), saved["accuracy"])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_format_1_of_the_samples():
    """The pictures are known again by their pixels, and the stored features still fit the new ones."""
    saved = torch.load(FORMATS / "vision_2_results.pt", weights_only=True)
    pictures = [Image.fromarray(one.permute(1, 2, 0).numpy()) for one in saved["pixels"]]
    model = vision.load(FORMATS / "vision_2.safetensors", device="cpu")
    embedded = counting(model)
    model.update(pictures[0:1], ["red"])
    assert (embedded, sizes_of(model)) == ([], {"blue": 10, "grün": 10, "red": 10})
    assert len(model.evaluation.groups.unique()) == 15
    assert model.predict(pictures[1])[0].label == "grün"
    assert sizes_of(model.update(pictures[:1], ["blue"])) == {"blue": 11, "grün": 10, "red": 9}


def test_format_2_of_the_other_tasks():
    saved = torch.load(FORMATS / "tasks_2_results.pt", weights_only=True)
    picture = Image.fromarray(saved["pixels"][0].permute(1, 2, 0).numpy())
    tags, masks, anomalies = models = [
        vision.load(FORMATS / f"{name}_2.safetensors", device="cpu") for name in TASKS
    ]
    for name, model in zip(TASKS, models, strict=True):
        torch.testing.assert_close(model(saved["pixels"]), saved[name], atol=0.05, rtol=0.01)
    assert torch.equal(tags.thresholds, saved["thresholds"])
    assert tags.forget("red").class_names == ("blue",)
    assert (masks.predict(picture)[0].mask == saved["mask"]).float().mean() > 0.99
    assert masks.evaluation.mean_iou == saved["mean_iou"]
    assert anomalies.predict(Image.fromarray(texture(50)))[0].novelty == pytest.approx(
        saved["novelty"], abs=0.02
    )


@pytest.mark.parametrize("name", ["vit", "dinov2"])
def test_format_1_from_transformers_4(name):
    """Loading compares the rebuilt backbone's features with those in the file."""
    path = FORMATS / "d559eed" / f"{name}_transformers_4.57.safetensors"
    (encoder,) = vision.load(path, device="cpu").features.encoders
    torch.testing.assert_close(encoder.test_features(), load_file(path)["test_features.0"], atol=1e-4, rtol=0)


def test_a_pickle_of_release_0_5():
    saved = torch.load(FORMATS / "d559eed" / "vision_pickle.pt", weights_only=False)
    model = saved["model"]
    torch.testing.assert_close(model(saved["pixels"]), saved["logits"], atol=0.02, rtol=0)
    assert str(model.evaluation) == saved["text"]
    picture = Image.fromarray(saved["pixels"][0].permute(1, 2, 0).numpy())
    assert model.predict(picture)[0].label == saved["prediction"].label
    model.save("model.safetensors")
    assert str(vision.load("model.safetensors").evaluation) == saved["text"]


@pytest.mark.parametrize(
    ("version", "name"),
    [(2, "projection"), (2, "evaluation.labels"), (2, "backbones.0.conv1.0.weight"), (1, "projection")],
)
def test_zeros_in_place_of_a_tensor_are_noticed(version, name):
    contents = bytearray((FORMATS / f"vision_{version}.safetensors").read_bytes())
    start = 8 + int.from_bytes(contents[:8], "little")
    begin, end = json.loads(contents[8:start])[name]["data_offsets"]
    contents[start + begin : start + end] = bytes(end - begin)
    Path("copy.safetensors").write_bytes(contents)
    with pytest.raises(ValueError, match=r"copy\.safetensors.*damaged"):
        vision.load("copy.safetensors")


def test_two_threads_load_at_once(model_file):
    """The pause makes the threads take turns while torch builds the modules."""
    pausing = torch.nn.modules.module.register_module_module_registration_hook(lambda *_: time.sleep(1e-4))
    with pausing, ThreadPoolExecutor(2) as threads:
        models = list(threads.map(vision.load, [model_file, FORMATS / "vision_1.safetensors"] * 2))
    assert [len(model.features.encoders) for model in models] == [1, 2, 1, 2]


def backbone_with(**changes):
    return lambda settings: settings["backbones"][0].update(changes)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda settings: settings.update(format_version=3), "newer format"),
        (lambda settings: settings.update(task="captions"), "model for 'captions'"),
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


@expect.at_chance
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
