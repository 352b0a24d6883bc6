"""The command, as a user runs it."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

from torchspikeqda import heat_maps
from torchspikeqda.__main__ import main
from torchspikeqda.vision import ImageClassifier

from .pictures import write, write_shades


@pytest.fixture
def command(capsys):
    def command(*arguments, code=0):
        found = main(list(map(str, arguments)))
        printed = capsys.readouterr()
        assert found == code, printed.err
        return printed

    return command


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

    monkeypatch.setattr(ImageClassifier, {"fit": "save", "predict": "predict"}[name], interrupt)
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
