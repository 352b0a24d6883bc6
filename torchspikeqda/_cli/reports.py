"""What `fit` and `update` leave behind: the model, its samples, a table, two pictures, and the figures."""

import shutil
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from .._common.internals import internals
from .._common.locking import locked
from .._common.messages import say, warn
from .._common.writing import PathLike, is_stream, remove_unfinished, replacing
from .._vision.model import PictureModel
from .._vision.saving import samples_path
from .drawing import confusion_picture, suspects_picture
from .outputs import is_among, numbered_names
from .suspects import suspects_of, suspects_table, with_suspects


def figures_text(model: PictureModel[Any]) -> str:
    fitted = internals(model)
    texts = ["No class has two pictures that can be held out apart, so the accuracy is unknown."]
    if fitted.cross_validation:
        texts = [with_suspects(fitted.cross_validation)]
    texts += [f"On the {part} pictures:\n{figures.evaluation}" for part, figures in fitted.tests.items()]
    return "\n\n".join(texts)


def save_with_reports(model: PictureModel[Any], output: Path, source: Path | None) -> list[Path]:
    """Returns the files. The reports replace earlier ones only once the model has been saved."""
    if is_stream(output):
        model.save(output)
        return [output]
    reports = _reports_of(model, output)
    with locked(output), ExitStack() as unfinished:
        for path, data in reports.items():
            remove_unfinished(path)
            file = unfinished.enter_context(replacing(path))
            file.write(data)
            file.flush()
        _keep_corrections(_report_path(output, "suspects.csv"), output, [source] if source else [])
        model.save(output, samples=True)
        try:
            unfinished.close()
        except OSError as error:  # Windows locks a table that is open in a spreadsheet.
            warn(
                "The model was saved, but the table and the pictures beside it may be the earlier ones: "
                f"{error}"
            )
            reports = {}
    samples = samples_path(output)
    return [output, samples if output.is_symlink() else output.with_name(samples.name), *reports]


def _reports_of(model: PictureModel[Any], output: Path) -> dict[Path, bytes]:
    fitted = internals(model)
    suspects = suspects_of(fitted.cross_validation)
    sheet = suspects_picture(suspects if fitted.cross_validation else None, model.ranges, model.bands)
    pictures = {
        _report_path(output, "confusion.png"): confusion_picture(model.evaluation),
        _report_path(output, "suspects.png"): sheet,
    }
    inputs = [path for figures in fitted.all_figures for path in figures.paths if path]
    for path in [path for path in pictures if is_among(path, inputs)]:
        warn(f"{str(path)!r} is one of the labeled pictures, so it is not written. Save the model elsewhere.")
        del pictures[path]
    return {_report_path(output, "suspects.csv"): suspects_table(suspects, output.parent)} | pictures


def _report_path(output: Path, ending: str) -> Path:
    return output.with_name(f"{output.stem}.{ending}")


def _keep_corrections(table: Path, model: Path, inputs: Sequence[PathLike]) -> None:
    """Copy an earlier table of suspects if it is an input, or was edited after its model was saved."""
    if not table.is_file():
        return
    is_edited = model.exists() and table.stat().st_mtime_ns > model.stat().st_mtime_ns
    if is_edited or is_among(table, inputs):
        copy = next(path for path in numbered_names(table) if not path.exists())
        with table.open("rb") as earlier, replacing(copy) as file:
            shutil.copyfileobj(earlier, file)
        say(f"Kept your {table} as {copy}")
