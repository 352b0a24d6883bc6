"""Tags, from files to predictions, updates and tables."""

from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.metrics import average_precision_score, f1_score

from torchspikeqda import vision
from torchspikeqda.vision import ImageClassifier, ImageTagger

from .pictures import counting, probabilities, rows_in, tagged, tiny_backbone, write_tagged

QUIET = {"image_size": 32, "progress": False}


def pairs(numbers):
    return map(list, zip(*map(tagged, numbers), strict=True))


@pytest.fixture(scope="module")
def tagger():
    return ImageTagger.from_files(*pairs(range(32)), backbone=tiny_backbone(), **QUIET)


def test_new_pictures_get_their_tags_or_none(tagger):
    pictures, tags = pairs(range(100, 108))
    assert [one.labels for one in tagger.predict(pictures)] == list(map(sorted, tags))


def test_the_figures_are_scikit_learns(tagger):
    pictures, tags = pairs(range(100, 124))
    tags[0], tags[3] = ["red"], ["blue"]  # two wrong labels
    truth = [[name in own for name in tagger.class_names] for own in tags]
    found = tagger.predict(pictures)
    result = tagger.evaluate(pictures, tags)
    expected = average_precision_score(truth, probabilities(tagger, pictures), average=None)
    assert result.average_precision.tolist() == pytest.approx(expected)
    predicted = [[name in one.labels for name in tagger.class_names] for one in found]
    assert result.f1.tolist() == pytest.approx(f1_score(truth, predicted, average=None))
    assert sorted(result.suspects.tolist()) == [0, 3]


def test_the_file_keeps_changed_thresholds(tagger):
    tagger.save("tags.safetensors")
    loaded = vision.load("tags.safetensors")
    assert str(loaded.evaluation) == str(tagger.evaluation)
    assert torch.equal(loaded.thresholds, tagger.thresholds)
    loaded.thresholds[loaded.class_names.index("blue")] = 2
    loaded.save("strict.safetensors")
    assert ImageTagger.load("strict.safetensors").predict(tagged(3)[0])[0].labels == ["red"]
    with pytest.raises(ValueError, match=r"vision\.load"):
        ImageClassifier.load("tags.safetensors")


def test_an_update_equals_a_fresh_fit(tagger):
    pictures, tags = pairs(range(32))
    wrong = [["red", "green"], *tags[1:20]]
    with pytest.warns(UserWarning, match="green"):
        first = ImageTagger.from_files(pictures[:20], wrong, backbone=tiny_backbone(), **QUIET)
    first.save("tags.safetensors", samples=True)
    model = ImageTagger.load("tags.safetensors")
    embedded = counting(model)
    model.update([pictures[0], *pictures[20:]], [[], *tags[20:]], progress=False)
    assert sum(embedded) == 12
    assert "labels changed: 1" in model.changes
    assert "held-out mean average precision" in model.changes
    torch.testing.assert_close(model.thresholds, tagger.thresholds, atol=0.01, rtol=0)
    torch.testing.assert_close(
        probabilities(model, pictures), probabilities(tagger, pictures), atol=0.01, rtol=0
    )


def test_a_forgotten_tag_leaves_its_pictures():
    model = ImageTagger.from_files(*pairs(range(24)), backbone=tiny_backbone(), **QUIET).forget("red")
    assert (model.class_names, len(model.evaluation.labels)) == (("blue",), 24)


def test_the_commands(command):
    table = write_tagged("labels.csv", range(24))
    table.write_text(table.read_text().replace("/3.png,red;blue", "/3.png,red"))
    printed = command("fit", table, "--tags", ";", "--image-size", 32)
    assert printed.out.startswith("mean average precision")
    assert Path("model.tags.png").is_file()

    suspect = rows_in("model.suspects.csv")[0]
    assert (suspect["path"], suspect["labels"], suspect["predicted"]) == ("tagged/3.png", "red", "blue;red")
    Path("corrected.csv").write_text("path,labels,predicted,probability\ntagged/3.png,blue;red,blue;red,1")
    assert "labels changed: 1" in command("update", "model.safetensors", "corrected.csv").out

    command("predict", "model.safetensors", "tagged", "--output", "found.csv", "--heat-maps", "heat")
    rows = {Path(row["path"]).stem: row for row in rows_in("found.csv")}
    assert [rows[name]["labels"] for name in "0123"] == ["", "red", "blue", "blue;red"]
    assert np.sign([float(rows[name]["probability_red"]) - 0.5 for name in "01"]).tolist() == [-1, 1]
    assert len(list(Path("heat").iterdir())) == 24
    assert "macro F1 100.0%" in command("evaluate", "model.safetensors", "found.csv").out
    assert "--sort-into" in command("predict", "model.safetensors", "tagged", "--sort-into", "x", code=1).err
