"""Good pictures and defects from folders, tables and lists."""

from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from torchspikeqda._pictures.conditions import Condition, condition_samples, normal_samples
from torchspikeqda._pictures.folders import folder_samples

from .pictures import write_blank

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Passed over .d.ground_truth")

GOOD = Condition("good", is_normal=True, mask=None)
write = partial(write_blank, value=255)


def counted(samples):
    return Counter((sample.part, sample.target.kind, sample.target.is_normal) for sample in samples)


def evaluated(source, labels=None, masks=None, **table):
    samples = condition_samples(source, labels, masks, groups=None, table=table, progress=False)
    return [sample.target for sample in samples]


@pytest.fixture
def mvtec():
    write("d/train/good/000.png", "d/train/good/001.png", "d/test/good/000.png")
    for kind in ("cut", "label"):
        write(f"d/test/{kind}/000.png", f"d/ground_truth/{kind}/000_mask.png")
    cut, label = (
        Condition(kind, False, Path(f"d/ground_truth/{kind}/000_mask.png")) for kind in ("cut", "label")
    )
    return [cut, GOOD, label]


def test_mvtecs_layout(mvtec):
    samples = normal_samples(Path("d"))
    assert [sample.target for sample in samples if sample.part == "train"] == [GOOD, GOOD]
    assert [sample.target for sample in samples if sample.part == "test"] == mvtec
    assert evaluated("d") == mvtec
    assert [one.mask for one in evaluated("d/test")] == [one.mask and one.mask.absolute() for one in mvtec]
    assert evaluated("d/test", masks="d/ground_truth") == mvtec
    assert evaluated("d/test/good") == [GOOD]
    with pytest.warns(UserWarning, match="taken as defects"):
        assert evaluated("d/test/cut") == [mvtec[0]._replace(mask=mvtec[0].mask.absolute())]


def test_masks_in_one_folder_go_to_the_defects():
    write("d/train/OK/a.png", "d/test/OK/a.png", "d/test/bad/a.png", "d/test/bad/b.png", "d/masks/a.png")
    with pytest.warns(UserWarning, match=r"1 pictures of defects have no mask.*b\.png"):
        assert [one.mask for one in evaluated("d")] == [None, Path("d/masks/a.png"), None]


def test_a_test_folder_without_good_pictures():
    write("test/dent/a.png", "test/hole/a.png")
    assert [one.is_normal for one in evaluated("test")] == [False, False]


def test_a_plain_folder_is_all_good():
    write("d/a.png", "d/label_1.png", "d/monday/b.png")
    assert counted(normal_samples(Path("d"))) == {("train", "good", True): 3}
    write("d/tuesday/b.png")
    with pytest.warns(UserWarning, match="'monday', 'tuesday' are all taken as good"):
        assert len(normal_samples(Path("d"))) == 4


@pytest.mark.parametrize(
    ("good", "bad"),
    [
        ("good", "bad"),
        ("OK", "not_ok"),
        ("normal", "dent"),
        ("no_defect", "defect"),
        ("ok_front", "def_front"),
    ],
)
def test_defects_are_never_fitted(good, bad):
    write(f"d/{good}/a.png", f"d/{good}/b.png", f"d/{bad}/a.png")
    with pytest.warns(UserWarning, match=f"2 good pictures alone. The 1 pictures of '{bad}'"):
        assert counted(normal_samples(Path("d"))) == {("train", good, True): 2, ("test", bad, False): 1}
    assert sorted(one.is_normal for one in evaluated("d")) == [False, True, True]


def test_masks_beside_their_pictures_show_the_defects():
    write("d/1.png", "d/2.png", "d/2_GT.png")
    write("d/1_GT.png", value=0)
    with pytest.warns(UserWarning, match="1 good pictures alone"):
        assert counted(normal_samples(Path("d"))) == {
            ("train", "good", True): 1,
            ("test", "defect", False): 1,
        }


def test_a_folder_without_good_pictures():
    write("d/bad/a.png")
    with pytest.raises(ValueError, match="no good pictures"):
        normal_samples(Path("d"))


@pytest.mark.parametrize("labels", [[False, True], np.array([0.0, 1.0]), ["good", "dent"], ["OK", "NG"]])
def test_lists(labels):
    write("a.png", "b.png", "m/b_mask.png")
    assert [one.is_normal for one in evaluated(["a.png", "b.png"], labels)] == [True, False]
    for masks in ("m", [None, "m/b_mask.png"]):
        for given in (labels, None):
            found = evaluated(["a.png", "b.png"], given, masks)
            assert [one[1:] for one in found] == [(True, None), (False, Path("m/b_mask.png"))]


def test_labels_of_which_none_is_normal():
    with pytest.warns(UserWarning, match="None of the labels '-1', '1' means normal"):
        evaluated(["a.png", "b.png"], [1, -1])


@pytest.mark.parametrize(
    ("header", "good", "bad"), [("label", "normal", "dent"), ("defect", 0, 1), ("is_good", 1, 0)]
)
def test_a_table(header, good, bad):
    write("a.png", "b.png", "c.png", "m.png")
    Path("t.csv").write_text(f"image,{header},mask\na.png,{good},\nb.png,{bad},m.png\nc.png,{good},")
    assert [one[1:] for one in evaluated("t.csv")] == [(True, None), (False, Path("m.png")), (True, None)]


@pytest.mark.parametrize("folder", ["d/train/good", "d/train", "d"])
def test_a_classifier_names_the_flag(mvtec, folder):
    with pytest.raises(ValueError, match=r"--normal \(AnomalyDetector"):
        folder_samples(Path(folder))
