"""The four commands. Results go to standard output, and everything else to standard error."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

from tqdm import tqdm

from .._common.extras import needing_extra
from .._common.messages import printable
from .._common.writing import is_stream, replacing, require_file_name
from .._evaluation.result import Evaluation
from .._pictures.folders import LabeledFiles, find_pictures, labeled_files, parts_of
from .._pictures.label_tables import TableOptions, read_table
from .._vision.classifier import DEFAULT_BACKBONE
from ..vision import ImageClassifier, Prediction
from .overlays import OverlayFolder
from .prediction_tables import write_table
from .suspects import suspects_of

_PICTURES_AT_ONCE = 1024  # `predict` holds the results of no more than these.
_MOST_SUSPECTS = 10


def fit(options: Namespace) -> None:
    with needing_extra("vision", "This command"):  # The others do not load matplotlib.
        from .drawing import confusion_picture, suspects_picture

    output = options.output
    _require_output(output, [options.source])
    training, held_out = _sources(options)
    files = _labeled(training, options, fewest_classes=2)
    tests = {folder: labeled_files(folder, fewest_classes=1) for folder in held_out}
    _say(f"Fitting on {len(files.paths)} pictures in {len(set(files.labels))} classes")
    model = ImageClassifier.from_files(
        files.paths,
        files.labels,
        groups=files.groups,
        backbone=options.backbone or DEFAULT_BACKBONE,
        image_size=options.image_size,
        views=options.views,
        unlabeled=options.unlabeled,
        priors=options.priors,
        device=options.device,
    )
    texts = ["No class has two pictures that can be held out apart, so the accuracy is unknown."]
    if model.evaluation:
        texts = [_with_suspects(model.evaluation, files.paths)]
    for folder, test in tests.items():
        texts.append(f"On {printable(str(folder))}:\n{model.evaluate(test.paths, test.labels)}")

    pictures = {
        output.with_name(f"{output.stem}.confusion.png"): confusion_picture(model.evaluation),
        output.with_name(f"{output.stem}.suspects.png"): suspects_picture(
            model.evaluation, files.paths, model.ranges
        ),
    }
    with ExitStack() as unfinished:  # The pictures replace earlier ones only once the model has been saved.
        for path, data in pictures.items():
            unfinished.enter_context(replacing(path)).write(data)
        model.save(output)
    print("\n\n".join(texts), flush=True)
    _say(f"Wrote {output}, {' and '.join(map(str, pictures))}")


def evaluate(options: Namespace) -> None:
    model = ImageClassifier.load(options.model, device=options.device)
    training, held_out = _sources(options)
    source = [*held_out, training][0]
    files = _labeled(source, options, fewest_classes=1)
    _say(f"Evaluating on {len(files.paths)} pictures of {source}")
    print(_with_suspects(model.evaluate(files.paths, files.labels), files.paths))


def predict(options: Namespace) -> None:
    model = ImageClassifier.load(options.model, device=options.device)
    # Text takes a fraction of the memory of a Path.
    paths = [str(path) for source in options.pictures for path in find_pictures(source)]
    if not paths:
        raise ValueError(
            f"Found no picture in {str(options.pictures[0])!r}. Pass picture files, or folders of them."
        )
    if options.output:
        _require_output(options.output, [options.model, *options.pictures])
    is_ascii = all(map(str.isascii, [*paths, *model.class_names]))
    overlays = OverlayFolder(options.heat_maps, paths) if options.heat_maps else None
    write_table(
        options.output, _predictions(model, paths, overlays), model.class_names, options.top, is_ascii
    )
    if options.output:
        _say(f"Wrote {options.output}, with {len(paths)} pictures")


def export(options: Namespace) -> None:
    model = ImageClassifier.load(options.model, device="cpu")
    _require_output(options.output, [options.model])
    _say("Exporting")
    model.export_onnx(options.output)
    _say(f"Wrote {options.output}")


def _predictions(
    model: ImageClassifier, paths: list[str], overlays: OverlayFolder | None
) -> Iterator[Prediction]:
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
                if overlays:
                    overlays.write(model, prediction)
                yield prediction
                bar.update()


def _sources(options: Namespace) -> tuple[Path, list[Path]]:
    """The table or the folder to fit on, and any folders to test on."""
    if not options.source.exists():
        raise FileNotFoundError(f"There is no folder or table {str(options.source)!r}. Check the path.")
    return parts_of(options.source)


def _labeled(source: Path, options: Namespace, fewest_classes: int) -> LabeledFiles:
    table_options = TableOptions(*(getattr(options, name) for name in TableOptions._fields))
    if not source.is_dir():
        return read_table(source, table_options)
    for name, value in table_options._asdict().items():
        if value is not None:
            flag = name.replace("_", "-")
            raise ValueError(
                f"--{flag} is for a table of labels, but {str(source)!r} is a folder. Leave it out."
            )
    return labeled_files(source, fewest_classes)


def _require_output(output: Path, inputs: Sequence[Path]) -> None:
    """Raise before the work starts if its result could not be written, or would replace an input."""
    if is_stream(output):
        return
    target = require_file_name(output)
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"Cannot write into {str(target.parent)!r}. Choose another output.")
    if target.exists() and any(path.exists() and target.samefile(path) for path in inputs):
        raise ValueError(f"The output {str(output)!r} would replace an input. Choose another name.")


def _with_suspects(evaluation: Evaluation, paths: Sequence[Path]) -> str:
    lines = [str(evaluation)]
    suspects = suspects_of(evaluation, paths, _MOST_SUSPECTS)
    if suspects:
        lines += ["", "most doubtful labels"]
    for one in suspects:
        line = f"{one.path}: labeled {one.label}, predicted {one.predicted} ({one.probability:.0%} sure)"
        lines.append(printable(line))
    return "\n".join(lines)


def _say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)
