"""Tags from tables, folders and lists."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

from torchspikeqda._pictures.sources import given_samples, samples_in
from torchspikeqda._pictures.tables.options import TableOptions
from torchspikeqda._pictures.tables.reading import Known

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NAMES = ("cat", "dog", "red fox")
TAGS = [(), ("cat",), ("cat", "dog"), ("dog", "red fox"), ("red fox",), NAMES, ("dog",), ()]
FILES = [f"{number}.png" for number in range(len(TAGS))]


@pytest.fixture(autouse=True)
def pictures(in_a_new_folder_without_downloads):
    for name in FILES:
        Image.new("L", (4, 4)).save(name)


def read(header, cells, known=(), tags=True, **options):
    rows = [f"{name},{cell}" for name, cell in zip(FILES, cells, strict=False)]
    Path("table.csv").write_text("\n".join([header, *rows]), encoding="utf-8")
    return samples_in(
        Path("table.csv"),
        TableOptions(**options),
        fewest_classes=2,
        progress=True,
        known=Known(classes=known),
        tags=tags,
    )


def targets(samples):
    return [sample.target for sample in samples]


def quoted(text):
    return '"' + text.replace('"', '""') + '"'


def marks(yes="1", no="0"):
    return [",".join(yes if name in own else no for name in NAMES) for own in TAGS]


@pytest.mark.parametrize("header", ["path,tags", "Image Index,Finding Labels", "file,animals", ""])
@pytest.mark.parametrize(
    "cell",
    [
        ";".join,
        lambda own: " | ".join(reversed(own * 2)) + " |",
        lambda own: quoted(", ".join(own)),
        lambda own: quoted("\n".join(own)),
        ",".join,
        lambda own: quoted(str(list(own))),
        lambda own: quoted(str(set(own))),
        lambda own: str(np.array(own)),
        lambda own: quoted(str({"choices": list(own)}).replace("'", '"')) if len(own) > 1 else "".join(own),
    ],
)
def test_lists_in_one_column(header, cell):
    assert targets(read(header, map(cell, TAGS))) == TAGS


@pytest.mark.parametrize(
    ("yes", "no"), [("1", "0"), ("True", "FALSE"), ("yes", "no"), ("x", ""), ("1.0", "0.0"), ("1", "-1")]
)
def test_columns_of_0_and_1(yes, no, capsys):
    cells = [f"{n},{n // 2},{'test' if n > 5 else 'train'},{own}" for n, own in enumerate(marks(yes, no))]
    samples = read("path,id,patient,split,cat,dog,red fox", cells)
    assert targets(samples) == TAGS
    assert (samples[-1].group, samples[-1].part) == ("3", "test")
    assert "tags as 0 and 1 from 'cat', 'dog', 'red fox'" in capsys.readouterr().err


def test_a_tag_may_be_called_like_a_group():
    assert read("path,person,dog,video", marks())[5][1:3] == (("dog", "person", "video"), None)


def test_odd_columns_of_0_and_1_are_named():
    for no in ("0", ""):
        with pytest.warns(UserWarning, match="No picture has the tags 'owl'"):
            assert targets(read("path,cat,dog,red fox,owl", [f"{own},{no}" for own in marks()])) == TAGS
    with pytest.warns(UserWarning, match="1 rows that have something other than 0 or 1.*line 2"):
        assert targets(read("path,cat,dog,red fox", ["?,0,0", *marks()[1:]])) == TAGS[1:]


def test_a_column_or_a_row_for_each_tag():
    assert targets(read("path,tag1,tag2,tag3", map(",".join, TAGS))) == TAGS
    rows = [f"{name},{tag}" for name, own in zip(FILES, TAGS, strict=True) for tag in own or [""]]
    assert targets(read("\n".join(["path,label", *rows]), [])) == TAGS


def test_the_separator(capsys):
    assert targets(read("path,tags", ["16 0", "7", "0 7 1"])) == [("0", "16"), ("7",), ("0", "1", "7")]
    assert "tags separated by ' ' from 'tags'" in capsys.readouterr().err
    assert targets(read("path,tags", ["red fox", "sea lion"])) == [("red fox",), ("sea lion",)]
    for cells in (["a b", "a", "b"], ["a;b|c", "a"], ['"Doe, J."', '"Roe, K."']):
        with pytest.raises(ValueError, match=r"--tags SEPARATOR \(separator= in Python\)"):
            read("path,tags", cells)
    assert targets(read("path,tags", ["a b", "a"], separator=" ")) == [("a", "b"), ("a",)]
    assert targets(read("path,tags", ["a;b|c"], known=["a;b", "c"])) == [("a;b", "c")]
    with pytest.warns(UserWarning, match="each of 'a|b' is one tag"):
        read("path,tags", ["a|b", "a"], separator=";")


@pytest.mark.parametrize(
    ("header", "rest"),
    [("probability_cat,probability_dog", "1.0,0.0"), ("predicted,probability", "cat;dog,0.5")],
)
def test_the_commands_own_tables(header, rest):
    assert targets(read(f"path,labels,{header}", [f"{';'.join(own)},{rest}" for own in TAGS])) == TAGS
    assert targets(read(f"path,labels,{header}", [f",{rest}"] * 2, known=NAMES)) == [(), ()]


def test_a_classifier_names_the_flag():
    with pytest.warns(UserWarning, match=r"--tags \(ImageTagger"):
        read("path,tags", map(";".join, TAGS[1:7]), tags=False, label_column="tags")
    with pytest.warns(UserWarning, match="--tags"):
        read("path,label", [quoted(str(list(own))) for own in TAGS], tags=False)
    with pytest.raises(ValueError, match="--tags"):
        read("path,cat,dog,red fox", marks(), tags=False)
    with pytest.raises(ValueError, match="--tags"):
        read("path,cat,dog,red fox", marks("x", ""), tags=False)
    with pytest.raises(ValueError, match="is for a model of tags"):
        read("path,label", "ab", tags=False, separator=";")


def test_an_update_in_which_no_picture_has_a_tag():
    assert targets(read("path,tags", ["", ""], known=NAMES)) == [(), ()]
    with pytest.raises(ValueError, match="No row has a tag"):
        read("path,tags", ["", ""])


def test_an_export_of_label_studio():
    cells = [f"1,1,{quoted(str({'choices': list(own)})) if own else ''},{n}.5" for n, own in enumerate(TAGS)]
    assert targets(read("image,annotator,project,choice,lead_time", cells)) == TAGS


def test_a_subfolder_per_tag():
    for name in ("cat", "dog"):
        Path("set", name).mkdir(parents=True)
        Image.new("L", (4, 4)).save(f"set/{name}/a.png")
    assert targets(given_samples("set", None, None, {}, Known(), False, tags=True)) == [("cat",), ("dog",)]


def listed(tags, known=()):
    return targets(given_samples(FILES[: len(tags)], tags, None, {}, Known(classes=known), False, tags=True))


def test_lists():
    tags = [["b", "a", "a"], {"a"}, "cat", (), None, np.array([3, 1]), float("nan")]
    assert listed(tags) == [("a", "b"), ("a",), ("cat",), (), None, ("1", "3"), None]
    bits = np.array([[name in own for name in NAMES] for own in TAGS])
    assert listed(pd.DataFrame(bits, columns=NAMES)) == listed(pd.Series(TAGS)) == TAGS
    for matrix in (bits, torch.tensor(bits).float(), bits.astype(int).tolist()):
        assert listed(matrix)[:3] == [(), ("0",), ("0", "1")]
        assert listed(matrix, known=NAMES) == TAGS
    with pytest.raises(ValueError, match="The column '1' of the tags holds 0"):
        listed(np.array([[1, 0.5]]))
    with pytest.warns(UserWarning, match="'a;b' is taken as one tag"):
        listed(["a;b"])
