"""Tables of labels as people save them read like a clean one, and no row is left out in silence."""

import warnings
from pathlib import Path
from typing import NamedTuple

import openpyxl
import pytest

from torchspikeqda._pictures.tables.options import TableOptions
from torchspikeqda._pictures.tables.reading import table_samples

FILES = [f"my pics/{name}.jpg" for name in ("a", "b", "é", "d", "e", "f", "g", "h")]
LABELS = ["Füchse", "cat, tabby"] * 4
PATIENTS = list("11223344")
PARTS = ["train"] * 6 + ["test"] * 2


class Read(NamedTuple):
    paths: list[str]
    labels: list[str]
    groups: list[str | None] = [None] * 8
    parts: list[str] = ["train"] * 8


@pytest.fixture(autouse=True)
def files(in_a_new_folder_without_downloads):
    Path("my pics").mkdir()
    for name in FILES:
        Path(name).touch()
    warnings.simplefilter("error")  # pytest undoes it.


def read_file(name, **options):
    pictures, *others = zip(*table_samples(Path(name), TableOptions(**options)).samples, strict=True)
    return Read([picture.as_posix() for picture in pictures], *map(list, others))


def read(header, row, before="", after="", saved_as="utf-8", newline="\n", **options):
    lines = [
        row.format(
            path=path,
            label=label,
            group=group,
            number=number,
            windows=path.replace("/", "\\"),
            stem=Path(path).stem,
            part=PARTS[number],
            is_test=number >= 6,
            odd=number % 2,
            even=1 - number % 2,
        )
        for number, (path, label, group) in enumerate(zip(FILES, LABELS, PATIENTS, strict=True))
    ]
    Path("table.csv").write_bytes((before + newline.join([header, *lines]) + after).encode(saved_as))
    return read_file("table.csv", **options)


@pytest.mark.parametrize(
    ("header", "row", "options"),
    [
        ("path,label", '{path},"{label}"', {}),
        ("", "{label};{path}", {}),
        ("Bild;Art", "{windows};{label}", {"saved_as": "cp1252", "newline": "\r\n", "before": "sep=;\r\n"}),
        ("a\tb", "{path}\t{label}\t\t", {"saved_as": "utf-16", "after": "\n\t\t\nTotal\t8"}),
        ("a|b", " {path} | {label} ", {"saved_as": "utf-16-be", "newline": "\r"}),
        ("file;kind", "{path};{label}", {"saved_as": "utf-8-sig", "before": "My pictures;\n;\n\n"}),
        (";file;kind;note", "{number};{path};{label};ok", {}),
        ("id;kind", "{stem};{label}", {"images": Path("my pics")}),
        ("path;label;note", '{path};{label};"two\nlines"', {}),
        ("path;label;outline", "{path};{label};" + "1" * 140_000, {}),
        ("path;label", '="{path}";"{label}\xa0"', {"after": "\npath;label\n\x1a"}),
        ("id;image;choice", "{number};/data/upload/1/0a1b2c3d-{stem}.jpg;{label}", {"images": "my pics"}),
        ("id;image;choice", "{number};/data/local-files/?d=home/my%20pics/{stem}.jpg;{label}", {}),
        ("file;Füchse;cat, tabby", "{path};{even};{odd}.0", {}),
        ("file;label_Füchse;label_cat, tabby", "{path};{even};{odd}", {}),
    ],
    ids=range(15),
)
def test_any_form(header, row, options):
    warnings.filterwarnings("ignore", ".*(not in Unicode|Total)")
    assert read(header, row, **options) == Read(FILES, LABELS)


def test_the_columns_are_described():
    read("File;Patient ID;Class;split", "{path};{group};{label};{part}")
    description = table_samples(Path("table.csv"), TableOptions()).description
    assert description == (
        "Columns: paths from 'File'; labels from 'Class'; groups from 'Patient ID'; split from 'split'."
    )


def test_groups_by_name_or_by_option():
    row = "{path};{group};{label}"
    assert read("file;Patient ID;kind", row) == Read(FILES, LABELS, PATIENTS)
    assert read("file;Patient ID;label", row, group_column="none") == Read(FILES, LABELS)
    assert read("file;a;b", row, label_column="B", group_column="2") == Read(FILES, LABELS, PATIENTS)
    with pytest.raises(ValueError, match=r"'a', 'b'.*--label-column"):
        read("file;a;b", row)
    with pytest.raises(ValueError, match="no column 'c'"):
        read("file;a;b", row, label_column="c")


@pytest.mark.parametrize("title", ["a", "patient_sex", "subject_age", "age_group"])
def test_a_column_that_may_hold_groups_is_named_and_not_taken(title):
    with pytest.warns(UserWarning, match=f"{title}.*--group-column"):
        assert read(f"file;{title};class", "{path};{group};{label}") == Read(FILES, LABELS)


def test_a_guess_at_the_labels_names_the_other_candidate():
    with pytest.warns(UserWarning, match="age_group") as caught:
        read("camera;path;age_group", "{group};{path};{label}")
    assert "--label-column" in str(caught[0].message)


@pytest.mark.parametrize(
    ("header", "row"), [("path;patient", "{path};{group}"), ("path;label;a", "{path};;{group}")]
)
def test_another_column_is_not_taken_for_missing_labels(header, row):
    with pytest.raises(ValueError, match="--label-column"):
        read(header, row, group_column="none" if "label" in header else None)


@pytest.mark.parametrize(
    ("title", "cell"), [("split", "{part}"), ("use", "{part}ing"), ("is_test", "{is_test}")]
)
def test_a_split(title, cell):
    assert read(f"path;label;{title}", "{path};{label};" + cell).parts == PARTS
    found = read(f"path;label;{title}", "{path};{label};" + cell, split_column="none", group_column="none")
    assert set(found.parts) == {"train"}


def test_classes_that_are_called_train_and_test():
    assert read("path;kind", "{path};{part}") == Read(FILES, PARTS)


def test_a_stray_quote_swallows_no_rows():
    with pytest.warns(UserWarning, match="lines 2, .*quote"):
        assert read("path;label;note", '{path};{label};"blurred') == Read(FILES, LABELS)


def test_1_and_1_point_0_are_one_class():
    assert set(read("path;label", "{path};{odd}.0", after="\nmy pics/a.jpg;1").labels) == {"0", "1"}
    assert set(read("path;label", "{path};00{odd}").labels) == {"000", "001"}


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("my pics/a.jpg;", "1 rows that have no label: line 10"),
        ("my pics/a.jpg;#N/A", "1 rows that have no label"),
        (";Füchse", "1 rows that name no picture"),
        ("scan.dcm;Füchse", "1 rows that name no picture"),
        ("my pics/a.jpg;0|1", "1 rows that have several labels"),
    ],
)
def test_a_row_that_is_left_out_is_counted(row, message):
    with pytest.warns(UserWarning, match=message):
        assert read("path;label", "{path};{odd}", after=f"\n{row}").paths == FILES


def test_columns_of_tags_are_not_one_hot():
    with pytest.raises(ValueError, match="not one-hot"):
        read("path;a;b;c", "{path};{odd};{even};{is_test}")


def test_missing_files():
    assert read("", "{path};{label}", after="\ngone.jpg;Füchse").paths[-1] == "gone.jpg"
    with pytest.raises(FileNotFoundError, match="--images"):
        read("", "elsewhere/{path};{label}")


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [("cp1252", ["niño", "bébé"]), ("cp1251", ["собака", "кошка"]), ("cp932", ["ねこです", "いぬ"])],
)
def test_a_guessed_encoding_is_named(encoding, labels):
    rows = [f"{FILES[number % 2]},{label}" for number, label in enumerate(labels * 2)]
    Path("table.csv").write_bytes("\n".join(rows).encode(encoding))
    with pytest.warns(UserWarning, match=f"{encoding}.*--encoding"):
        assert read_file("table.csv").labels == labels * 2


def test_a_workbook():
    workbook = openpyxl.Workbook()
    workbook.active.append(["Notes", "on this collection"])
    sheet = workbook.create_sheet("Labels")
    sheet.append(["My pictures"])
    sheet.append(["path", "label", "patient"])
    for number, path in enumerate(FILES):
        sheet.append([path, float(number % 2), int(PATIENTS[number])])
    workbook.save("labels.xlsx")
    expected = Read(FILES, ["0", "1"] * 4, PATIENTS)
    assert read_file("labels.xlsx") == expected

    workbook.copy_worksheet(sheet)
    workbook.save("labels.xlsx")
    assert read_file("labels.xlsx", sheet="labels") == expected
    with pytest.raises(ValueError, match="--sheet"):
        read_file("labels.xlsx")
    Path("cut.xlsx").write_bytes(Path("labels.xlsx").read_bytes()[:999])
    with pytest.raises(ValueError, match="damaged"):
        read_file("cut.xlsx")
