"""An update gives the result of one fit on all the pictures."""

import copy
import random
import shutil
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image, ImageOps

from torchspikeqda.vision import ImageClassifier

from .. import expect
from ..toys import warnings_of
from .pictures import (
    counting,
    probabilities,
    scene,
    sizes_of,
    tiny_backbone,
    without_cross_validation,
    write,
    write_scenes,
    write_shades,
)

pytestmark = [expect.at_chance, expect.copies, expect.small_classes]

QUERIES = [scene(number) for number in range(1000, 1012)]
QUIET = {"image_size": 32, "progress": False}


def assert_same_model(found, expected, queries=QUERIES):
    def held_out(model):
        pairs = zip(model.evaluated_paths, model.evaluation.probabilities, strict=True)
        return {path.resolve(): probabilities for path, probabilities in pairs}

    def suspects(model):
        return {model.evaluated_paths[place].resolve() for place in model.evaluation.suspects}

    def novelty(model):
        return [one.novelty for one in model.predict(queries)]

    assert sizes_of(found) == sizes_of(expected)
    torch.testing.assert_close(
        probabilities(found, queries), probabilities(expected, queries), atol=0.01, rtol=0
    )
    torch.testing.assert_close(held_out(found), held_out(expected), atol=0.01, rtol=0)
    assert found.evaluation.accuracy_interval == pytest.approx(expected.evaluation.accuracy_interval)
    assert suspects(found) == suspects(expected)
    assert novelty(found) == pytest.approx(novelty(expected), abs=0.03)


class Collection:
    """A user's files with their labels and groups. Each change returns the files that it touched."""

    def __init__(self, seed, has_groups):
        self.random = random.Random(seed)
        self.has_groups = has_groups
        self.labels = {}
        self.groups = {}
        self.made = 0

    def new_file(self, picture, label, group=None):
        self.made += 1
        path = write(f"files/{self.made}.png", picture)
        self.labels[path] = label
        self.groups[path] = group or (f"patient {self.random.randrange(15)}" if self.has_groups else None)
        return path

    def some(self, count):
        """Files without an identical twin, which a correction would reach too."""
        contents = [path.read_bytes() for path in self.labels]
        alone = [path for path in self.labels if contents.count(path.read_bytes()) == 1]
        return self.random.sample(alone, count)

    def add(self, count=6):
        return [self.new_file(scene(self.made), "abc"[self.made % 3]) for _ in range(count)]

    def add_a_class(self):
        label = f"gray {self.made}"
        return [self.new_file(scene(self.made).convert("L"), label) for _ in range(self.random.randint(1, 5))]

    def add_copies(self):
        identical, near = self.some(2)
        return [
            identical,
            self.new_file(Image.open(identical), self.labels[identical]),
            self.new_file(ImageOps.mirror(Image.open(near)), self.labels[near]),
        ]

    def relabel(self):
        paths = self.some(3)
        self.labels |= {path: self.random.choice("abc") for path in paths}
        return paths

    def rename(self):
        (path,) = self.some(1)
        new = self.new_file(Image.open(path), self.labels.pop(path), self.groups.pop(path))
        path.replace(new)
        return [new]

    def edit(self):
        (path,) = self.some(1)
        self.made += 1
        return [write(path, scene(self.made))]

    def arguments(self, paths):
        groups = [self.groups[path] for path in paths] if self.has_groups else None
        return {"images": paths, "labels": [self.labels[path] for path in paths], "groups": groups}


@pytest.mark.parametrize("seed", range(8))
def test_any_sequence_of_updates(seed):
    options = QUIET | {
        "backbone": [tiny_backbone(), tiny_backbone(stem_width=8)][: 1 + seed % 2],
        "views": 1 + seed // 2 % 2,
        "unlabeled": write_scenes("unlabeled", range(500, 560)) if seed % 3 == 0 else None,
        "priors": "uniform" if seed == 5 else None,
    }
    files = Collection(seed, has_groups=seed >= 4)
    model = ImageClassifier.from_files(**files.arguments(files.add(30)), **options)
    changes = [files.add, files.add_a_class, files.add_copies, files.relabel, files.rename, files.edit]
    for step, change in enumerate(files.random.sample(changes, 6)):
        if files.random.random() < 0.5:
            model.save("model.safetensors", samples=True)
            model = ImageClassifier.load("model.safetensors")
        touched = change()
        is_last = step == 5 and seed % 2 == 0  # An odd seed goes on to forget a class.
        with nullcontext() if is_last else without_cross_validation():
            model.update(**files.arguments(files.random.choice([touched, list(files.labels)])))
    if seed % 2:
        model.forget("b")
        files.labels = {path: label for path, label in files.labels.items() if label != "b"}
    everything = files.random.sample(list(files.labels), len(files.labels))
    assert_same_model(model, ImageClassifier.from_files(**files.arguments(everything), **options))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("updating") / "work"


@pytest.fixture(scope="module")
def original(folder):
    """A fit that no test changes."""
    write_scenes(folder / "photos", range(30))
    return ImageClassifier.from_folder(folder / "photos", backbone=tiny_backbone(), **QUIET)


@pytest.fixture
def model(original, folder, monkeypatch):
    """A copy of that fit. The working directory holds its pictures, at their paths, and nothing else."""
    shutil.rmtree(folder)
    write_scenes(folder / "photos", range(30))
    monkeypatch.chdir(folder)
    return copy.deepcopy(original)


def test_only_new_and_edited_pictures_are_embedded(model):
    embedded = counting(model)
    Path("photos/red/0.png").rename("photos/blue/renamed.png")
    write("photos/red/3.png", scene(3), compress_level=1)  # the same pixels in other bytes
    model.update("photos")
    assert (sizes_of(model), embedded) == ({"blue": 11, "green": 10, "red": 9}, [])
    write("photos/red/6.png", scene(600))
    write_scenes("photos", [100, 101], names=["gray"] * 3)
    model.update("photos")
    assert (sizes_of(model), sum(embedded)) == ({"blue": 11, "gray": 2, "green": 10, "red": 9}, 3)
    assert model.changes.splitlines()[:4] == [
        "pictures added: 2",
        "labels changed: 0",
        "edited pictures replaced: 1",
        "new classes: 'gray'",
    ]


def test_a_folder_that_is_filled_again_under_the_old_names_loses_nothing(model):
    for number, path in enumerate(sorted(Path("photos/red").iterdir())):
        write(path, scene(300 + 3 * number))
    shutil.rmtree("photos/blue")
    shutil.rmtree("photos/green")
    with pytest.warns(UserWarning, match="10 files have the names of earlier pictures"):
        model.update("photos")
    assert sizes_of(model) == {"blue": 10, "green": 10, "red": 20}


def test_a_table_corrects_pictures_that_are_gone(model):
    shutil.rmtree("photos")
    Path("corrections.csv").write_text("path,label\nphotos/red/0.png,blue\n")
    assert sizes_of(model.update("corrections.csv")) == {"blue": 11, "green": 10, "red": 9}


def test_a_split_stays_a_split():
    write_scenes("split/train", range(24))
    write_scenes("split/test", range(30, 39))
    model = ImageClassifier.from_folder("split", **QUIET)
    model.update(write_scenes("split/train", range(40, 46)), ["green", "blue", "red"] * 2)
    assert_same_model(model, ImageClassifier.from_folder("split", **QUIET))
    assert len(model.evaluation.labels) == 9


def test_an_unlabeled_picture_that_gets_a_label_counts_once():
    write_scenes("photos", range(18))
    pool = write_scenes("pool", range(100, 160))
    model = ImageClassifier.from_folder("photos", unlabeled=pool, **QUIET)
    write_scenes("photos", range(100, 106))
    assert_same_model(
        model.update("photos"), ImageClassifier.from_folder("photos", unlabeled=pool[6:], **QUIET)
    )


def test_deep_pictures_are_embedded_again_when_their_range_changes():
    write_shades("deep", {"dark": 300, "light": 900}, suffix="tif", dtype="u2")
    model = ImageClassifier.from_folder("deep", **QUIET)
    model.save("model.safetensors", samples=True)
    write_shades("more", {"bright": 20_000}, suffix="tif", dtype="u2")
    model.update("more")
    shutil.copytree("more", "deep", dirs_exist_ok=True)
    for other in (
        ImageClassifier.from_folder("deep", **QUIET),
        ImageClassifier.from_folder("deep", reuse="model.safetensors", **QUIET),
    ):
        assert other.ranges == model.ranges
        torch.testing.assert_close(
            probabilities(model, "deep"), probabilities(other, "deep"), atol=0.01, rtol=0
        )

    shutil.rmtree("deep")
    earlier = ImageClassifier.load("model.safetensors")
    ranges = earlier.ranges
    with pytest.warns(UserWarning, match="range.*cannot be read again"):
        assert earlier.update("more").ranges == ranges != model.ranges


@pytest.mark.parametrize(
    "changed", [{}, {"image_size": 48}, {"views": 2}, {"bands": 1}, {"backbone": "other"}]
)
def test_stored_features_are_reused_only_under_the_same_settings(model, changed, monkeypatch):
    model.save("model.safetensors", samples=True)
    options = QUIET | changed | ({"backbone": tiny_backbone(stem_width=8)} if "backbone" in changed else {})
    expected = ImageClassifier.from_folder("photos", **options)
    opened = []
    load = Image.Image.resize
    monkeypatch.setattr(
        Image.Image, "resize", lambda *given, **named: opened.append(1) or load(*given, **named)
    )
    found = ImageClassifier.from_folder("photos", reuse="model.safetensors", **options)
    assert bool(opened) == bool(changed)
    assert_same_model(found, expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.forget("gren"), "no class 'gren'.*'green'"),
        (lambda model: model.update(forget=["red", "blue"]), "two classes"),
        (lambda model: model.update(), "Pass a folder"),
        (lambda model: model.update(["gone.png"], ["red"]), "No picture can be read"),
        (lambda model: model.update(QUERIES, ["red"]), "12 pictures but 1 labels"),
        (lambda model: model.update(QUERIES), "pass their labels"),
        (lambda model: model.update("photos", label_column="a"), "is for a table"),
        (lambda model: model.update("photos", views=2), "Unknown arguments 'views'"),
    ],
)
@expect.unreadable_pictures
def test_a_refused_update_changes_nothing(model, original, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(model)
    assert_same_model(model, original)
    assert_same_model(model.update("photos"), original)


def test_an_evaluation_does_not_outlive_its_fit(model):
    model.head.class_names = ["B", "G", "R"]
    assert model.evaluation.class_names == ("B", "G", "R")
    assert sizes_of(model.update(QUERIES[:1], ["G"])) == {"B": 10, "G": 11, "R": 10}

    x = model.features(torch.from_numpy(np.stack(QUERIES)).movedim(3, 1))
    model.head.fit(x, torch.arange(12) % 3)
    assert (model.evaluation, model.evaluated_paths) == (None, [])
    model.head = type(model.head)(x.shape[1], 4, class_names=list("abcd")).fit(x, torch.arange(12) % 4)
    model.save("model.safetensors")
    assert ImageClassifier.load("model.safetensors").evaluation is None


def test_a_head_without_class_names_predicts_its_indices(model):
    x = model.features(torch.from_numpy(np.stack(QUERIES)).movedim(3, 1))
    model.head = type(model.head)(x.shape[1], 4).fit(x, torch.arange(12) % 4)
    expected = [str(index) for index in model.head.predict(x).tolist()]
    model.save("model.safetensors")
    for one in (model, ImageClassifier.load("model.safetensors")):
        assert [prediction.label for prediction in one.predict(QUERIES)] == expected


def test_priors_by_number_follow_their_classes():
    write_scenes("photos", range(30))
    model = ImageClassifier.from_folder("photos", priors=[1, 1, 4], **QUIET)
    said = warnings_of(lambda: model.update(QUERIES[:3], ["azure"] * 3, forget="green"))
    assert any("priors" in text for text in said)
    assert [entry.prior for entry in model.head.report().classes] == pytest.approx(
        [2 / 7, 1 / 7, 4 / 7], abs=0.02
    )
