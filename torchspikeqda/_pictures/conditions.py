"""Samples whose targets say whether a picture is normal, to fit and evaluate a detector of anomalies."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from .._common.messages import listed, say, warn
from .condition_folders import masks_of, sorted_pictures
from .files import find_pictures
from .labels import number_in
from .layouts import is_defect_name, is_masks_folder, is_normal_name, subfolders, words_in
from .masks.names import files_under
from .masks.pairing import as_masks, require_paths
from .masks.pixels import Mask
from .masks.reading import read_defects
from .samples import TRAINING, Sample, as_groups, as_pictures, listed_samples, to_evaluate
from .sources import folder_or_table, refuse_table_options, require_source, table_options
from .tables.columns import other_columns
from .tables.options import TableOptions, refuse_separator
from .tables.reading import Known, description_of, labels_of, picture_rows, samples_of

_GOOD = "good"
_DEFECT = "defect"


class Condition(NamedTuple):
    kind: str  # such as "good" or "scratch"
    is_normal: bool
    mask: Mask | None  # of the defects


def normal_samples(folder: Path) -> list[Sample]:
    """The training part holds only normal pictures. Any others are for testing."""
    require_source(folder)
    if not folder.is_dir():
        raise NotADirectoryError(f"{str(folder)!r} is a file. Pass a folder of good pictures.")
    samples = _in_folder(folder, masks=None, trusts_its_name=False)
    if is_defect_name(folder.resolve().name) and not subfolders(folder):
        warn(
            f"All pictures in {str(folder)!r} are taken as good, despite its name. If they are not, pass "
            "a folder of good pictures."
        )
    training = [sample for sample in samples if sample.part == TRAINING]
    defects = [sample for sample in training if not sample.target.is_normal]
    if len(defects) == len(training):
        raise ValueError(
            f"The folder {str(folder)!r} has no good pictures for training. Pass a folder that holds only "
            "good pictures, or has them in good/ or train/good/."
        )
    if defects:
        kinds = sorted({sample.target.kind for sample in defects})
        warn(
            f"Fitting on the {len(training) - len(defects)} good pictures alone. The {len(defects)} pictures "
            f"of {listed(kinds)} are taken as defects, and kept for testing. If they are good, move them."
        )
    return [
        one._replace(part="test") if one.part == TRAINING and not one.target.is_normal else one
        for one in samples
    ]


def condition_samples(
    source: Any, labels: Any, masks: Any, groups: Any, table: Mapping[str, Any], progress: bool
) -> list[Sample]:
    """From a folder, a table, or pictures with their labels or masks. Of a split, only the held-out part."""
    options = table_options(table)
    if labels is not None or (masks is not None and not isinstance(source, str | Path)):
        refuse_table_options(options, "no table was given")
        return _in_lists(source, labels, masks, groups)
    path = folder_or_table(source, groups)
    require_source(path)
    if path.is_dir():
        refuse_table_options(options, f"{str(path)!r} is a folder")
        is_folder = isinstance(masks, str | Path)
        samples = to_evaluate(
            _in_folder(path, masks=Path(masks) if is_folder else None, trusts_its_name=True)
        )
        return samples if is_folder else _with_masks(samples, masks)
    return _with_masks(to_evaluate(_in_table(path, options, progress)), masks)


def _in_folder(folder: Path, masks: Path | None, trusts_its_name: bool) -> list[Sample]:
    samples = []
    for picture in sorted_pictures(folder, masks, trusts_its_name):
        if picture.kind is None:
            condition = _shown_by(picture.mask)
        else:
            condition = Condition(picture.kind, picture.is_normal, picture.mask)
        samples.append(Sample(picture.path, condition, part=picture.part))
    return samples


def _in_lists(images: Any, labels: Any, masks: Any, groups: Any) -> list[Sample]:
    if labels is None:
        pictures = as_pictures(images)
        conditions = map(_shown_by, as_masks(masks, pictures))
        return list(map(Sample, pictures, conditions, as_groups(groups, len(pictures))))
    samples = listed_samples(images, labels, groups)
    conditions_by_label = _of_labels(sample.target for sample in samples)
    return _with_masks([one._replace(target=conditions_by_label.get(one.target)) for one in samples], masks)


def _in_table(path: Path, options: TableOptions, progress: bool) -> list[Sample]:
    refuse_separator(options)
    rows = picture_rows(path, options, Known())
    header = rows.table.header
    of_masks = [
        index for index in rows.table.pictures if index != rows.paths and _names_masks(header[index])
    ][:1]
    without_masks = [
        row._replace(cells=["" if index in of_masks else cell for index, cell in enumerate(row.cells)])
        for row in rows.table.rows
    ]
    columns = other_columns(rows.table._replace(rows=without_masks), rows.paths, options)
    labels = labels_of(rows.table, columns.labels)
    title = " ".join(word for word in words_in(header[columns.labels[0]]) if word != "is")
    marks_good = len(columns.labels) == 1 and is_normal_name(title)
    by_label = _of_labels(labels, marks_good)
    conditions = [by_label.get(label) if label else None for label in labels]
    description = description_of(rows, columns, "labels (1 is good)" if marks_good else "labels")
    for index in of_masks:
        description += f" Masks from {header[index]!r}."
        conditions = [
            condition._replace(mask=rows.locator.expected_file(cell)) if condition and cell else condition
            for condition, cell in zip(conditions, rows.table.column(index), strict=True)
        ]
    if progress:
        say(description)
    return samples_of(rows, columns, conditions)


def _names_masks(header: str) -> bool:
    return is_masks_folder(" ".join(set(words_in(header)) - {"path", "file"}))


def _of_labels(labels: Iterable[str | None], marks_good: bool = False) -> dict[str, Condition]:
    """0, False and "no" are normal, unless the labels say whether a picture is good."""
    conditions = {}
    for label in filter(None, set(labels)):
        bit = {"false": 0, "no": 0, "true": 1, "yes": 1}.get(label.lower(), number_in(label))
        if bit in (0, 1):
            is_normal = bool(bit) == marks_good
            conditions[label] = Condition(_GOOD if is_normal else _DEFECT, is_normal, mask=None)
        else:
            conditions[label] = Condition(label, is_normal_name(label), mask=None)
    if len(conditions) > 1 and not any(one.is_normal for one in conditions.values()):
        warn(
            f"None of the labels {listed(sorted(conditions))} means normal, so all are taken as defects. "
            "Label the good pictures 'good', 0 or False."
        )
    return conditions


def _with_masks(samples: list[Sample], masks: Any) -> list[Sample]:
    if masks is None:
        return samples
    if isinstance(masks, str | Path) and Path(masks).is_dir():
        files = {one.picture: one.picture.parts[-2:-1] for one in samples if isinstance(one.picture, Path)}
        require_paths(sample.picture for sample in samples)
        defects = [one.picture for one in samples if one.target and not one.target.is_normal]
        pairs = masks_of(files, defects, files_under(Path(masks), find_pictures(Path(masks))))
        found: list[Mask | None] = [pairs.get(sample.picture) for sample in samples]
    else:
        found = as_masks(masks, [sample.picture for sample in samples])
    return [
        sample._replace(target=sample.target and sample.target._replace(mask=mask))
        for sample, mask in zip(samples, found, strict=True)
    ]


def _shown_by(mask: Mask | None) -> Condition:
    """A picture without a label is normal unless its mask marks something."""
    try:
        is_normal = mask is None or not read_defects(mask).any()
    except ValueError:  # A later warning names the mask, when it is read again.
        is_normal = False
    return Condition(_GOOD if is_normal else _DEFECT, is_normal, mask)
