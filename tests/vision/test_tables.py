"""Tables of labels as people save them read like a clean one."""

from pathlib import Path

import pytest

from torchspikeqda._pictures.label_tables import TableOptions, read_table

FILES = [f"my pics/{name}.jpg" for name in ("a", "b", "é", "d", "e", "f", "g", "h")]
LABELS = ["Füchse", "cat, tabby"] * 4
PATIENTS = list("11223344")


@pytest.fixture(autouse=True)
def files(in_a_new_folder_without_downloads):
    Path("my pics").mkdir()
    for name in FILES:
        Path(name).touch()


def read(header, row, before="", after="", encoding="utf-8", newline="\n", **options):
    lines = [
        row.format(
            path=path,
            label=label,
            group=group,
            number=number,
            windows=path.replace("/", "\\"),
            stem=Path(path).stem,
        )
        for number, (path, label, group) in enumerate(zip(FILES, LABELS, PATIENTS, strict=True))
    ]
    Path("table.csv").write_bytes((before + newline.join([header, *lines]) + after).encode(encoding))
    return read_table(Path("table.csv"), TableOptions(**options))


@pytest.mark.filterwarnings("ignore:.*not in Unicode")
@pytest.mark.parametrize(
    ("header", "row", "options"),
    [
        ("path,label", '{path},"{label}"', {}),
        ("", "{label};{path}", {}),
        ("Bild;Art", "{windows};{label}", {"encoding": "cp1252", "newline": "\r\n", "before": "sep=;\r\n"}),
        ("a\tb", "{path}\t{label}\t\t", {"encoding": "utf-16", "after": "\n\t\t\nTotal\t8"}),
        ("a|b", " {path} | {label} ", {"encoding": "utf-16-be", "newline": "\r"}),
        ("file;kind", "{path};{label}", {"encoding": "utf-8-sig", "before": "My pictures;\n;\n\n"}),
        (";file;kind;note", "{number};{path};{label};ok", {}),
        ("id;kind", "{stem};{label}", {"images": Path("my pics")}),
    ],
)
def test_any_form(header, row, options):
    assert read(header, row, **options) == (list(map(Path, FILES)), LABELS, None)


def test_groups_by_name_or_by_option():
    row = "{path};{group};{label}"
    assert read("file;Patient ID;kind", row)[1:] == (LABELS, PATIENTS)
    assert read("file;a;b", row, label_column="B", group_column="2")[1:] == (LABELS, PATIENTS)
    with pytest.warns(UserWarning, match="--group-column"):
        assert read("file;a;class", row).groups is None
    with pytest.raises(ValueError, match=r"'a', 'b'.*--label-column"):
        read("file;a;b", row)
    with pytest.raises(ValueError, match="no column 'c'"):
        read("file;a;b", row, label_column="c")


@pytest.mark.parametrize(
    ("header", "row"), [("path;patient", "{path};{group}"), ("path;label;a", "{path};;{group}")]
)
def test_another_column_is_not_taken_for_missing_labels(header, row):
    with pytest.raises(ValueError, match="--label-column"):
        read(header, row)


def test_missing_files():
    assert read("", "{path};{label}", after="\ngone.jpg;Füchse").paths[-1] == Path("gone.jpg")
    with pytest.raises(FileNotFoundError, match="--images"):
        read("", "elsewhere/{path};{label}")


def test_a_guessed_encoding_is_named():
    with pytest.warns(UserWarning, match="cp1252.*--encoding"):
        read("", "{path};{label}", after="\nmy pics/a.jpg;niño", encoding="cp1252")
