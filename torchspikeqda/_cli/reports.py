"""What `fit` and `update` leave behind: the model, its samples, a table, pictures, and the figures."""

import shutil
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from .._common.locking import locked
from .._common.messages import say, warn
from .._common.writing import PathLike, is_stream, remove_unfinished, replacing
from .._drawing.sheets import plain_style, png_of
from .._vision.model import PictureModel, fit_figures_of, task_of
from .._vision.saving import samples_path
from .outputs import is_among, numbered_names
from .suspects import suspects_table, with_suspects


def figures_text(model: PictureModel[Any, Any]) -> str:
    task = task_of(model)
    fit = fit_figures_of(model)
    texts = [task.no_evaluation]
    if fit.cross_validation:
        texts = [with_suspects(task, fit.cross_validation)]
    texts += [f"On the {part} pictures:\n{figures.metrics}" for part, figures in fit.tests.items()]
    return "\n\n".join(texts)


def save_with_reports(model: PictureModel[Any, Any], output: Path, source: Path | None) -> list[Path]:
    """Returns the files. The reports replace earlier ones only once the model has been saved."""
    if is_stream(output):
        model.save(output)
        return [output]
    reports = _reports_of(model, output)
    has_samples = task_of(model).is_updatable
    with locked(output), ExitStack() as unfinished:
        for path, data in reports.items():
            remove_unfinished(path)
            file = unfinished.enter_context(replacing(path))
            file.write(data)
            file.flush()
        _keep_corrections(_report_path(output, "suspects.csv"), output, [source] if source else [])
        model.save(output, samples=has_samples)
        try:
            unfinished.close()
        except OSError as error:  # Windows locks a table that is open in a spreadsheet.
            warn(
                "The model was saved, but the table and the pictures beside it may be the earlier ones: "
                f"{error}"
            )
            reports = {}
    if not has_samples:
        return [output, *reports]
    samples = samples_path(output)
    return [output, samples if output.is_symlink() else output.with_name(samples.name), *reports]


def _reports_of(model: PictureModel[Any, Any], output: Path) -> dict[Path, bytes]:
    task = task_of(model)
    fit = fit_figures_of(model)
    with plain_style():
        drawings = task.drawings(fit, model.features.reading(model.ranges, model.bands))
        pictures = {_report_path(output, f"{word}.png"): png_of(figure) for word, figure in drawings.items()}
    inputs = [path for figures in fit.all_figures for path in figures.paths if path]
    for path in [path for path in pictures if is_among(path, inputs)]:
        warn(f"{str(path)!r} is one of the labeled pictures, so it is not written. Save the model elsewhere.")
        del pictures[path]
    table = suspects_table(task, fit.cross_validation, output.parent)
    return {_report_path(output, "suspects.csv"): table} | pictures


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
