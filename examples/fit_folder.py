"""Fit a classifier on a folder with a subfolder of images per class, and write it into a folder.

This is `torchspikeqda fit`, with a folder as its output.
"""

import argparse
import runpy
import sys
from pathlib import Path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--unlabeled", metavar="FOLDER", help="more images, without labels")
    parser.add_argument("--output", type=Path, default=Path("results/classifier"), help="a folder to write")
    parser.add_argument("--backbone", default="timm/resnet18.a1_in1k", help="a timm or Hugging Face name")
    parser.add_argument("--image-size", type=int, default=128)
    options = parser.parse_args()

    options.output.mkdir(parents=True, exist_ok=True)
    flags = [
        f"--output={options.output / 'model.safetensors'}",
        f"--backbone={options.backbone}",
        f"--image-size={options.image_size}",
    ]
    if options.unlabeled:
        flags.append(f"--unlabeled={options.unlabeled}")
    run_command(["fit", *flags, "--", options.folder])
    (options.output / "model.confusion.png").replace(options.output / "confusion.png")


def run_command(arguments: list[str]) -> None:
    """Do what `python -m torchspikeqda` does, and exit if it fails."""
    sys.argv[1:] = arguments
    try:
        runpy.run_module("torchspikeqda", run_name="__main__")
    except SystemExit as stop:
        if stop.code:
            raise


if __name__ == "__main__":
    main()
