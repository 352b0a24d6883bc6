"""Label images with a classifier that fit_folder.py wrote, and write CSV."""

import argparse
import csv
import sys
from contextlib import nullcontext
from pathlib import Path

import torch
from folders import find_images, pixel_ranges
from saved_classifier import load


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("classifier", type=Path, help="the folder that fit_folder.py wrote")
    parser.add_argument("images", type=Path, nargs="+", help="files or folders")
    parser.add_argument("--output", type=Path, metavar="FILE.csv", help="standard output if not given")
    options = parser.parse_args()

    embedder, head = load(options.classifier)
    paths = [path for source in options.images for path in find_images(source)]
    ranges = pixel_ranges(paths) if embedder.ranges is None else embedder.ranges
    paths, x = embedder.embed_files(paths, ranges)
    if not paths:
        parser.error("Found no image that can be read.")
    probabilities = head.predict_proba(x)
    novelty = torch.full((len(x),), torch.nan)
    if head.report().held_out_accuracy is not None:  # A fit on a handful of images has no novelty score.
        novelty = head.novelty(x)

    sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace", newline="")
    text = {"encoding": "utf-8", "errors": "backslashreplace", "newline": ""}
    with options.output.open("w", **text) if options.output else nullcontext(sys.stdout) as file:
        table = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        class_columns = [f"p({name})" for name in head.class_names]
        table.writerow(["file", "label", "probability", "novelty", *class_columns])
        for path, shares, score in zip(paths, probabilities.tolist(), novelty.tolist(), strict=True):
            name = head.class_names[shares.index(max(shares))]
            numbers = [round(number, 4) for number in (max(shares), score, *shares)]
            table.writerow([as_text(str(path)), as_text(name), *numbers])


def as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula. It reads a leading apostrophe as "text"."""
    return f"'{cell}" if cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r", "\n")) else cell


if __name__ == "__main__":
    main()
