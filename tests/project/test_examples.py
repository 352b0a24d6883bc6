"""The examples and the docs' code. Small untrained models stand in for the downloads."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import timm
import transformers
from PIL import Image

from .. import expect

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCKS = {
    path.name: blocks
    for path in PAGES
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


@expect.changed_backbone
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


@expect.at_chance
def test_the_segmentation_example_beats_predicting_the_background(monkeypatch, tmp_path, capsys):
    picture = tmp_path / "segmentation.png"
    monkeypatch.setattr(sys, "argv", ["segment.py", "--image-size", "96", "--output", str(picture)])
    runpy.run_path(str(ROOT / "examples" / "segment.py"), run_name="__main__")
    from_masks, _ = capsys.readouterr().out.split("Fitted on the scribbles")
    rows = re.findall(r"^\w+ +(\d+) +[\d.]+% +([\d.]+)% +[\d.]+%$", from_masks, re.MULTILINE)
    pixels, precisions = np.array(rows, dtype=float).T
    # Guessing gives each class its share of the pixels as its precision, and a class that is missed gets 0.
    assert (precisions[1:] > 2 * 100 * pixels[1:] / pixels.sum()).tolist() == [True] * 3
    assert percentage(from_masks, "mean IoU") > 20  # The background alone gives about 17.
    assert Image.open(picture).width > 500


@expect.at_chance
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


# The pages fit on random images, and fine-tune on the samples that the head is fitted on.
@expect.at_chance
@expect.changed_backbone
@pytest.mark.parametrize("page", BLOCKS)
def test_a_pages_code_runs_from_top_to_bottom(page, monkeypatch, tmp_path):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "docs"}
    exec("\n".join(BLOCKS[page]), namespace)
    assert namespace["head"].is_fitted


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        file = page.parent / target if target else page
        assert file.is_file(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
