"""The commands that use a model: evaluate and predict.

`main` calls the function of the command's name with the parsed arguments. Both work through a `Predictor`,
which runs either a saved model in torch or its ONNX file. The predictor's `task` (classes, tags, masks or
anomalies) knows what its outputs mean.
"""

from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from .._common.extras import needing_extra
from .._common.messages import say
from .._onnx.metadata import is_onnx
from .._onnx.predictor import OnnxPredictor
from .._pictures.files import find_pictures
from .._pictures.samples import to_evaluate
from .._tasks.running import Predictor, figures_of, results_of
from .._tasks.task import Result
from .flags import refuse_other_tasks_flags, source_of
from .outputs import files_of, require_output
from .picture_folders import PictureFolder, mask_folder, overlay_folder
from .prediction_tables import write_table
from .sorting import SortedFolder
from .suspects import with_suspects

_OutputFolder = PictureFolder | SortedFolder


def evaluate(options: Namespace) -> None:
    predictor = _load_predictor(options, with_heat=False)
    samples = predictor.task.samples_in(source_of(options.source, options.true_masks, options))
    chosen = to_evaluate(samples)  # the held-out part of a split, if there is one
    part = f" {chosen[0].part}" if len(chosen) < len(samples) else ""
    say(f"Evaluating on {len(chosen)}{part} pictures of {options.source}")
    figures = figures_of(predictor, chosen, progress=True)
    print(with_suspects(predictor.task, figures))


def predict(options: Namespace) -> None:
    if options.min_probability is not None and options.sort_into is None:
        raise ValueError("--min-probability says which pictures to sort. Pass --sort-into FOLDER too.")
    predictor = _load_predictor(options, with_heat=options.heat_maps is not None)
    paths = _pictures_in(options.pictures)
    if options.output:
        require_output(options.output, inputs=[*files_of([options.model]), *paths])
    folders = _output_folders(options, predictor, paths)

    # These three are generators. The pictures pass through them one at a time, as the table is written.
    results = results_of(predictor, paths, progress=True)
    results = _unless_all_unreadable(results)
    results = _added_to(folders, results)
    is_ascii = all(str(text).isascii() for text in [*paths, *predictor.task.class_names])
    write_table(options.output, results, predictor.task, top=options.top or 1, is_ascii=is_ascii)

    for folder in folders:
        say(folder.summary())
    if options.output:
        say(f"Wrote {options.output}, with {len(paths)} pictures")


def _load_predictor(options: Namespace, with_heat: bool) -> Predictor:
    """Open the model, and check the flags against its task. An ONNX file runs without importing torch."""
    predictor: Predictor
    if is_onnx(options.model):
        predictor = OnnxPredictor(options.model, options.device, options.batch_size)
        if with_heat and not predictor.task.has_heat_in_onnx:
            raise ValueError(
                f"--heat-maps needs gradients for {predictor.task.title}, which an ONNX file lacks. Pass the "
                "model file that it was exported from."
            )
    else:
        with needing_extra("vision", "A model that is no ONNX file"):
            from .. import vision
            from .._vision.model import predictor_of

        model = vision.load(options.model, device=options.device, batch_size=options.batch_size)
        predictor = predictor_of(model, with_heat=with_heat)
    refuse_other_tasks_flags(type(predictor.task), options)
    return predictor


def _pictures_in(sources: Sequence[Path]) -> list[Path]:
    paths = [path for source in sources for path in find_pictures(source)]
    if not paths:
        raise ValueError(f"Found no picture in {str(sources[0])!r}. Pass picture files, or folders of them.")
    return paths


def _output_folders(options: Namespace, predictor: Predictor, paths: Sequence[Path]) -> list[_OutputFolder]:
    """Create the folders that the flags ask for."""
    task = predictor.task
    folders: list[_OutputFolder] = []
    if options.heat_maps:
        folders.append(overlay_folder(options.heat_maps, predictor, paths))
    if options.predicted_masks:
        folders.append(mask_folder(options.predicted_masks, task, paths))
    if options.sort_into:
        folders.append(SortedFolder(options.sort_into, task.class_names, options.min_probability or 0))
    return folders


def _unless_all_unreadable(results: Iterator[Result]) -> Iterator[Result]:
    """Pass the results on once a picture has been read. If none can be, raise before any is written."""
    held_back = []
    for result in results:
        held_back.append(result)
        if result.outputs:  # An unreadable picture has none.
            yield from held_back
            yield from results
            return
    raise ValueError(
        f"No picture can be read, not even {str(held_back[0].path)!r}. Pass files such as JPEG or PNG."
    )


def _added_to(folders: Sequence[_OutputFolder], results: Iterable[Result]) -> Iterator[Result]:
    """Give each result to every folder, and then pass it on."""
    for result in results:
        for folder in folders:
            folder.add(result)
        yield result
