"""Fit the head on several layers of a frozen pretrained CNN, and compare it with tuned linear probes."""

import time
import warnings
from typing import NamedTuple

import numpy as np
import torch
from images import DEVICE, POOLING, argument_parser, embed, labels_of, load_backbone, load_images
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import log_loss
from threadpoolctl import threadpool_limits

from torchspikeqda import MultiLayerFeatures, SpikedQDAHead


class Fitted(NamedTuple):
    probabilities: np.ndarray  # of the test images
    seconds: float


def main() -> None:
    parser = argument_parser(__doc__, image_size=128)
    parser.add_argument("--save", metavar="FILE.npz", help="save the last layer for benchmarks.accuracy")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", category=FutureWarning, module="sklearn")

    backbone = load_backbone(options.backbone).eval().to(DEVICE)
    train, test, classes = load_images(options, backbone)
    example, _ = train[0]
    features = MultiLayerFeatures(backbone, example[None], pooling=POOLING)
    x = embed(features, train)
    y = labels_of(train)
    test_x = embed(features, test)
    test_y = labels_of(test)

    # The last block is the usual embedding, so all the classifiers share one pass of the backbone.
    width = features.blocks[-1]
    last = x[:, -width:]
    test_last = test_x[:, -width:]
    if options.save:
        np.savez(options.save, x=torch.cat([last, test_last]).cpu().numpy(), y=np.concatenate([y, test_y]))
    head = SpikedQDAHead(features.out_features, classes, blocks=features.blocks)
    layers = f"{len(features.layers)} layers"
    results = {
        "last layer, LogisticRegressionCV": fit_probe(last, y, test_last, classes),
        "last layer, SpikedQDAHead": fit_head(SpikedQDAHead(width, classes), last, y, test_last),
        f"{layers}, LogisticRegressionCV": fit_probe(x, y, test_x, classes),
        f"{layers}, SpikedQDAHead": fit_head(head, x, y, test_x),
    }

    print(f"{len(train)} training and {len(test)} test images; fit times leave out the backbone")
    print(f"{'':33}{'accuracy':>10}{'log-loss':>10}{'fit time':>11}")
    for name, fitted in results.items():
        accuracy = np.mean(fitted.probabilities.argmax(1) == test_y)
        loss = log_loss(test_y, fitted.probabilities, labels=range(classes))
        print(f"{name:33}{accuracy:10.2%}{loss:10.3f}{fitted.seconds:9.2f} s")


def fit_head(head: SpikedQDAHead, x: torch.Tensor, y: np.ndarray, test_x: torch.Tensor) -> Fitted:
    start = time.perf_counter()
    head.fit(x, y)
    seconds = time.perf_counter() - start
    return Fitted(head.predict_proba(test_x).cpu().numpy(), seconds)


def fit_probe(x: torch.Tensor, y: np.ndarray, test_x: torch.Tensor, classes: int) -> Fitted:
    probe = LogisticRegressionCV(
        Cs=np.logspace(-1, 4, 10),
        cv=int(np.clip(np.bincount(y).min(), 2, 5)),
        scoring="neg_log_loss",
        max_iter=300,
        l1_ratios=(0,),
    )
    with threadpool_limits(1):  # Its small products are slower on several threads.
        start = time.perf_counter()
        probe.fit(x.cpu().numpy(), y)
        seconds = time.perf_counter() - start
    probabilities = np.zeros((len(test_x), classes), dtype=np.float32)
    probabilities[:, probe.classes_] = probe.predict_proba(test_x.cpu().numpy())
    return Fitted(probabilities, seconds)


if __name__ == "__main__":
    main()
