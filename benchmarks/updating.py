"""The time of an update beside that of a fresh fit, and the share of a fit that goes into finding copies."""

import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from PIL import Image

from torchspikeqda._pictures.copies.near import near_pairs
from torchspikeqda._pictures.copies.thumbnails import thumbnail_of
from torchspikeqda.vision import ImageClassifier

from .common import argument_parser, seconds, show
from .memory import CPU, PeakMemory, in_fresh_process
from .serving import BACKBONE, write_photos

CHANGED_SHARE = 0.01


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument(
        "--folder", type=Path, help="your pictures, a subfolder per class (default: synthetic)"
    )
    parser.add_argument("--count", type=int, default=5000, help="of the synthetic pictures")
    parser.add_argument("--backbone", default=BACKBONE)
    parser.add_argument(
        "--copies",
        type=int,
        nargs="*",
        default=[1000, 10_000, 100_000],
        help="pictures, to find copies among",
    )
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        photos = Path(temporary, "photos")
        if options.folder:
            shutil.copytree(options.folder, photos)
        else:
            write_photos(photos, round(options.count * (1 + CHANGED_SHARE)), 320)
        times, count = command_seconds(photos, options.backbone, options.device)
    table = pd.DataFrame({"seconds": times, "share of a fresh fit": times / times["fresh fit"]})
    show(f"{count} pictures, on {torch.get_num_threads()} threads", table)

    # A real fit of more pictures takes longer than this, since the head's fit is left out.
    embedding = (times["fresh fit"] - times["fit that reuses the features"]) / count
    rows = {}
    for total in options.copies:
        spent, memory = in_fresh_process(finding_copies, total)
        rows[total] = {
            "seconds": spent,
            "per cent of the embedding": 100 * spent / (embedding * total),
            "MiB": memory,
        }
    if rows:
        show("Finding copies", pd.DataFrame(rows).T, ".1f")


def command_seconds(photos: Path, backbone: str, device: torch.device) -> tuple[pd.Series, int]:
    """Each command has a process of its own. An update corrects 1% of the labels, and adds 1% pictures."""
    root = photos.parent
    model = root / "model.safetensors"
    updated = root / "updated.safetensors"
    paths = sorted(photos.glob("*/*"))
    count = round(len(paths) / (1 + CHANGED_SHARE))
    chosen = [paths[place] for place in np.random.default_rng(0).permutation(len(paths))]
    changes = len(paths) - count
    rows = []
    for path in chosen[:changes]:
        rows.append((path.rename(root / f"{len(rows)}{path.suffix}"), path.parent.name))
    for path in chosen[changes : 2 * changes]:
        wrong = next(folder for folder in photos.iterdir() if folder != path.parent)
        rows.append((path.rename(wrong / f"moved {len(rows)}{path.suffix}"), path.parent.name))
    pd.DataFrame(rows, columns=["path", "label"]).to_csv(root / "changes.csv", index=False)

    def timed(*arguments: object) -> float:
        line = [sys.executable, *map(str, arguments)]
        return seconds(partial(subprocess.run, line, check=True, capture_output=True), CPU)

    command = partial(timed, "-m", "torchspikeqda")
    fit = ["fit", photos, "--output", model, "--backbone", backbone, "--device", device]
    times = {
        "fresh fit": command(*fit),
        "fit that reuses the features": command(*fit),
        "update": command("update", model, root / "changes.csv", "--output", updated, "--device", device),
        "of which: starting Python and importing": timed(
            "-c", "import torchspikeqda.vision, torchspikeqda.plot"
        ),
    }
    loaded = ImageClassifier.load(model, device=device)
    works = {
        "of which: loading the model": partial(ImageClassifier.load, model, device=device),
        "of which: embedding, and the head's fit with its five folds": partial(
            loaded.update, root / "changes.csv", progress=False
        ),
        "of which: saving": partial(loaded.save, updated, samples=True),
    }
    return pd.Series(times | {name: seconds(work, device) for name, work in works.items()}), count


def finding_copies(count: int) -> tuple[float, float]:
    """The seconds and the MiB, with the thumbnails. A tenth of the pictures are mirrored copies."""
    random = np.random.default_rng(0)
    spent = 0.0
    with PeakMemory() as peak:
        thumbnails: list[np.ndarray] = []
        for number in range(count):
            if number % 10 != 1:
                patches = Image.fromarray(random.integers(256, size=(12, 12, 3), dtype=np.uint8))
            patches = patches.transpose(Image.Transpose.FLIP_LEFT_RIGHT)
            pixels = np.asarray(patches.resize((128, 128), Image.Resampling.BILINEAR))
            spent += seconds(lambda pixels=pixels: thumbnails.append(thumbnail_of(pixels)), CPU)
        stacked = np.stack(thumbnails)
        thumbnails.clear()
        sketches = random.standard_normal((count, 128), np.float32)
        pairs = []
        spent += seconds(lambda: pairs.extend(near_pairs(stacked, sketches)), CPU)
    if len(pairs) < 0.19 * count:
        raise RuntimeError(f"Found only {len(pairs) // 2} of the {count // 10} copies.")
    return spent, peak.mebibytes


if __name__ == "__main__":
    main()
