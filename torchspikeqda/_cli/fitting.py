"""The commands that make a model's file: fit, update and export. They need torch."""

from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from .. import vision
from .._common.locking import locked
from .._common.messages import listed, say, warn
from .._common.writing import is_stream
from .._pictures.samples import Sample, to_fit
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
    chosen = (task for flag, task in _TASKS_BY_FLAG.items() if getattr(options, flag) is not None)
    task = next(chosen, Classification)
    refuse_other_tasks_flags(task, options)
    output = options.output
    backbones = options.backbone or [task.default_backbone]
    require_output(output, [options.source, *files_of(backbones)])
    samples = task.training_samples(source_of(options.source, options.masks, options))
    training = to_fit(samples)
    _warn_of_what_is_replaced(output, task, training)
    classes = task.classes_in(sample.target for sample in training)
    say(f"Fitting on {len(training)} pictures" + (f" in {len(classes)} classes" if classes else ""))
    fit_options = FitOptions(
        backbone=backbones,
        image_size=options.image_size or task.default_size,
        views=options.views or 1,
        bands=options.bands,
        unlabeled=options.unlabeled,
        priors=options.priors or task.default_priors,
        reuse=output if task.is_updatable and samples_path(output).is_file() else None,
        device=options.device,
        batch_size=options.batch_size,
        ignore_value=options.ignore_value,
    )
    model = fitted_model(model_type_of(task), samples, fit_options)
    text = reports.figures_text(model)
    files = reports.save_with_reports(model, output, options.source)
    print(text, flush=True)
    _say_written(files)


def update(options: Namespace) -> None:
    if options.source is None and not options.forget:
        raise ValueError("There is nothing to change. Name a folder or a table, or pass --forget LABEL.")
    output = options.output or options.model
    require_output(output, [options.source] if options.source else [])
    with ExitStack() as holding:
        if not is_stream(output):  # A second update starts from the result of the first.
            holding.enter_context(
                locked(output, lambda: say(f"Waiting for another command to finish with {output}"))
            )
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
    require_output(options.output, [*files_of([options.model]), *filter(None, [options.int8])])
    say("Exporting")
    files = model.export_onnx(
        options.output,
        int8=options.int8,
        masks=options.masks if isinstance(options.masks, Path) else None,
        unlabeled=options.unlabeled,
        **table_options_of(options)._asdict(),
    )
    _say_written(files)


def _warn_of_what_is_replaced(model: Path, task: type[Task], training: Sequence[Sample]) -> None:
    with suppress(KeyError, OSError, ValueError):
        contents = contents_in(model, with_tensors=False)
        earlier_task = task_named(contents.task, model)
        lost = set(contents.class_names).difference(task.classes_in(sample.target for sample in training))
        if earlier_task is not task:
            warn(
                f"{str(model)!r} is {earlier_task.title}, and is about to be replaced by {task.title}. To "
                "keep it, stop with Ctrl-C and choose another --output."
            )
        elif lost and task.is_updatable:
            warn(
                f"{str(model)!r} knows the classes {listed(sorted(lost))}, which this fit lacks, and is "
                "about to be replaced. To add pictures to it, stop with Ctrl-C and run `torchspikeqda "
                "update`. To keep it, choose another --output."
            )


def _say_written(files: Sequence[Path]) -> None:
    say(f"Wrote {', '.join(map(str, files))}")
