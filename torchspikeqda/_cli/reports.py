"""What the commands `fit` and `update` print and save.

They print the model's held-out *figures*, which are numbers such as its accuracy. The model's *task*
(classes, tags, masks or anomalies) chooses those and the charts. Beside the model, such as model.safetensors,
they save:

- model.samples.safetensors, the features that a later update needs, if the model takes updates.
- The *reports*: charts such as model.confusion.png, and model.suspects.csv. That table lists the *suspects*,
  the pictures whose held-out predictions contradict their labels. A user may correct the labels in it.
"""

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
    """Describe the cross-validation with its suspects, and then the figures on any test parts of a split."""
    task = task_of(model)
    fit = fit_figures_of(model)
    paragraphs = [with_suspects(task, fit.cross_validation) if fit.cross_validation else task.no_evaluation]
    for part, figures in fit.tests.items():
        paragraphs.append(f"On the {part} pictures:\n{figures.metrics}")
    return "\n\n".join(paragraphs)


def save_with_reports(model: PictureModel[Any, Any], output: Path, source: Path | None) -> list[Path]:
    """Save the model and its reports, and return the files' paths. `source` is the command's input.

    The reports are written to temporary files first. Those replace the earlier reports only once the model
    has been saved.
    """
    if is_stream(output):  # A pipe or a device gets the model alone.
        model.save(output)
        return [output]
    reports = _render_reports(model, output)
    has_samples = task_of(model).is_updatable
    with locked(output), ExitStack() as temporary_files:
        for path, contents in reports.items():
            remove_unfinished(path)  # any temporary file that a killed command has left
            file = temporary_files.enter_context(replacing(path))
            file.write(contents)
            file.flush()  # The table must be older than the model, or it would later pass for edited.
        _keep_corrections(_report_path(output, "suspects.csv"), output, inputs=[source] if source else [])
        model.save(output, samples=has_samples)
        try:
            temporary_files.close()  # This moves the reports into place.
        except OSError as error:  # Windows locks a table that is open in a spreadsheet.
            warn(
                "The model was saved, but the table and the pictures beside it may be the earlier ones: "
                f"{error}"
            )
            reports = {}
    if has_samples:
        return [output, _samples_path_to_show(output), *reports]
    return [output, *reports]


def _render_reports(model: PictureModel[Any, Any], output: Path) -> dict[Path, bytes]:
    """Make the contents of each report, under its path."""
    task = task_of(model)
    fit = fit_figures_of(model)
    charts = {}
    with plain_style():
        # Some charts show pictures, which are decoded with the model's own range of values and channels.
        reading = model.features.reading(model.ranges, model.bands)
        for name, figure in task.drawings(fit, reading).items():
            charts[_report_path(output, f"{name}.png")] = png_of(figure)

    labeled_pictures = [path for figures in fit.all_figures for path in figures.paths if path]
    clashing = [path for path in charts if is_among(path, labeled_pictures)]
    for path in clashing:
        warn(f"{str(path)!r} is one of the labeled pictures, so it is not written. Save the model elsewhere.")
        del charts[path]

    table = suspects_table(task, fit.cross_validation, output.parent)
    return {_report_path(output, "suspects.csv"): table} | charts


def _report_path(output: Path, ending: str) -> Path:
    return output.with_name(f"{output.stem}.{ending}")


def _keep_corrections(table: Path, model: Path, inputs: Sequence[PathLike]) -> None:
    """Copy an earlier table of suspects aside, if it may hold a user's corrections.

    It may if it was edited after its model was saved, or if it is this command's input.
    """
    if not table.is_file():
        return
    is_edited = model.exists() and table.stat().st_mtime_ns > model.stat().st_mtime_ns
    if is_edited or is_among(table, inputs):
        copy = next(path for path in numbered_names(table) if not path.exists())
        with table.open("rb") as earlier, replacing(copy) as file:
            shutil.copyfileobj(earlier, file)
        say(f"Kept your {table} as {copy}")


def _samples_path_to_show(output: Path) -> Path:
    """Spell the path as the user spelled the model's. For a link, the samples lie beside its target."""
    resolved = samples_path(output)
    return resolved if output.is_symlink() else output.with_name(resolved.name)
