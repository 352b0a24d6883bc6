"""From folders and files to predictions."""

import json
import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from PIL import Image

from torchspikeqda.vision import ImageClassifier, read_folder

from ..toys import warnings_of
from .pictures import SHADES, probabilities, tiny_backbone, write, write_shades


def fit(folder, **options):
    found = []
    said = warnings_of(lambda: found.append(ImageClassifier.from_folder(folder, image_size=32, **options)))
    return found[0], " ".join(said)


def test_a_messy_folder(shades):
    shutil.copytree(shades, "images")
    for mode, name in [("CMYK", "a.JPG"), ("RGBA", "deep/er/b.PNG"), ("P", "c.gif")]:
        write(f"images/2/{name}", Image.new("L", (9, 9), 110 + len(name)).convert(mode))
    for name, data in [
        ("._x.jpg", b"\0"),
        ("notes.txt", b""),
        ("cut.png", b"\x89PNG"),
        ("phone.HEIC", b"ftypheic"),
    ]:
        Path("images/10", name).write_bytes(data)
    shutil.copytree("images/2", "images/.ipynb_checkpoints")
    shutil.copy("images/2/0.png", "images/10/twin.png")
    shutil.copy("images/2/1.png", "images/loose.png")
    Path("images/2/loop").symlink_to(Path("images").resolve())
    model, said = fit("images")
    assert model.class_names == tuple(SHADES)
    assert [entry.rows for entry in model.head.report().classes] == [9, 11, 8]
    assert all(
        text in said for text in ("cut.png", "phone.HEIC", "notes.txt", "loose.png", "twin.png' is '10'")
    )
    assert "._x" not in said
    assert model.evaluated_paths[model.evaluation.suspects[0]].name == "twin.png"
    twins = [model.evaluated_paths.index(Path(path)) for path in ("images/2/0.png", "images/10/twin.png")]
    assert len(model.evaluation.groups[twins].unique()) == 1


def test_a_split_folder_and_a_class_that_is_called_train(shades):
    shutil.copytree(shades, "split/train")
    write_shades("split/val", {"2": 100}, count=3, seed=1)
    model, said = fit("split")
    assert (model.evaluation.confusion.tolist(), said) == ([[0, 0, 0], [0, 3, 0], [0, 0, 0]], "")
    assert fit(write_shades("vehicles", {"train": 20, "test": 200}))[0].class_names == ("test", "train")


def test_classes_are_matched_by_name(model):
    write_shades("other", {"2": 100, "hell e\u0301 猫": 200, "new": 60}, count=2, seed=1)
    with pytest.warns(UserWarning, match="'new'"):
        assert model.evaluate("other").confusion.diagonal().tolist() == [0, 2, 2]


def test_one_picture_per_class_is_enough_to_predict():
    model, _ = fit(write_shades("few", count=1))
    (prediction,) = model.predict("few/2")
    assert (model.evaluation, prediction.label, np.isnan(prediction.novelty)) == (None, "2", True)


def test_deep_pictures_keep_the_range_of_the_fit():
    model, _ = fit(write_shades("deep", {"dark": 0.3, "light": 3}, suffix="tif", dtype="f4"))
    model.save("deep.safetensors")
    loaded = ImageClassifier.load("deep.safetensors")
    assert loaded.ranges == {"float": (0, pytest.approx(3.6, abs=0.01))}
    # Under a range of its own, a dark picture would be the lighter one.
    for name, gray in {"dark": 255 * 0.33 / 3.6, "light": 255 * 3.3 / 3.6}.items():
        seen = []
        with loaded.features.register_forward_pre_hook(lambda _, inputs, seen=seen: seen.append(inputs[0])):
            assert {one.label for one in loaded.predict(f"deep/{name}")} == {name}
        assert float(seen[0].float().mean()) == pytest.approx(gray, abs=2)


def test_files_images_tensors_and_onnx_agree_on_wide_pictures(model):
    pixels = (torch.rand(3, 3, 21, 90) * torch.tensor([30, 110, 220]).view(3, 1, 1, 1)).byte()
    images = [Image.fromarray(one.permute(1, 2, 0).numpy()) for one in pixels]
    expected = probabilities(model, [write(f"{index}.png", image) for index, image in enumerate(images)])
    for found in (
        probabilities(model.train(), images),
        model(pixels).softmax(1),
        model(pixels / 255).softmax(1),
    ):
        torch.testing.assert_close(found.cpu(), expected, atol=5e-3, rtol=0)
    if torch.__version__ < "2.9":
        with pytest.raises(RuntimeError, match=r"torch 2\.9"):
            model.export_onnx("model.onnx")
        return
    model.export_onnx("model.onnx")
    session = onnxruntime.InferenceSession("model.onnx")
    found, novelty = session.run(["probabilities", "novelty"], {"images": pixels[1:2].numpy()})
    assert found == pytest.approx(expected[1:2].numpy(), abs=5e-3)
    assert novelty[0] == pytest.approx(model.predict(images[1])[0].novelty, abs=5e-3)
    assert json.loads(session.get_modelmeta().custom_metadata_map["class_names"]) == list(SHADES)


def test_nothing_is_cropped_away(model):
    pixels = torch.zeros(2, 3, 20, 200, dtype=torch.uint8)
    pixels[1, :, :, :10] = 255
    first, second = model.features(pixels)
    assert (first - second).norm() > 0.05


def test_an_unreadable_picture_keeps_its_place(model, shades):
    with pytest.warns(UserWarning, match="gone.png"):
        predictions = model.predict([shades / "2/0.png", "gone.png", shades / "10/0.png"])
    assert [one.label for one in predictions] == ["2", None, "10"]


def test_groups_unlabeled_pictures_and_priors(shades):
    paths, backbone = sorted(shades.glob("*/*.png")), tiny_backbone().train()
    model = ImageClassifier.from_files(
        paths,
        [path.parent.name for path in paths],
        groups=[f"patient {path.stem}" for path in paths],
        backbone=backbone,
        image_size=32,
        unlabeled=write_shades("more", count=15, seed=1),
        priors=[1, 1, 2],
    )
    report = model.head.report()
    assert len(model.evaluation.groups.unique()) == 8
    assert report.unlabeled_samples > 40
    assert report.classes[2].prior == pytest.approx(0.5)
    assert backbone.training
    assert backbone.num_classes == 1000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"views": 6}, "views"),
        ({"image_size": 0}, "image size"),
        ({"backbone": "resnet18x"}, "nearest.*resnet18"),
        ({"backbone": torch.nn.Identity()}, "MultiLayerFeatures"),
        ({"priors": [1, 2]}, "priors"),
        ({"device": "nowhere"}, "device"),
    ],
)
def test_wrong_arguments(shades, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ImageClassifier.from_folder(shades, **options)


@pytest.mark.parametrize(
    ("images", "message"),
    [
        (torch.zeros(3, 8, 8), r"\[None\]"),
        (torch.full((1, 3, 8, 8), 200.0), "from 0 to 1"),
        ("a.png", "predict"),
    ],
)
def test_wrong_tensors(model, images, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model(images)


def test_arguments_that_do_not_suit_the_source(model, shades):
    with pytest.raises((TypeError, ValueError), match="no table was given"):
        model.evaluate([shades / "2/0.png"], ["2"], label_column="species")
    with pytest.raises(ValueError, match="shorter_side must be at least 1"):
        read_folder(shades, shorter_side=0)
