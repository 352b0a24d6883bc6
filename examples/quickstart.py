"""Fit the head on several layers of a frozen pretrained CNN, and compare it with a tuned linear probe."""

import time
import warnings

import numpy as np
import torch
from images import DEVICE, argument_parser, embed, embedding_width, labels_of, load_backbone, load_images
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import log_loss
from threadpoolctl import threadpool_limits

from torchspikeqda import MultiLayerFeatures, SpikedQDAHead


def main() -> None:
    parser = argument_parser(__doc__, image_size=128)
    parser.add_argument("--save", metavar="FILE.npz", help="save the last layer for benchmarks.accuracy")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", category=FutureWarning, module="sklearn")

    backbone = load_backbone(options.backbone).eval().to(DEVICE)
    train, test, classes = load_images(options, backbone)
    features = MultiLayerFeatures(backbone, train[0][0][None])
    x = embed(features, train)
    y = labels_of(train)
    test_x = embed(features, test)
    test_y = labels_of(test)

    # The last columns are the usual embedding, so all three classifiers share one pass of the backbone.
    last, test_last = (part[:, -embedding_width(backbone) :] for part in (x, test_x))
    if options.save:
        np.savez(options.save, x=torch.cat([last, test_last]).cpu().numpy(), y=np.concatenate([y, test_y]))
    results = {
        "last layer, LogisticRegressionCV": linear_probe(
            last.cpu().numpy(), y, test_last.cpu().numpy(), test_y, classes
        ),
        "last layer, SpikedQDAHead": head(last, y, test_last, test_y, classes),
        f"{len(features.layers)} layers, SpikedQDAHead": head(x, y, test_x, test_y, classes),
    }
    print(f"{len(train)} training and {len(test)} test images; fit times leave out the backbone")
    print(f"{'':33}{'accuracy':>10}{'log-loss':>10}{'fit time':>11}")
    for name, (accuracy, loss, seconds) in results.items():
        print(f"{name:33}{accuracy:10.2%}{loss:10.3f}{seconds:9.2f} s")


def head(
    x: torch.Tensor, y: np.ndarray, test_x: torch.Tensor, test_y: np.ndarray, classes: int
) -> tuple[float, float, float]:
    """Test accuracy, test log-loss and fit time."""
    start = time.perf_counter()
    fitted = SpikedQDAHead(x.shape[1], classes).fit(x, y)
    seconds = time.perf_counter() - start
    logits = fitted(test_x).cpu()
    truth = torch.tensor(test_y).long()
    return (
        (logits.argmax(1) == truth).double().mean().item(),
        torch.nn.functional.cross_entropy(logits, truth).item(),
        seconds,
    )


def linear_probe(
    x: np.ndarray, y: np.ndarray, test_x: np.ndarray, test_y: np.ndarray, classes: int
) -> tuple[float, float, float]:
    """Test accuracy, test log-loss and fit time."""
    probe = LogisticRegressionCV(
        Cs=np.logspace(-1, 4, 10),
        cv=int(np.clip(np.bincount(y).min(), 2, 5)),
        scoring="neg_log_loss",
        max_iter=300,
        l1_ratios=(0,),
    )
    with threadpool_limits(1):  # Its small products are slower on several threads.
        start = time.perf_counter()
        probe.fit(x, y)
        seconds = time.perf_counter() - start
    probabilities = np.zeros((len(test_x), classes), dtype=test_x.dtype)
    probabilities[:, probe.classes_] = probe.predict_proba(test_x)
    accuracy = (probabilities.argmax(1) == test_y).mean()
    return accuracy, log_loss(test_y, probabilities, labels=range(classes)), seconds


if __name__ == "__main__":
    main()
