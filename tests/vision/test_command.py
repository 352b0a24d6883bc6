"""The command, as a user runs it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from safetensors.torch import load_file

from torchspikeqda import SpikedQDAHead, heat_maps
from torchspikeqda.vision import ImageClassifier

from .. import expect
from .pictures import write, write_scenes, write_shades

pytestmark = [expect.missing_font]


@expect.unreadable_pictures
def test_fit_evaluate_and_predict(command):
    write_shades("images", {"=1+1": 20, "hell é 猫": 200})
    Path("images/hell é 猫/3.png").rename("images/=1+1/stray.png")
    printed = command(
        "fit", "images", "--image-size", "32x48", "--backbone", "resnet18", "--backbone", "resnet34"
    )
    assert "most doubtful labels\nimages/=1+1/stray.png: labeled =1+1" in printed.out
    assert min(Image.open(f"model.{name}.png").width for name in ("confusion", "suspects")) > 300
    assert "accuracy 93.8%" in command("evaluate", "model.safetensors", "images").out

    shutil.copy("images/=1+1/0.png", "@a.png")
    Path("cut.png").write_bytes(b"")
    printed = command(
        "predict",
        "model.safetensors",
        "@a.png",
        "cut.png",
        "images/hell é 猫",
        "--top",
        5,
        "--output",
        "out.csv",
    )
    assert (printed.out, printed.err.count("cut.png")) == ("", 1)
    assert (
        Path("out.csv")
        .read_bytes()
        .startswith(b"\xef\xbb\xbfpath,label,probability,novelty,label_2,probability_2\n")
    )
    table = pd.read_csv("out.csv").fillna("")
    assert table["path"][0] == "./@a.png"
    assert table["label"].tolist() == ["'=1+1", "", *["hell é 猫"] * 7]
    assert command("predict", "model.safetensors", "@a.png").out.startswith(
        "path,label,probability,novelty\n"
    )


@expect.other_files
@expect.unreadable_pictures
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "nowhere"], "nowhere"),
        (["fit", "."], "subfolder"),
        (["fit", "notes.txt"], "no table"),
        (["fit", "SHADES", "--output", "no/model"], "folder that exists"),
        (["fit", "SHADES", "--label-column", "2"], "is for a table"),
        (["predict", "notes.txt", "."], "notes.txt"),
        (["predict", "MODEL", "notes.txt"], "No picture can be read"),
        (["predict", "MODEL", "SHADES", "--output", "MODEL"], "replace an input"),
        (["predict", "MODEL", "SHADES", "--min-probability", "0.5"], "--sort-into"),
        (["predict", "MODEL", "SHADES", "--sort-into", "notes.txt"], "Name a folder"),
        (["update", "MODEL"], "nothing to change"),
        (["update", "MODEL", "SHADES"], "samples.safetensors' is missing"),
        (["export", "MODEL", "."], "file name"),
    ],
)
def test_a_mistake_gets_one_message(command, shades, model_file, arguments, message):
    Path("notes.txt").write_text("no model")
    printed = command(*({"SHADES": shades, "MODEL": model_file}.get(one, one) for one in arguments), code=1)
    assert printed.out == ""
    assert printed.err.count("error:") == 1
    assert message in printed.err.splitlines()[-1]


@pytest.mark.parametrize("name", ["fit", "predict"])
def test_an_interrupted_command_leaves_earlier_output_whole(command, shades, model_file, monkeypatch, name):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    interrupted = {"fit": (ImageClassifier, "save"), "predict": (SpikedQDAHead, "forward")}
    monkeypatch.setattr(*interrupted[name], interrupt)
    earlier = {Path(file): b"earlier" for file in ("out", "out.confusion.png")}
    for path, data in earlier.items():
        path.write_bytes(data)
    command(name, *[model_file] * (name == "predict"), shades, "--output", "out", code=130)
    assert {path: path.read_bytes() for path in Path().iterdir()} == earlier


def run_without(package, *arguments):
    program = f"import runpy, sys; sys.modules[{package!r}] = None; "
    program += "runpy.run_module('torchspikeqda', run_name='__main__')"
    return subprocess.run([sys.executable, "-c", program, *arguments], capture_output=True, text=True)


def test_help_needs_no_torch():
    assert "predict" in run_without("torch", "--help").stdout


def test_a_missing_package_names_the_extra():
    result = run_without("timm", "fit", ".")
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert "[vision]" in result.stderr


def test_heat_maps_for_several_backbones_and_views(command):
    random = np.random.default_rng(0)
    for index in range(24):
        pixels = random.integers(60, size=(40, 80, 3), dtype=np.uint8)
        left = 60 * (index // 2 % 2)
        pixels[10:30, left : left + 20, index % 2] = 255
        write(f"images/{index % 2}/{index}.png", Image.fromarray(pixels))
    command(
        "fit", "images", "--image-size", 64, "--views", 3, "--backbone", "resnet18", "--backbone", "resnet34"
    )
    command("predict", "model.safetensors", "images", "--heat-maps", "heat")
    assert len(list(Path("heat").glob("*/*.png"))) == 24
    model = ImageClassifier.load("model.safetensors")
    batch = torch.tensor(np.stack([Image.open(f"images/0/{index}.png") for index in (0, 2)])).movedim(3, 1)
    on_the_left, on_the_right = heat_maps(model.features, model.head, batch).clamp(min=0).sum(1).argmax(1)
    assert on_the_left < 30 < 50 < on_the_right
    assert "replace" in command("predict", "model.safetensors", "images", "--heat-maps", "images", code=1).err


def test_the_command_and_python_give_the_same_model(command):
    paths = write_scenes("photos", range(36))
    rows = [
        f"{path},{path.parent.name},p{n // 2},{'train' if n < 30 else 'test'}" for n, path in enumerate(paths)
    ]
    Path("labels.csv").write_text("\n".join(["path,label,patient,split", *rows]))
    write_scenes("split/training_set", range(30))
    write_scenes("split/test_set", range(30, 36))
    fits = {"labels.csv": ImageClassifier.from_table, "split": ImageClassifier.from_folder}
    for source, fit in fits.items():
        printed = command(
            "fit", source, "--image-size", 32, "--bands", "3,1,2", "--output", f"{source}.model"
        )
        model = fit(source, image_size=32, bands=[3, 1, 2])
        model.save("python.model")
        torch.testing.assert_close(load_file(f"{source}.model"), load_file("python.model"), equal_nan=True)
        assert str(ImageClassifier.load(f"{source}.model").evaluation) == str(model.evaluation)
        assert f"On the test pictures:\n{model.evaluation}" in printed.out
        assert ("groups from 'patient'" in printed.err) == (source == "labels.csv")
        assert command("evaluate", "python.model", source).out.startswith(str(model.evaluation))


@pytest.mark.parametrize("target", ["new/red/0.png", "other/red/0.png", "model.samples.safetensors"])
def test_no_output_replaces_a_picture_or_the_samples(command, model, target):
    write_scenes("new", range(2))
    shutil.copytree("new", "other")
    model.save("model.safetensors", samples=True)
    before = Path(target).read_bytes()
    for arguments in (
        ["predict", "model.safetensors", "new", "--output", target],
        ["fit", "new", "--output", target],
        ["update", "model.safetensors", "new", "--output", target],
        ["export", "model.safetensors", target],
    ):
        assert "would replace" in command(*arguments, code=1).err
    for _ in range(2):
        command("predict", "model.safetensors", "new", "--heat-maps", "other")
    assert sorted(os.listdir("other/red")) == ["0 (2).png", "0.png"]
    assert Path(target).read_bytes() == before


def test_two_pictures_never_share_a_heat_map(command, model_file):
    write("new/a.jpg", Image.new("RGB", (40, 20)))
    write("new/a.jpg.png", Image.new("RGB", (20, 40)))
    for _ in range(2):
        command("predict", model_file, "new", "--heat-maps", "heat")
        assert sorted(Image.open(path).size for path in Path("heat").iterdir()) == [(128, 256), (256, 128)]
