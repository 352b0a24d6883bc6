"""Which folders are classes, which are the parts of a split, and which may be made for a class."""

from collections import Counter
from pathlib import Path, PureWindowsPath

import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from torchspikeqda._pictures.folder_names import folder_names
from torchspikeqda._pictures.folders import folder_samples
from torchspikeqda.vision import read_folder

from .pictures import write


def samples_of(*folders):
    for folder in folders:
        Path("set", folder).mkdir(parents=True)
        Path("set", folder, "a.png").touch()
    return Counter((sample.part, sample.target) for sample in folder_samples(Path("set")))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("training", "held_out", "part"),
    [
        ("train", "test", "test"),
        ("training_set", "test_set", "test"),
        ("Training", "Validation", "validation"),
        ("seg_train/seg_train", "seg_test/seg_test", "test"),
        ("TrainImages", "ValImages", "validation"),
        ("train2017", "val2017", "validation"),
    ],
)
def test_a_split(training, held_out, part):
    found = samples_of(f"{training}/cat", f"{training}/dog", f"{held_out}/dog")
    assert found == {("train", "cat"): 1, ("train", "dog"): 1, (part, "dog"): 1}


@pytest.mark.parametrize("test", ["test", "test/images"])
def test_a_test_folder_without_classes_is_passed_over(test):
    with pytest.warns(UserWarning, match="Passed over.*test"):
        assert samples_of("train/cat", "train/dog", test) == {("train", "cat"): 1, ("train", "dog"): 1}


@pytest.mark.parametrize("folders", [("train", "test"), ("freight train/a", "test tube/b")])
def test_classes_with_the_words_of_a_split(folders):
    assert set(samples_of(*folders)) == {("train", folder.partition("/")[0]) for folder in folders}


AWKWARD = [
    "../x",
    "..",
    ".",
    "a/b",
    "a%2Fb",
    "a\\b",
    "CON",
    "nul.txt",
    "C:",
    "dot.",
    "Cat",
    "cat",
    "猫" * 200,
]


@given(st.lists(st.one_of(st.sampled_from(AWKWARD), st.text(min_size=1)), unique=True))
def test_each_class_gets_a_folder_of_its_own_on_any_system(classes):
    folders = list(folder_names(classes).values())
    assert len({folder.casefold() for folder in folders}) == len(classes)
    for folder in folders:
        assert PureWindowsPath(folder).parts == (folder,)
        assert folder.partition(".")[0].upper() not in ("", "CON", "NUL")
        assert not folder.endswith((".", " "))
        assert len(folder.encode()) < 256


def test_ordinary_classes_keep_their_names():
    classes = ["cat", "50% off", "hell é 猫", "=1+1", "v1.2"]
    assert list(folder_names(classes).values()) == classes


def test_a_folder_is_read_into_memory_at_a_bounded_size():
    write("photos/wide/a.png", Image.new("L", (400, 100), 90))
    write("photos/small/b.png", Image.new("RGB", (10, 20)))
    Path("photos/small/broken.png").write_bytes(b"no picture")
    with pytest.warns(UserWarning, match=r"broken\.png"):
        images, labels = read_folder("photos", shorter_side=50)
    assert [(image.size, image.mode) for image in images] == [((10, 20), "RGB"), ((200, 50), "RGB")]
    assert labels == ["small", "wide"]
