"""The command's arguments. This module imports nothing heavy, so that `--help` answers at once."""

import argparse
from contextlib import suppress
from pathlib import Path

from .. import __version__

_LABELED = (
    "a folder with a subfolder per class, a folder with train/ and test/, or a table of paths and labels"
)


def new_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchspikeqda",
        description="Fit a model for classes, tags, masks or anomalies without training, and serve it.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    _add_fit(_command(commands, "fit", "fit a model on pictures, and say how far to trust it"))
    _add_update(_command(commands, "update", "give a model for classes or tags new pictures and corrections"))
    _add_evaluate(_command(commands, "evaluate", "measure a model on other labeled pictures"))
    _add_predict(_command(commands, "predict", "run a model on pictures, and write a CSV table"))
    _add_export(_command(commands, "export", "write a model as an ONNX file, in float or in int8"))
    return parser


def _add_fit(fit: argparse.ArgumentParser) -> None:
    fit.add_argument("source", type=Path, help=f"{_LABELED}. With --masks or --normal, a folder of pictures")
    job = fit.add_argument_group("the job (default: one class per picture)").add_mutually_exclusive_group()
    _add_tags(job)
    _add_masks(job, "masks", "a class per pixel, from masks that are named like the pictures")
    job.add_argument(
        "--normal", action="store_const", const=True, help="find defects, from good pictures alone"
    )
    fit.add_argument("--output", type=Path, default=Path("model.safetensors"), help="default: %(default)s")
    fit.add_argument(
        "--backbone",
        action="append",
        metavar="NAME",
        help="a timm or Hugging Face name; repeat it to join several (default: resnet18.a1_in1k, or with "
        "--normal facebook/dinov2-small)",
    )
    fit.add_argument(
        "--image-size",
        type=_size,
        metavar="SIZE",
        help="a side, or HEIGHTxWIDTH (default: 128, or chosen by the fit with --masks and --normal)",
    )
    fit.add_argument(
        "--views",
        type=int,
        choices=range(1, 6),
        help="average over the whole picture and corner crops",
    )
    fit.add_argument(
        "--bands",
        type=_bands,
        metavar="R,G,B",
        help="for pictures of many bands, the three to use, or one as gray, counted from 1",
    )
    fit.add_argument(
        "--unlabeled", type=Path, metavar="FOLDER", help="more pictures to learn from, without labels"
    )
    fit.add_argument(
        "--priors",
        choices=["uniform", "tempered"],
        help="favor rare classes (default: their frequencies, or with --masks tempered)",
    )
    fit.add_argument(
        "--ignore-value",
        type=int,
        metavar="VALUE",
        help="the masks' value for pixels without a label, or -1 for none",
    )
    _add_device(fit)
    _add_table_options(fit)


def _add_update(update: argparse.ArgumentParser) -> None:
    _add_model(update)
    update.add_argument("source", type=Path, nargs="?", help=_LABELED)
    update.add_argument(
        "--forget", action="append", metavar="LABEL", help="drop a class and its pictures; may be repeated"
    )
    update.add_argument("--output", type=Path, metavar="FILE", help="default: the model itself")
    _add_tags(update)
    _add_device(update)
    _add_table_options(update)


def _add_evaluate(evaluate: argparse.ArgumentParser) -> None:
    _add_model(evaluate)
    evaluate.add_argument("source", type=Path, help=_LABELED)
    _add_tags(evaluate)
    _add_masks(evaluate, "true_masks", "the pictures' masks, or those of their defects")
    _add_device(evaluate)
    _add_table_options(evaluate)


def _add_predict(predict: argparse.ArgumentParser) -> None:
    _add_model(predict)
    predict.add_argument("pictures", type=Path, nargs="+", help="files or folders")
    predict.add_argument("--output", type=Path, metavar="FILE.csv", help="default: standard output")
    predict.add_argument("--top", type=_positive, metavar="N", help="list the N most probable classes")
    predict.add_argument(
        "--heat-maps",
        type=Path,
        metavar="FOLDER",
        help="write each picture with its heat map or mask over it",
    )
    predict.add_argument(
        "--masks",
        type=Path,
        dest="predicted_masks",
        metavar="FOLDER",
        help="write each picture's mask as PNG",
    )
    predict.add_argument(
        "--sort-into", type=Path, metavar="FOLDER", help="copy each picture into a subfolder for its label"
    )
    predict.add_argument(
        "--min-probability",
        type=_probability,
        metavar="P",
        help="copy the pictures below it to the top of that folder, which update leaves out",
    )
    _add_device(predict)


def _add_export(export: argparse.ArgumentParser) -> None:
    _add_model(export)
    export.add_argument("output", type=Path, help="the ONNX file to write")
    export.add_argument(
        "--int8",
        type=Path,
        metavar="PICTURES",
        help="quantize the backbone, and fit the head again on the folder or the table that fit was given",
    )
    _add_tags(export)
    _add_masks(export, "masks", "with --int8, the pictures' masks")
    export.add_argument(
        "--unlabeled", type=Path, metavar="FOLDER", help="with --int8, any unlabeled pictures of the fit"
    )
    _add_table_options(export)


def _command(
    commands: "argparse._SubParsersAction[argparse.ArgumentParser]", name: str, text: str
) -> argparse.ArgumentParser:
    return commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.")


def _add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model", type=Path, help="the file that fit wrote, or for evaluate and predict an ONNX file"
    )


def _add_tags(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument(
        "--tags",
        nargs="?",
        const=True,
        metavar="SEPARATOR",
        help="any number of tags per picture, from a table with lists such as a;b or columns of 0 and 1",
    )


def _add_masks(parser: "argparse._ActionsContainer", name: str, text: str) -> None:
    """Add --masks, stored under `name`. Its value is a folder, or True if the flag is given without one."""
    parser.add_argument("--masks", type=Path, nargs="?", const=True, dest=name, metavar="FOLDER", help=text)


def _add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="such as cpu or cuda:1 (default: a GPU where there is one)")
    parser.add_argument(
        "--batch-size", type=_positive, metavar="N", help="pictures at a time; halved if memory runs out"
    )


def _add_table_options(parser: argparse.ArgumentParser) -> None:
    table = parser.add_argument_group("for a table", "Give a column by its name, or by its number from 1.")
    table.add_argument(
        "--images", type=Path, metavar="FOLDER", help="where the paths start (default: the table's folder)"
    )
    table.add_argument("--path-column", metavar="COLUMN")
    table.add_argument("--label-column", metavar="COLUMN")
    table.add_argument(
        "--group-column", metavar="COLUMN", help="pictures with the same value are held out together"
    )
    table.add_argument(
        "--split-column", metavar="COLUMN", help="says train, test or val; none takes no column"
    )
    table.add_argument("--sheet", help="the sheet of a workbook that has several")
    table.add_argument("--encoding", help="such as cp1251, for a table that is not in Unicode")


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 1, got {text!r}")
    return int(text)


def _bands(text: str) -> list[int]:
    return [_positive(band.strip()) for band in text.split(",")]


def _probability(text: str) -> float:
    with suppress(ValueError):
        if 0 <= float(text) <= 1:
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a number from 0 to 1, such as 0.8, got {text!r}")


def _size(text: str) -> int | tuple[int, int]:
    height, separator, width = text.lower().partition("x")
    return (_positive(height), _positive(width)) if separator else _positive(text)
