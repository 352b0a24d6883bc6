"""The examples and the docs' code. Small untrained models stand in for the downloads."""

import re
import runpy
import shutil
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
import timm
import transformers
from PIL import Image

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
BLOCKS = {
    path.name: blocks
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", path.read_text(encoding="utf-8"), re.DOTALL))
}


@pytest.fixture(autouse=True)
def no_downloads(monkeypatch):
    create = timm.create_model
    monkeypatch.setattr(timm, "create_model", lambda *_, **__: create("test_resnet", num_classes=0))


@pytest.fixture
def run(monkeypatch, tmp_path, capsys):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, "--image-size", "32", "--limit", "300", *arguments])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def percentage(output, label):
    return float(re.search(rf"{label} +([\d.]+)%", output)[1])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_quickstart_compares_and_saves(run):
    output = run("quickstart.py", "--save", "digits.npz")
    for label in ("last layer, LogisticRegressionCV", "last layer, SpikedQDAHead", "layers, SpikedQDAHead"):
        assert percentage(output, label) > 60
    with np.load("digits.npz") as saved:
        assert len(saved["x"]) == len(saved["y"]) == 600


def test_quickstart_reads_an_image_folder(run, tmp_path):
    random = np.random.default_rng(0)
    for name, shade in (("dark", 0), ("light", 200)):
        (tmp_path / "images" / name).mkdir(parents=True)
        for index in range(10):
            pixels = shade + random.integers(50, size=(20, 30 + index), dtype=np.uint8)
            Image.fromarray(pixels).save(tmp_path / "images" / name / f"{index}.png")
    assert percentage(run("quickstart.py", "--data", "images"), "SpikedQDAHead") == 100
    with pytest.raises(SystemExit, match="or a folder"):
        run("quickstart.py", "--data", "nowhere")


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("finetune.py", "validation accuracy"),
        ("probe.py", "best probe accuracy"),
        ("serve.py", "test accuracy"),
    ],
)
def test_the_other_examples_learn(run, name, label):
    assert percentage(run(name), label) > 40


def messy_folder(root):
    """Eight dark and eight light images in many modes, among files that are no images."""
    random = np.random.default_rng(0)
    for name, shade in (("=1+1", 20), ("hell é 猫", 200)):
        (folder := root / name).mkdir(parents=True)
        for index, (mode, suffix) in enumerate(
            [("L", "png"), ("CMYK", "JPG"), ("RGBA", "PNG"), ("P", "gif")] * 2
        ):
            pixels = shade + random.integers(40, size=(20, 30 + index), dtype=np.uint8)
            Image.fromarray(pixels).convert(mode).save(folder / f"ü{index}.{suffix}")
        (folder / "._x.jpg").write_bytes(b"\0\5")
        (folder / "Thumbs.db").write_bytes(b"\0")
    (root / "=1+1" / "cut.png").write_bytes((folder / "ü0.png").read_bytes()[:200])
    shutil.copytree(folder, root / ".ipynb_checkpoints")


def test_from_a_folder_to_labels(run, tmp_path, monkeypatch, capsys):
    messy_folder(tmp_path / "images")
    commands = [
        ["fit_folder.py", "images", "--unlabeled", "images", "--image-size", "32", "--output", "model"]
    ]
    for command in [*commands, ["label_images.py", "model", "images", "--output", "labels.csv"]]:
        monkeypatch.setattr(sys, "argv", command)
        runpy.run_path(str(ROOT / "examples" / command[0]), run_name="__main__")
    printed = capsys.readouterr()
    assert re.search(r"Confusion.*=1\+1 0  8 0\nhell é 猫 1  0 8", printed.out, re.DOTALL)
    assert set(re.findall(r"Skipped \S*/(\S+):", printed.err)) == {"cut.png"}
    table = pd.read_csv("labels.csv")
    assert table["label"].tolist() == ["'=1+1"] * 8 + ["hell é 猫"] * 8
    assert table[["probability", "novelty"]].stack().between(0, 1).all()


def test_images_come_out_upright_in_eight_bits_and_over_white(tmp_path):
    read, exif = runpy.run_path(str(ROOT / "examples" / "folders.py"))["read_image"], Image.Exif()
    exif[0x0112] = 6
    Image.new("RGB", (8, 4)).save(tmp_path / "turned.jpg", exif=exif)
    Image.fromarray(np.full((2, 2), 100 * 257, np.uint16)).save(tmp_path / "deep.png")
    Image.new("RGBA", (2, 2)).save(tmp_path / "clear.png")
    assert read(tmp_path / "turned.jpg").size == (4, 8)
    assert [read(tmp_path / name).getpixel((0, 0)) for name in ("deep.png", "clear.png")] == [
        (100,) * 3,
        (255,) * 3,
    ]


def test_the_text_example_routes_its_own_messages(monkeypatch, tmp_path, capsys):
    example = runpy.run_path(str(ROOT / "examples" / "text.py"))
    texts = [text for group in example["MESSAGES"].values() for text in group]
    words = sorted(set(re.findall(r"\w+|\S", " ".join(texts).lower())))
    (tmp_path / "vocab.txt").write_text("\n".join(["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *words]))
    sizes = {"hidden_size": 48, "num_hidden_layers": 1, "intermediate_size": 8}
    transformers.BertModel(transformers.BertConfig(vocab_size=len(words) + 5, **sizes)).save_pretrained(
        tmp_path
    )
    monkeypatch.setattr(sys, "argv", ["text.py", "--model", str(tmp_path), *texts[::6]])
    example["main"]()
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == list(example["MESSAGES"])


@pytest.mark.parametrize("page", BLOCKS)
def test_a_pages_code_runs_from_top_to_bottom(page, monkeypatch, tmp_path):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "docs"}
    exec("\n".join(BLOCKS[page]), namespace)
    assert namespace["head"].is_fitted
