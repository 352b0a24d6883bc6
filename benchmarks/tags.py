"""`ImageTagger` beside a tuned probe on the same features."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch
from PIL import Image
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score, f1_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.preprocessing import StandardScaler

from torchspikeqda.vision import ImageTagger

from .common import argument_parser, show
from .peers import silence_peers


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("table", type=Path, help="a CSV file with the columns path and tags, as in a;b")
    parser.add_argument("--training", type=int, default=200, help="how many of the rows")
    parser.add_argument("--draws", type=int, default=3, help="of those rows. The first draw takes the first.")
    options = parser.parse_args()
    silence_peers()
    table = pd.read_csv(options.table, keep_default_na=False)
    paths = np.array([options.table.parent / path for path in table["path"]])
    tags = table["tags"].str.get_dummies(";")
    rows = {}
    for draw in range(options.draws):
        order = np.random.default_rng(draw).permutation(len(table)) if draw else np.arange(len(table))
        rows[f"draw {draw}"] = compared(paths[order], tags.iloc[order], options.training, options.device)
    results = pd.DataFrame(rows).T
    results.loc["mean"] = results.mean()
    show("Mean average precision and macro F1 on the other rows, in per cent", results, ".1f")


def compared(paths: np.ndarray, tags: pd.DataFrame, count: int, device: torch.device) -> dict[str, float]:
    """The probe counts with the penalty and the scaling that are best on the test pictures."""
    model = ImageTagger.from_files(paths[:count], tags[:count], device=device, progress=False)
    y = tags[list(model.class_names)].to_numpy()
    result = model.evaluate(paths[count:], tags[count:], progress=False)
    with torch.no_grad():
        x = np.concatenate([model.features(pixels_of(path)).cpu().numpy() for path in paths])
    probes = []
    for scaled in (x, StandardScaler().fit(x[:count]).transform(x)):
        for penalty in np.logspace(-3, 4, 8):
            probe = OneVsRestClassifier(LogisticRegression(C=penalty, max_iter=500)).fit(
                scaled[:count], y[:count]
            )
            probes.append(probe.predict_proba(scaled[count:]))
    return {
        "head, mAP": 100 * float(result.average_precision.nanmean()),
        "probe, mAP": 100 * max(average_precision_score(y[count:], found) for found in probes),
        "head, F1": 100 * float(result.f1.nanmean()),
        "probe at 0.5, F1": 100 * max(f1_score(y[count:], found > 0.5, average="macro") for found in probes),
    }


def pixels_of(path: Path) -> torch.Tensor:
    return torch.tensor(np.array(Image.open(path).convert("RGB"))).permute(2, 0, 1)[None]


if __name__ == "__main__":
    main()
