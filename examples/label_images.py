"""Label images with a classifier that fit_folder.py wrote, and write CSV."""

import argparse
import csv
import json
import sys
from contextlib import nullcontext
from pathlib import Path

import timm
import torch
from folders import Images, find_images
from images import DEVICE, embed, preprocessing
from safetensors.torch import load_model

from torchspikeqda import MultiLayerFeatures, SpikedQDAHead


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("classifier", type=Path, help="the folder that fit_folder.py wrote")
    parser.add_argument("images", type=Path, nargs="+", help="files or folders")
    parser.add_argument("--output", type=Path, metavar="FILE.csv", help="standard output if not given")
    options = parser.parse_args()
    if not (options.classifier / "config.json").is_file():
        parser.error(f"{options.classifier} holds no classifier. Make one with fit_folder.py.")

    settings = json.loads((options.classifier / "config.json").read_text())
    backbone = timm.create_model(settings["architecture"], num_classes=0).eval()
    load_model(backbone, options.classifier / "backbone.safetensors")
    head = SpikedQDAHead.load(options.classifier / "head.safetensors", device=DEVICE)
    images = Images(
        [path for source in options.images for path in find_images(source)],
        preprocessing(**settings["pixels"]),
    )
    if not len(images):
        parser.error("Found no image that can be read.")

    x = embed(MultiLayerFeatures(backbone.to(DEVICE), images[0][0][None], settings["layers"]), images)
    probabilities = head.predict_proba(x)
    # A fit on a handful of images has neither a held-out estimate nor a novelty score.
    novelty = (
        head.novelty(x) if head.report().held_out_accuracy is not None else torch.full((len(x),), torch.nan)
    )

    sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace", newline="")
    text = {"encoding": "utf-8", "errors": "backslashreplace", "newline": ""}
    with options.output.open("w", **text) if options.output else nullcontext(sys.stdout) as file:
        table = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        table.writerow(
            ["file", "label", "probability", "novelty", *(f"p({name})" for name in head.class_names)]
        )
        for path, shares, score in zip(images.paths, probabilities.tolist(), novelty.tolist(), strict=True):
            name = head.class_names[shares.index(max(shares))]
            numbers = [max(shares), score, *shares]
            table.writerow([as_text(str(path)), as_text(name), *(round(number, 4) for number in numbers)])


def as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula. It reads a leading apostrophe as "text"."""
    return f"'{cell}" if cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r", "\n")) else cell


if __name__ == "__main__":
    main()
