"""The loop of sorting, correcting and updating, from the command."""

import csv
import os
import shutil
from pathlib import Path

import pytest

from torchspikeqda.vision import ImageClassifier

from .. import expect
from .pictures import sizes_of, write_shades

pytestmark = [expect.copies, expect.missing_font]

FIT = ["fit", "--image-size", 32]
MODEL = "model.safetensors"


def rows_of(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def files_of(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@expect.at_chance
@pytest.mark.parametrize("folder", [".", "models"])
def test_the_table_of_suspects_is_corrected_in_a_spreadsheet(command, folder):
    write_shades("=photos", {"=1+1": 20, "007": 100, "Füchse": 200})
    Path("=photos/007/0.png").rename("=photos/=1+1/a.png")
    Path("=photos/Füchse/0.png").rename("=photos/=1+1/b.png")
    Path("=photos/=1+1/1.png").rename("=photos/007/c.png")
    Path(folder).mkdir(exist_ok=True)
    model = Path(folder, MODEL)
    table = Path(folder, "model.suspects.csv")
    command(*FIT, "=photos", "--output", model)
    rows = rows_of(table)
    assert list(rows[0]) == ["path", "label", "predicted", "probability"]
    assert len(rows) == len(ImageClassifier.load(model).evaluation.suspects)
    assert not any(cell.startswith("=") for row in rows for cell in row.values())

    # Excel in Germany: semicolons, a legacy encoding, decimal commas, and no leading zeros.
    right = {"a.png": "7", "b.png": "Füchse", "c.png": "'=1+1"}
    lines = [
        f"{row['path']};{right.get(Path(row['path']).name, row['label'])};{row['predicted']};0,9"
        for row in rows
    ]
    corrected = "\r\n".join(["path;label;predicted;probability", *lines]).encode("cp1252")
    table.write_bytes(corrected)
    printed = command("update", model, table)
    assert sizes_of(ImageClassifier.load(model)) == {"007": 8, "=1+1": 8, "Füchse": 8}
    assert "pictures added: 0\nlabels changed: 3\nnew classes: none\nheld-out accuracy: " in printed.out
    assert "100.0% after" in printed.out
    assert "warning" not in printed.err
    assert rows_of(table) == []
    assert Path(folder, "model.suspects (2).csv").read_bytes() == corrected


def test_only_an_edited_table_is_kept(command, shades):
    command(*FIT, shades)
    command(*FIT, shades)
    assert len(list(Path().glob("*.csv"))) == 1
    Path("model.suspects.csv").write_text("half done")
    os.utime("model.suspects.csv", (0, Path(MODEL).stat().st_mtime + 60))
    assert "Reusing" in command(*FIT, shades).err
    assert Path("model.suspects (2).csv").read_text() == "half done"


@expect.unsorted_pictures
@expect.unreadable_pictures
def test_sorting_with_awkward_names(command):
    classes = {"../x": 20, "a/b": 100, "CON": 200}
    paths = sorted(write_shades("photos", {str(shade): shade for shade in classes.values()}).glob("*/*.png"))
    names = {str(shade): name for name, shade in classes.items()}
    labels = [names[path.parent.name] for path in paths]
    ImageClassifier.from_files(paths, labels, image_size=32).save(MODEL, samples=True)
    write_shades("new", {"first": 20, "second": 21, "third": 100, "fourth": 200}, count=2, seed=1)
    Path("new/cut.png").write_bytes(b"\x89PNG")
    before = files_of(".")

    command("predict", MODEL, "new", "--sort-into", "out/sorted")
    copies = files_of("out/sorted")
    assert files_of(".") == before | copies
    assert sorted(copies.values()) == sorted(files_of("new").values())
    assert sorted(os.listdir("out/sorted")) == ["%2E.%2Fx", "%43ON", "a%2Fb", "cut.png"]

    Path("out/sorted/%43ON/0.png").rename("out/sorted/a%2Fb/moved.png")
    moved = files_of("out/sorted")
    assert "9 were there already" in command("predict", MODEL, "new", "--sort-into", "out/sorted").err
    assert files_of("out/sorted") == moved
    command("update", MODEL, "out/sorted", "--output", "next.safetensors")
    assert sizes_of(ImageClassifier.load("next.safetensors")) == {"../x": 12, "CON": 9, "a/b": 11}
    assert Path(MODEL).read_bytes() == before[Path(MODEL)]


@expect.unsorted_pictures
def test_doubtful_pictures_go_to_the_top_and_are_left_out(command):
    command(*FIT, write_shades("photos", {"dark": 60, "light": 120}))
    write_shades("new", {str(shade): shade for shade in range(60, 121, 6)}, count=1, seed=1)
    command("predict", MODEL, "new", "--sort-into", "sorted", "--min-probability", 0.9, "--output", "out.csv")
    doubtful = [
        Path(row["path"]).read_bytes() for row in rows_of("out.csv") if float(row["probability"]) < 0.9
    ]
    assert 0 < len(doubtful) < 11
    assert sorted(path.read_bytes() for path in Path("sorted").glob("*.png")) == sorted(doubtful)
    assert f"pictures added: {11 - len(doubtful)}\n" in command("update", MODEL, "sorted").out


@expect.lost_classes
@expect.small_classes
def test_classes_come_and_go(command, shades):
    shutil.copytree(shades, "photos")
    command(*FIT, "photos")
    shutil.rmtree("photos")
    write_shades("more", {"black": 3, "white": 212})
    printed = command("update", MODEL, "more", "--forget", 10, "--forget", 2)
    assert "new classes: 'black', 'white'\nclasses dropped: '10', '2'" in printed.out
    said = command(*FIT, "more").err
    assert said.index("'hell é 猫', which this fit lacks") < said.index("update") < said.index("Fitting")
