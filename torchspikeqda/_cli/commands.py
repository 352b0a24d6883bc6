"""The commands. Results go to standard output, and everything else to standard error."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from tqdm import tqdm

from .. import vision
from .._common.extras import needing_extra
from .._common.locking import locked
from .._common.messages import listed, say, warn
from .._common.writing import is_stream
from .._pictures.files import files_in, find_pictures
from .._pictures.samples import TRAINING, Sample, to_evaluate
from .._pictures.sources import samples_in
from .._pictures.tables.options import TableOptions
from .._pictures.tables.reading import Known
from .._vision.building import DEFAULT_BACKBONE, FitOptions
from .._vision.model import PictureModel, figures_of, fitted_model
from .._vision.model_file import contents_in
from .._vision.saving import samples_path
from .outputs import require_output
from .overlays import OverlayFolder
from .prediction_tables import write_table
from .sorting import SortedFolder
from .suspects import with_suspects

_PICTURES_AT_ONCE = 1024  # `predict` holds the results of no more than these.


def fit(options: Namespace) -> None:
    with needing_extra("vision", "This command"):  # Only the commands that draw load matplotlib.
        from . import reports

    output = options.output
    backbones = options.backbone or [DEFAULT_BACKBONE]
    require_output(output, [options.source, *_files_of(backbones)])
    samples = samples_in(options.source, _table_options(options), fewest_classes=2, progress=True)
    training = [sample for sample in samples if sample.part == TRAINING] or samples
    _warn_of_lost_classes(output, training)
    say(f"Fitting on {len(training)} pictures in {len({sample.target for sample in training})} classes")
    fit_options = FitOptions(
        backbone=backbones,
        image_size=options.image_size,
        views=options.views,
        bands=options.bands,
        unlabeled=options.unlabeled,
        priors=options.priors,
        reuse=output if samples_path(output).is_file() else None,
        device=options.device,
        progress=True,
    )
    model = fitted_model(vision.ImageClassifier, samples, fit_options)
    text = reports.figures_text(model)
    files = reports.save_with_reports(model, output, options.source)
    print(text, flush=True)
    _say_written(files)


def update(options: Namespace) -> None:
    with needing_extra("vision", "This command"):
        from . import reports

    if options.source is None and not options.forget:
        raise ValueError("There is nothing to change. Name a folder or a table, or pass --forget LABEL.")
    output = options.output or options.model
    require_output(output, [options.source] if options.source else [])
    with ExitStack() as holding:
        if not is_stream(output):  # A second update starts from the result of the first.
            holding.enter_context(
                locked(output, lambda: say(f"Waiting for another command to finish with {output}"))
            )
        model = vision.load(options.model, device=options.device)
        model.update(options.source, forget=options.forget or [], **_table_options(options)._asdict())
        text = reports.figures_text(model)
        files = reports.save_with_reports(model, output, options.source)
    print(f"{text}\n\n{model.changes}", flush=True)
    _say_written(files)


def evaluate(options: Namespace) -> None:
    model = vision.load(options.model, device=options.device)
    known = Known(classes=model.class_names)
    samples = samples_in(
        options.source, _table_options(options), fewest_classes=1, progress=True, known=known
    )
    chosen = to_evaluate(samples)
    part = f" {chosen[0].part}" if len(chosen) < len(samples) else ""
    say(f"Evaluating on {len(chosen)}{part} pictures of {options.source}")
    print(with_suspects(figures_of(model, chosen, progress=True)))


def predict(options: Namespace) -> None:
    if options.min_probability is not None and options.sort_into is None:
        raise ValueError("--min-probability says which pictures to sort. Pass --sort-into FOLDER too.")
    model = vision.load(options.model, device=options.device)
    # Text takes a fraction of the memory of a Path.
    paths = [str(path) for source in options.pictures for path in find_pictures(source)]
    if not paths:
        raise ValueError(
            f"Found no picture in {str(options.pictures[0])!r}. Pass picture files, or folders of them."
        )
    if options.output:
        require_output(options.output, [*_files_of([options.model]), *paths])
    folders: list[OverlayFolder | SortedFolder] = []
    if options.heat_maps:
        folders.append(OverlayFolder(options.heat_maps, model, paths))
    if options.sort_into:
        folders.append(SortedFolder(options.sort_into, model.class_names, options.min_probability or 0))
    is_ascii = all(map(str.isascii, [*paths, *model.class_names]))
    write_table(options.output, _predictions(model, paths, folders), model.class_names, options.top, is_ascii)
    for folder in folders:
        say(folder.summary())
    if options.output:
        say(f"Wrote {options.output}, with {len(paths)} pictures")


def export(options: Namespace) -> None:
    model = vision.load(options.model, device="cpu")
    require_output(options.output, _files_of([options.model]))
    say("Exporting")
    model.export_onnx(options.output)
    say(f"Wrote {options.output}")


def _predictions(
    model: PictureModel[Any], paths: list[str], folders: Sequence[OverlayFolder | SortedFolder]
) -> Iterator[vision.Prediction]:
    is_any_readable = False
    with tqdm(desc="Labeling", total=len(paths), unit="picture", leave=False, delay=1) as bar:
        for start in range(0, len(paths), _PICTURES_AT_ONCE):
            some = paths[start : start + _PICTURES_AT_ONCE]
            predictions = model.predict(some, progress=len(some) == len(paths))
            is_any_readable |= any(one.label is not None for one in predictions)
            if start + len(some) == len(paths) and not is_any_readable:
                raise ValueError(
                    f"No picture can be read, not even {paths[0]!r}. Pass files such as JPEG or PNG."
                )
            for prediction in predictions:
                for folder in folders:
                    folder.add(prediction)
                yield prediction
                bar.update()


def _table_options(options: Namespace) -> TableOptions:
    return TableOptions(*(getattr(options, name) for name in TableOptions._fields))


def _files_of(sources: Sequence[str | Path]) -> list[Path]:
    """Those of some models or backbones, which may be files, folders or names."""
    paths = [Path(str(source).removeprefix("local-dir:")) for source in sources]
    return [file for path in paths for file in (files_in(path) if path.is_dir() else [path])]


def _warn_of_lost_classes(model: Path, training: Sequence[Sample]) -> None:
    earlier = []
    with suppress(KeyError, OSError, ValueError):
        earlier = contents_in(model, with_tensors=False).class_names
    if lost := sorted(set(earlier).difference(sample.target for sample in training)):
        warn(
            f"{str(model)!r} knows the classes {listed(lost)}, which this fit lacks, and is about to be "
            "replaced. To add pictures to it, stop with Ctrl-C and run `torchspikeqda update`. To keep it, "
            "choose another --output."
        )


def _say_written(files: Sequence[Path]) -> None:
    say(f"Wrote {', '.join(map(str, files))}")
