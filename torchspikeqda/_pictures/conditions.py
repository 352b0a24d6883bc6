"""Make the samples for anomaly detection. Each target is a `Condition`: a picture is good, or has a defect.

`normal_samples` reads the folder for a fit, which learns from good pictures alone. `condition_samples` reads
the pictures for an evaluation. It takes their conditions from one of three sources:

- the names of folders, such as test/good/ and test/scratch/;
- a table's column of labels;
- a user's list of labels, or else of masks.

A `Sample` has a picture, its target, its group (such as a patient) and its *part* of the split: TRAINING,
"test" or "validation". `to_evaluate` keeps the test part, or else the validation part, or else all samples.
"""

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
from .samples import TRAINING, Sample, as_groups, as_pictures, listed_samples, to_evaluate, zipped_samples
from .sources import folder_or_table, refuse_table_options, require_source, table_options
from .tables.cells import Table
from .tables.columns import other_columns
from .tables.options import TableOptions, refuse_separator
from .tables.reading import Known, PictureRows, description_of, labels_of, picture_rows, samples_of

_GOOD = "good"
_DEFECT = "defect"
_BITS_BY_WORD = {"false": 0, "no": 0, "true": 1, "yes": 1}


class Condition(NamedTuple):
    """What is known about the object in a picture."""

    kind: str  # such as "good" or "scratch"
    is_normal: bool
    mask: Mask | None  # of the defects


def normal_samples(folder: Path) -> list[Sample]:
    """The samples for a fit. Any defects among the training pictures are moved to the test part."""
    require_source(folder)
    if not folder.is_dir():
        raise NotADirectoryError(f"{str(folder)!r} is a file. Pass a folder of good pictures.")
    samples = _samples_in_folder(folder, masks=None, trust_folder_name=False)
    if is_defect_name(folder.resolve().name) and not subfolders(folder):
        warn(
            f"All pictures in {str(folder)!r} are taken as good, despite its name. If they are not, pass "
            "a folder of good pictures."
        )

    training = [sample for sample in samples if sample.part == TRAINING]
    defects = [sample for sample in training if _is_training_defect(sample)]
    if len(defects) == len(training):  # This also holds if there are no training pictures at all.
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
    return [sample._replace(part="test") if _is_training_defect(sample) else sample for sample in samples]


def condition_samples(
    source: Any, labels: Any, masks: Any, groups: Any, table: Mapping[str, Any], progress: bool
) -> list[Sample]:
    """The samples for an evaluation. Of a folder or a table with a split, only the held-out part is taken.

    Args:
        source: A folder, a table, or pictures.
        labels: Each listed picture's label, such as "good", "scratch", 0 or 1.
        masks: The masks of the defects, as a folder or as a list.
        groups: Each listed picture's group.
        table: The keyword arguments for reading a table, which are the fields of `TableOptions`.
        progress: Whether to print the columns that were taken from a table.
    """
    options = table_options(table)
    are_pictures_listed = labels is not None or (masks is not None and not isinstance(source, str | Path))
    if are_pictures_listed:
        refuse_table_options(options, "no table was given")
        return _samples_in_lists(source, labels, masks, groups)

    path = folder_or_table(source, groups)
    require_source(path)
    if not path.is_dir():
        samples = _samples_in_table(path, options, progress)
        return _with_masks(to_evaluate(samples), masks)

    refuse_table_options(options, f"{str(path)!r} is a folder")
    if isinstance(masks, str | Path):  # The masks may lie inside the folder, and must not pass for pictures.
        return to_evaluate(_samples_in_folder(path, masks=Path(masks), trust_folder_name=True))
    samples = _samples_in_folder(path, masks=None, trust_folder_name=True)
    return _with_masks(to_evaluate(samples), masks)


def _is_training_defect(sample: Sample) -> bool:
    return sample.part == TRAINING and not sample.target.is_normal


def _samples_in_folder(folder: Path, masks: Path | None, trust_folder_name: bool) -> list[Sample]:
    """With `trust_folder_name`, the folder's own name may say that it holds defects, as bad/ does."""
    samples = []
    for picture in sorted_pictures(folder, masks, trust_folder_name):
        if picture.kind is None:  # No folder says whether it is good.
            condition = _condition_from_mask(picture.mask)
        else:
            condition = Condition(picture.kind, picture.is_normal, picture.mask)
        samples.append(Sample(picture.path, condition, part=picture.part))
    return samples


def _samples_in_lists(images: Any, labels: Any, masks: Any, groups: Any) -> list[Sample]:
    if labels is None:
        pictures = as_pictures(images)
        conditions = (_condition_from_mask(mask) for mask in as_masks(masks, pictures))
        return zipped_samples(pictures, conditions, as_groups(groups, len(pictures)))

    labeled = listed_samples(images, labels, groups)
    condition_by_label = _conditions_of_labels(sample.target for sample in labeled)
    samples = [sample._replace(target=condition_by_label.get(sample.target)) for sample in labeled]
    return _with_masks(samples, masks)


def _samples_in_table(path: Path, options: TableOptions, progress: bool) -> list[Sample]:
    """Read a table as for classification, except that one more column may name the masks' files."""
    refuse_separator(options)
    # `rows` has the table, the index of its column of `paths`, and a `locator` that finds a cell's file.
    rows = picture_rows(path, options, Known())  # An empty `Known` says that no earlier fit is consulted.
    table = rows.table
    mask_column = _mask_column(rows)
    # The masks' column must not be taken for the labels or the groups.
    columns = other_columns(_with_blank_column(table, mask_column), rows.paths, options)

    # `columns.labels` lists one column, or several one-hot ones.
    labels = labels_of(table, columns.labels)
    one_is_good = len(columns.labels) == 1 and _asks_if_good(table.header[columns.labels[0]])
    condition_by_label = _conditions_of_labels(labels, one_is_good)
    conditions = [condition_by_label.get(label) if label else None for label in labels]
    description = description_of(rows, columns, "labels (1 is good)" if one_is_good else "labels")

    if mask_column is not None:
        description += f" Masks from {table.header[mask_column]!r}."
        conditions = [
            condition._replace(mask=rows.locator.expected_file(cell)) if condition and cell else condition
            for condition, cell in zip(conditions, table.column(mask_column), strict=True)
        ]
    if progress:
        say(description)
    return samples_of(rows, columns, conditions)


def _mask_column(rows: PictureRows) -> int | None:
    """The first other column of picture files whose header is like "mask" or "mask_path"."""
    for column in rows.table.picture_scores:  # Its keys are the columns that name pictures.
        words = set(words_in(rows.table.header[column])) - {"path", "file"}
        if column != rows.paths and is_masks_folder(" ".join(words)):
            return column
    return None


def _with_blank_column(table: Table, column: int | None) -> Table:
    rows = []
    for row in table.rows:
        cells = ["" if index == column else cell for index, cell in enumerate(row.cells)]
        rows.append(row._replace(cells=cells))
    return table._replace(rows=rows)


def _asks_if_good(header: str) -> bool:
    """Whether a header is like "good" or "is_ok", so that a 1 below it means a good picture."""
    return is_normal_name(" ".join(word for word in words_in(header) if word != "is"))


def _conditions_of_labels(labels: Iterable[str | None], one_is_good: bool = False) -> dict[str, Condition]:
    """Each distinct label's condition, without a mask.

    A name such as "good" is normal. So are 0, False and "no", or with `one_is_good` their opposites.
    """
    normal_bit = 1 if one_is_good else 0
    conditions = {}
    for label in filter(None, set(labels)):
        bit = _BITS_BY_WORD.get(label.lower(), number_in(label))
        if bit in (0, 1):
            is_normal = bit == normal_bit
            conditions[label] = Condition(_GOOD if is_normal else _DEFECT, is_normal, mask=None)
        else:
            conditions[label] = Condition(label, is_normal_name(label), mask=None)
    if len(conditions) > 1 and not any(condition.is_normal for condition in conditions.values()):
        warn(
            f"None of the labels {listed(sorted(conditions))} means normal, so all are taken as defects. "
            "Label the good pictures 'good', 0 or False."
        )
    return conditions


def _condition_from_mask(mask: Mask | None) -> Condition:
    """A picture without a label is normal unless its mask marks something."""
    try:
        is_normal = mask is None or not read_defects(mask).any()
    except ValueError:  # A later warning names the mask, when it is read again.
        is_normal = False
    return Condition(_GOOD if is_normal else _DEFECT, is_normal, mask)


def _with_masks(samples: list[Sample], masks: Any) -> list[Sample]:
    """The samples, with the masks of a folder or a list put into their conditions."""
    if masks is None:
        return samples
    if isinstance(masks, str | Path) and Path(masks).is_dir():
        found = _masks_in_folder(Path(masks), samples)
    else:
        found = as_masks(masks, [sample.picture for sample in samples])

    with_masks = []
    for sample, mask in zip(samples, found, strict=True):
        condition = None if sample.target is None else sample.target._replace(mask=mask)
        with_masks.append(sample._replace(target=condition))
    return with_masks


def _masks_in_folder(folder: Path, samples: list[Sample]) -> list[Mask | None]:
    """Find each sample's mask by name. A picture's own folder, such as scratch/, counts as its kind."""
    pictures = [sample.picture for sample in samples]
    require_paths(pictures)
    # Each path comes with a tuple of the one folder that it lies in.
    picture_files = {path: path.parts[-2:-1] for path in pictures if isinstance(path, Path)}
    defects = [sample.picture for sample in samples if sample.target and not sample.target.is_normal]
    pairs = masks_of(picture_files, defects, masks=files_under(folder, find_pictures(folder)))
    return [pairs.get(picture) for picture in pictures]
