"""The commands that make a model's file: fit, update and export. They need torch.

`main` calls the function of the command's name with the parsed arguments. Each checks the flags and the
output's path before the slow work. A *task* is one of the four jobs: classes, tags, masks or anomalies.
A task's class has its defaults, its `title` for messages, and whether its models can take updates.

`require_output` raises if the output cannot be written or would replace one of the inputs. `files_of` lists
the files of backbones or models for that check. `table_options_of` collects the flags for reading a table.
"""

from argparse import Namespace
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

from .. import vision
from .._common.locking import locked
from .._common.messages import listed, say, warn
from .._common.writing import is_stream
from .._pictures.samples import to_fit
from .._tasks.anomalies import AnomalyDetection
from .._tasks.classification import Classification
from .._tasks.known import task_named
from .._tasks.masks import Segmentation
from .._tasks.tags import Tagging
from .._tasks.task import Task
from .._vision.building import FitOptions
from .._vision.model import fitted_model, model_type_of, task_of
from .._vision.model_file import contents_in
from .._vision.saving import samples_path
from . import reports
from .flags import refuse_other_tasks_flags, source_of, table_options_of
from .outputs import files_of, require_output

_TASKS_BY_FLAG: dict[str, type[Task]] = {"tags": Tagging, "masks": Segmentation, "normal": AnomalyDetection}


def fit(options: Namespace) -> None:
    task = _chosen_task(options)
    refuse_other_tasks_flags(task, options)
    output = options.output
    backbones = options.backbone or [task.default_backbone]
    require_output(output, inputs=[options.source, *files_of(backbones)])

    # `source_of` bundles the folder or the table of pictures with any folder of masks and the table's flags.
    samples = task.training_samples(source_of(options.source, options.masks, options), progress=True)
    training = to_fit(samples)  # all of them, or the training part if the user has split them
    classes = task.classes_in(sample.target for sample in training)
    _warn_of_what_is_replaced(output, task, classes)
    in_classes = f" in {len(classes)} classes" if classes else ""
    say(f"Fitting on {len(training)} pictures{in_classes}")

    model = fitted_model(model_type_of(task), samples, _fit_options(options, task, backbones))
    text = reports.figures_text(model)
    files = reports.save_with_reports(model, output, options.source)
    print(text, flush=True)
    _say_written(files)


def _chosen_task(options: Namespace) -> type[Task]:
    for flag, task in _TASKS_BY_FLAG.items():
        if getattr(options, flag) is not None:
            return task
    return Classification


def _warn_of_what_is_replaced(output: Path, task: type[Task], classes: Sequence[str]) -> None:
    """Warn if the output already holds a model for another task, or one with classes that this fit lacks."""
    with suppress(KeyError, OSError, ValueError):  # There may be no file, or one that is no model.
        contents = contents_in(output, with_tensors=False)
        earlier_task = task_named(contents.task, output)
        lost = set(contents.class_names).difference(classes)
        if earlier_task is not task:
            warn(
                f"{str(output)!r} is {earlier_task.title}, and is about to be replaced by {task.title}. To "
                "keep it, stop with Ctrl-C and choose another --output."
            )
        elif lost and task.is_updatable:
            warn(
                f"{str(output)!r} knows the classes {listed(sorted(lost))}, which this fit lacks, and is "
                "about to be replaced. To add pictures to it, stop with Ctrl-C and run `torchspikeqda "
                "update`. To keep it, choose another --output."
            )


def _fit_options(options: Namespace, task: type[Task], backbones: list[str]) -> FitOptions:
    """Fill in the task's defaults for the flags that were left out."""
    # An updatable model saves its pictures' features in a second file. If an earlier model at the output has
    # one, the fit need not compute those features again.
    can_reuse = task.is_updatable and samples_path(options.output).is_file()
    return FitOptions(
        backbone=backbones,
        image_size=options.image_size or task.default_size,
        views=options.views or 1,
        bands=options.bands,
        unlabeled=options.unlabeled,
        priors=options.priors or task.default_priors,
        reuse=options.output if can_reuse else None,
        device=options.device,
        batch_size=options.batch_size,
        ignore_value=options.ignore_value,
    )


def update(options: Namespace) -> None:
    if options.source is None and not options.forget:
        raise ValueError("There is nothing to change. Name a folder or a table, or pass --forget LABEL.")
    output = options.output or options.model
    require_output(output, inputs=[options.source] if options.source else [])

    def say_waiting() -> None:
        say(f"Waiting for another command to finish with {output}")

    # The lock lasts from loading to saving, so that a second update starts from the result of the first.
    # If the output is a pipe or a device, no second update can load from it, so no lock is needed.
    lock = nullcontext() if is_stream(output) else locked(output, say_waiting)
    with lock:
        model: Any = vision.load(options.model, device=options.device, batch_size=options.batch_size)
        task = type(task_of(model))
        if not task.is_updatable:
            raise ValueError(
                f"{str(options.model)!r} is {task.title}, which takes no updates. Run fit on all the "
                "pictures."
            )
        refuse_other_tasks_flags(task, options)
        model.update(options.source, forget=options.forget or [], **table_options_of(options)._asdict())
        text = reports.figures_text(model)
        files = reports.save_with_reports(model, output, options.source)
    print(f"{text}\n\n{model.changes}", flush=True)
    _say_written(files)


def export(options: Namespace) -> None:
    model = vision.load(options.model, device="cpu")
    refuse_other_tasks_flags(type(task_of(model)), options)
    inputs = files_of([options.model])
    # The value of --int8 is a folder or a table of pictures, on which the head is refitted after quantizing.
    if options.int8:
        inputs.append(options.int8)
    require_output(options.output, inputs)
    say("Exporting")
    # `options.masks` is a folder, or None without --masks, or True if the flag was given without a folder.
    masks_folder = options.masks if isinstance(options.masks, Path) else None
    files = model.export_onnx(
        options.output,
        int8=options.int8,
        masks=masks_folder,
        unlabeled=options.unlabeled,
        **table_options_of(options)._asdict(),
    )
    _say_written(files)


def _say_written(files: Sequence[Path]) -> None:
    say(f"Wrote {', '.join(map(str, files))}")
