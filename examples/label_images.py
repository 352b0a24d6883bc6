"""Label images with a classifier that fit_folder.py wrote, and write CSV with every class's probability."""

import argparse
import csv
import re
import sys
from contextlib import nullcontext
from pathlib import Path

from torchspikeqda.vision import ImageClassifier


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("classifier", type=Path, help="the folder that fit_folder.py wrote")
    parser.add_argument("images", type=Path, nargs="+", help="files or folders")
    parser.add_argument("--output", type=Path, metavar="FILE.csv", help="standard output if not given")
    options = parser.parse_args()

    file = options.classifier / "model.safetensors"  # A folder of release 0.3 or 0.4 has other files.
    try:
        model = ImageClassifier.load(file if file.exists() else options.classifier)
        predictions = [one for source in options.images for one in model.predict(source) if one.label]
    except (OSError, ValueError) as error:
        raise SystemExit(str(error)) from None
    if not predictions:
        parser.error("Found no image that can be read.")

    sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace", newline="")
    text = {"encoding": "utf-8", "errors": "backslashreplace", "newline": ""}
    with options.output.open("w", **text) if options.output else nullcontext(sys.stdout) as output:
        table = csv.writer(output, quoting=csv.QUOTE_NONNUMERIC)
        table.writerow(
            ["file", "label", "probability", "novelty", *(f"p({name})" for name in model.class_names)]
        )
        for one in predictions:
            shares = one.probabilities.tolist()
            numbers = [round(number, 4) for number in (max(shares), one.novelty, *shares)]
            table.writerow([as_text(str(one.path)), as_text(one.label), *numbers])


def as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula. A leading apostrophe keeps it text."""
    is_number = re.fullmatch(r"-\d+(\.\d+)?", cell)
    is_formula = cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r", "\n"))
    return f"'{cell}" if is_formula and not is_number else cell


if __name__ == "__main__":
    main()
