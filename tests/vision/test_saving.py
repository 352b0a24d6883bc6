"""A model's file and its samples file stay a pair, whatever stops a save."""

import errno
import os
import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path

import pytest

from torchspikeqda.__main__ import main
from torchspikeqda.vision import ImageClassifier

from .. import expect
from .pictures import scene, sizes_of, tiny_backbone, without_cross_validation, write_scenes

MODEL = Path("models/model.safetensors")
SAMPLES = Path("models/model.samples.safetensors")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    write_scenes(folder / "photos", range(18))
    write_scenes(folder / "more", range(18, 24))
    (folder / MODEL.parent).mkdir()
    model = ImageClassifier.from_folder(folder / "photos", backbone=tiny_backbone(), image_size=32)
    model.save(folder / MODEL, samples=True)
    return folder


@pytest.fixture(autouse=True)
def saved(original, tmp_path):
    """Each test gets a copy of the pictures, the model and its samples."""
    shutil.copytree(original, tmp_path, dirs_exist_ok=True)


def pictures_in(path):
    """As the head counts them, after checking that its samples are as many."""
    model = ImageClassifier.load(path)
    total = sum(sizes_of(model).values())
    with without_cross_validation():
        model.update([scene(99)], ["red"], progress=False)
    assert sum(sizes_of(model).values()) == total + 1
    return total


def before_each_change_on_disk(monkeypatch, action):
    for name in ("fsync", "replace", "unlink"):

        def intercepted(*arguments, call=getattr(os, name), **options):  # noqa: B008
            action()
            return call(*arguments, **options)

        monkeypatch.setattr(os, name, intercepted)


def test_a_kill_at_any_moment(monkeypatch):
    """A copy of the folder is what a kill would leave."""
    model = ImageClassifier.load(MODEL).update("more")
    moments = []
    with monkeypatch.context() as patch:
        before_each_change_on_disk(
            patch, lambda: moments.append(shutil.copytree("models", f"at {len(moments)}"))
        )
        model.save(MODEL, samples=True)
    totals = [pictures_in(Path(folder, MODEL.name)) for folder in moments]
    assert totals == sorted(totals)
    assert set(totals) == {18, 24}
    for folder in moments:
        path = Path(folder, MODEL.name)
        with without_cross_validation():
            ImageClassifier.load(path).update("more").save(path, samples=True)
        assert sorted(os.listdir(folder)) == sorted([MODEL.name, SAMPLES.name])


@pytest.mark.parametrize("step", range(4))
def test_a_full_disk_at_any_moment(monkeypatch, step):
    model = ImageClassifier.load(MODEL).update("more")
    steps = count()

    def failing(call):
        def intercepted(*arguments):
            if next(steps) >= step:
                raise OSError(errno.ENOSPC, "No space left on device")
            return call(*arguments)

        return intercepted

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", failing(os.fsync))
        patch.setattr(os, "replace", failing(os.replace))
        with pytest.raises(OSError, match="No space"):
            model.save(MODEL, samples=True)
    assert sorted(MODEL.parent.iterdir()) == sorted([MODEL, SAMPLES])
    assert pictures_in(MODEL) == 18


def test_two_commands_at_once_both_count():
    write_scenes("others", range(30, 33))
    with ThreadPoolExecutor(2) as threads:
        codes = list(threads.map(main, [["update", str(MODEL), source] for source in ("more", "others")]))
    assert (codes, pictures_in(MODEL)) == ([0, 0], 27)


@expect.small_classes
def test_an_update_does_not_replace_another_in_silence():
    first = ImageClassifier.load(MODEL).update("more")
    second = ImageClassifier.load(MODEL).forget("red")
    late = ImageClassifier.load(MODEL)
    first.save(MODEL, samples=True)
    with pytest.raises(ValueError, match="has changed since this model was loaded"):
        second.save(MODEL, samples=True)
    with pytest.raises(ValueError, match="Load it again"):
        late.update("more")
    first.forget("red").save(MODEL, samples=True)
    assert pictures_in(MODEL) == 16


def test_samples_that_are_not_the_models_own():
    earlier = SAMPLES.read_bytes()
    ImageClassifier.load(MODEL).update("more").save(MODEL, samples=True)
    present = SAMPLES.read_bytes()
    middle = len(present) // 3
    for contents, message in [
        (earlier, "another model, or to another state"),
        (present[:middle] + bytes(64) + present[middle + 64 :], "damaged"),
        (present[:middle], "damaged"),
        (MODEL.read_bytes(), "no samples file"),
        (present.replace(b'version\\": 1', b'version\\": 9'), "newer format"),
    ]:
        SAMPLES.write_bytes(contents)
        with pytest.raises(ValueError, match=message):
            ImageClassifier.load(MODEL).update("more")
    SAMPLES.unlink()
    with pytest.raises(FileNotFoundError, match=r"model\.samples\.safetensors.*fit on all"):
        ImageClassifier.load(MODEL).update("more")


def test_saving_without_the_samples_says_that_they_are_stale():
    model = ImageClassifier.load(MODEL).update("more")
    with pytest.warns(UserWarning, match="samples=True"):
        model.save(MODEL)
    model.save(MODEL, samples=True)
    assert pictures_in(MODEL) == 24


def test_only_the_samples_file_holds_paths():
    model = ImageClassifier.load(MODEL).update("more")
    assert (b"photos" in SAMPLES.read_bytes(), b"photos" in MODEL.read_bytes()) == (True, False)
    with pytest.raises(ValueError, match="no samples"):
        pickle.loads(pickle.dumps(ImageClassifier.from_folder("photos", image_size=32))).update("more")
    model.save("alone.safetensors")
    assert list(Path().glob("alone*")) == [Path("alone.safetensors")]
