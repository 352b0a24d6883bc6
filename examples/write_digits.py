"""Write scikit-learn's handwritten digits (Alpaydin and Kaynak, 1998) as folders of PNG files."""

import argparse
from pathlib import Path

import numpy as np
from PIL import Image
from sklearn.datasets import load_digits

NAMES = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
PER_CLASS = {"train": 20, "test": 10}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="gets train/ and test/, each with a subfolder per digit")
    options = parser.parse_args()

    digits = load_digits()
    order = np.random.default_rng(0).permutation(len(digits.target))
    for label, name in enumerate(NAMES):
        indices = iter(order[digits.target[order] == label])
        for part, count in PER_CLASS.items():
            folder = options.folder / part / name
            folder.mkdir(parents=True, exist_ok=True)
            for _ in range(count):
                index = next(indices)
                dark_on_white = 255 - digits.images[index] * 255 / 16
                Image.fromarray(dark_on_white.astype(np.uint8)).save(folder / f"{index}.png")


if __name__ == "__main__":
    main()
