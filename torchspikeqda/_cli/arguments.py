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
        description="Fit an image classifier without training, measure it, and serve it.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    fit = _command(commands, "fit", "fit a classifier on labeled pictures, and say how far to trust it")
    fit.add_argument("source", type=Path, help=_LABELED)
    fit.add_argument("--output", type=Path, default=Path("model.safetensors"), help="default: %(default)s")
    fit.add_argument(
        "--backbone",
        action="append",
        metavar="NAME",
        help="a timm or Hugging Face name; repeat it to join several (default: resnet18.a1_in1k)",
    )
    fit.add_argument(
        "--image-size", type=_size, default=128, metavar="SIZE", help="a side, or HEIGHTxWIDTH (default: 128)"
    )
    fit.add_argument(
        "--views",
        type=int,
        default=1,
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
        "--priors", choices=["uniform", "tempered"], help="favor rare classes (default: their frequencies)"
    )
    _add_device(fit)
    _add_table_options(fit)

    update = _command(commands, "update", "give a classifier new pictures and corrected labels")
    _add_model(update)
    update.add_argument("source", type=Path, nargs="?", help=_LABELED)
    update.add_argument(
        "--forget", action="append", metavar="LABEL", help="drop a class and its pictures; may be repeated"
    )
    update.add_argument("--output", type=Path, metavar="FILE", help="default: the model itself")
    _add_device(update)
    _add_table_options(update)

    evaluate = _command(commands, "evaluate", "measure a classifier on other labeled pictures")
    _add_model(evaluate)
    evaluate.add_argument("source", type=Path, help=_LABELED)
    _add_device(evaluate)
    _add_table_options(evaluate)

    predict = _command(commands, "predict", "label pictures, and write a CSV table")
    _add_model(predict)
    predict.add_argument("pictures", type=Path, nargs="+", help="files or folders")
    predict.add_argument("--output", type=Path, metavar="FILE.csv", help="default: standard output")
    predict.add_argument(
        "--top", type=_positive, default=1, metavar="N", help="list the N most probable classes"
    )
    predict.add_argument(
        "--heat-maps", type=Path, metavar="FOLDER", help="write each picture with its heat map over it"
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

    export = _command(commands, "export", "write a classifier as one ONNX file")
    _add_model(export)
    export.add_argument("output", type=Path, help="the ONNX file to write")
    return parser


def _command(
    commands: "argparse._SubParsersAction[argparse.ArgumentParser]", name: str, text: str
) -> argparse.ArgumentParser:
    return commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.")


def _add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, help="the file that fit wrote")


def _add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="such as cpu or cuda:1 (default: a GPU where there is one)")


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
