"""Copies of a picture are held out together, and pictures that merely look alike are not."""

import hashlib
import io

import numpy as np
import pytest
from PIL import Image, ImageEnhance, ImageFilter, ImageOps

from torchspikeqda._pictures.copies.near import near_pairs
from torchspikeqda._pictures.copies.neighbors import nearest_others
from torchspikeqda._pictures.copies.thumbnails import thumbnail_of
from torchspikeqda.vision import ImageClassifier

from ..toys import warnings_of
from .pictures import scene, write, write_scenes

pytestmark = pytest.mark.filterwarnings("ignore:.*(copies|chance|largest class)")


def saved_again(picture):
    file = io.BytesIO()
    picture.save(file, "jpeg", quality=80)
    return Image.open(file).copy()


CHANGES = {
    "saved again": saved_again,
    "mirrored": ImageOps.mirror,
    "on its side": lambda picture: picture.transpose(Image.Transpose.ROTATE_90),
    "brightened": lambda picture: ImageEnhance.Brightness(picture).enhance(1.15),
    "blurred": lambda picture: picture.filter(ImageFilter.GaussianBlur(0.8)),
    "scaled": lambda picture: picture.resize((100, 100)),
    "cropped": lambda picture: picture.crop((2, 1, 63, 62)),
}


def fit(pictures, labels, **options):
    return ImageClassifier.from_files(pictures, labels, image_size=64, progress=False, **options)


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_copy_joins_its_original_and_no_other(change):
    pictures = [*map(scene, range(30)), *(CHANGES[change](scene(number)) for number in range(10))]
    with pytest.warns(UserWarning, match="^10 pictures are copies"):
        groups = fit(pictures, [number % 3 for number in range(40)]).evaluation.groups
    assert groups[:10].tolist() == groups[30:].tolist()
    assert len(groups.unique()) == 30


def test_copies_with_arbitrary_labels_score_as_chance_and_make_nothing_novel():
    originals = [scene(3 * number) for number in range(60)]
    pictures = [
        ImageEnhance.Brightness(one).enhance(factor) for one in originals for factor in (1, 1.01, 1.02)
    ]
    model = fit(pictures, np.repeat(np.arange(60) % 2, 3))
    assert model.evaluation.accuracy < 0.75  # four standard errors
    fresh = model.predict([scene(3 * number) for number in range(100, 200)])
    assert np.mean([one.novelty > 0.95 for one in fresh]) < 0.2


def test_roboflow_names_the_copies_that_no_thumbnail_shows():
    for number in range(48):
        digest = hashlib.sha256(bytes([number])).hexdigest()[:32]
        write(f"export/{number % 2}/photo{number % 16}_jpg.rf.{digest}.jpg", scene(number))
    model = ImageClassifier.from_folder("export", image_size=32)
    stems = [path.name.partition(".")[0] for path in model.evaluated_paths]
    assert len(set(zip(stems, model.evaluation.groups.tolist(), strict=True))) == 16
    assert len(model.evaluation.groups.unique()) == 16


def test_parts_under_a_fixed_camera_stay_apart():
    """The pictures share all but a small spot, whose place and color vary."""
    random = np.random.default_rng(0)
    pictures = []
    for number in range(60):
        pixels = np.array(scene(0)) + random.integers(0, 6, (64, 64, 3), np.uint8)
        top, left = random.integers(10, 50, 2)
        pixels[top : top + 5, left : left + 5, number % 2] = 255
        pictures.append(Image.fromarray(pixels))
    assert len(fit(pictures, np.arange(60) % 2).evaluation.groups.unique()) >= 56


def test_copies_on_both_sides_of_a_split_are_named():
    write_scenes("split/train", range(24))
    write_scenes("split/test", range(30, 36))
    write("split/test/red/leak.png", ImageOps.mirror(scene(3)))
    said = " ".join(warnings_of(lambda: ImageClassifier.from_folder("split", image_size=64)))
    assert "1 pictures for testing are copies" in said
    assert "leak.png' of 'split/train/red/3.png'" in said


def test_evaluate_counts_a_group_or_a_set_of_copies_as_one_sample():
    model = fit(list(map(scene, range(30))), np.arange(30) % 3)
    pictures = list(map(scene, range(30, 42)))
    labels = list(np.arange(12) % 3)
    plain = model.evaluate(pictures, labels).accuracy_interval
    assert model.evaluate(pictures * 3, labels * 3).accuracy_interval == pytest.approx(plain)
    low, high = model.evaluate(pictures, labels, groups=np.arange(12) // 4).accuracy_interval
    assert high - low > plain[1] - plain[0] + 0.1


@pytest.mark.parametrize("count", [2, 3, 26, 129, 700])
def test_sets_of_any_size(count):
    pictures = [*map(scene, range(count - 1)), ImageOps.flip(scene(0))]
    thumbnails = np.stack([thumbnail_of(np.array(picture)) for picture in pictures])
    sketches = np.random.default_rng(0).normal(size=(count, 8)).astype(np.float32)
    assert {frozenset(pair) for pair in near_pairs(thumbnails, sketches).tolist()} == {
        frozenset([0, count - 1])
    }


@pytest.mark.parametrize("count", [5, 300, 3000])
def test_the_nearest_others_are_those_of_a_dense_search(count):
    points = np.random.default_rng(count).normal(size=(count, 12)).astype(np.float32)
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    similarities = points @ points.T - 9 * np.eye(count)
    found = np.take_along_axis(similarities, nearest_others(points, 4), 1)
    assert np.sort(found) == pytest.approx(np.sort(similarities)[:, -4:], abs=1e-5)
