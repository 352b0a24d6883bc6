"""Fit SpikedQDAHead on a frozen pretrained CNN, and compare it with a tuned linear probe."""

import time
import warnings

import lightning
import numpy as np
import torch
import torch.nn.functional as F
from images import argument_parser, batches, embedding_width, labels_of, load_backbone, load_images
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import log_loss
from threadpoolctl import threadpool_limits

from torchspikeqda import SpikedQDAHead
from torchspikeqda.lightning import SpikedQDAClassifier


def main() -> None:
    parser = argument_parser(__doc__, image_size=128)
    parser.add_argument("--save", metavar="FILE.npz", help="save the embeddings for benchmarks.accuracy")
    options = parser.parse_args()
    warnings.filterwarnings(
        "ignore", ".*(does not have many workers|in eval mode|no `val_dataloader`|LeafSpec)"
    )
    warnings.filterwarnings("ignore", category=FutureWarning, module="sklearn")

    backbone = load_backbone(options.backbone)
    train, test, classes = load_images(options, backbone)
    head = SpikedQDAHead(embedding_width(backbone), classes, normalize=True)
    model = SpikedQDAClassifier(backbone, head)

    # Keep what the backbone computes, so that the linear probe gets the very same embeddings.
    seen: list[torch.Tensor] = []
    backbone.register_forward_hook(lambda module, inputs, output: seen.append(output))

    trainer = lightning.Trainer(max_epochs=1, devices=1, logger=False, enable_checkpointing=False)
    trainer.fit(model, batches(train))
    (result,) = trainer.test(model, batches(test), verbose=False)

    x, y, split = torch.cat(seen), np.concatenate([labels_of(train), labels_of(test)]), len(train)
    seconds = fit_seconds(x[:split], y[:split], classes)
    x = x.cpu()
    if options.save:
        np.savez(options.save, x=x.numpy(), y=y)
    unit = F.normalize(x).numpy()
    probe = linear_probe(unit[:split], y[:split], unit[split:], y[split:], classes)

    print(
        f"\n{head.report()}\n\n{split} training and {len(test)} test images; fit times leave out the backbone"
    )
    print(f"{'':22}{'accuracy':>10}{'log-loss':>10}{'fit time':>11}")
    rows = {
        "SpikedQDAHead": (result["test_accuracy"], result["test_loss"], seconds),
        "LogisticRegressionCV": probe,
    }
    for name, (accuracy, loss, fit_time) in rows.items():
        print(f"{name:22}{accuracy:10.2%}{loss:10.3f}{fit_time:9.2f} s")


def fit_seconds(x: torch.Tensor, y: np.ndarray, classes: int) -> float:
    """The time of the head's fit alone, which inside the Trainer is mixed with the backbone's."""
    start = time.perf_counter()
    SpikedQDAHead(x.shape[1], classes, normalize=True).fit(x, y).report()
    return time.perf_counter() - start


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
