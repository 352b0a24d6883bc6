"""Fine-tune a whole backbone on the first split of each set, and add the accuracies to a CSV file."""

import copy
from pathlib import Path

import pandas as pd
import timm
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchvision.transforms import v2

from .common import argument_parser, threads
from .image_sets import image_sets, random_split, read_images

BATCH_SIZE = 25


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("folder", type=Path, help="with a zip file per set")
    parser.add_argument("--only", default="", help="run the sets whose name holds this")
    parser.add_argument("--backbone", default="hf-hub:timm/resnet18.a1_in1k")
    parser.add_argument("--image-size", type=int, default=128)
    parser.add_argument("--shots", type=int, default=20, help="training images per class")
    parser.add_argument("--epochs", type=int, default=60)
    parser.add_argument("--rates", type=float, nargs="+", default=[1e-3, 3e-3, 1e-2], help="learning rates")
    parser.add_argument("--output", type=Path, default=Path("results/finetuning.csv"))
    options = parser.parse_args()
    backbone = timm.create_model(options.backbone, pretrained=True, num_classes=0).to(options.device)
    options.output.parent.mkdir(parents=True, exist_ok=True)

    for path in image_sets(options.folder):
        if options.only not in path.stem:
            continue
        images, labels = read_images(path, options.image_size)
        images = images.to(options.device)
        split = random_split(labels, options.shots, seed=0)
        for rate in options.rates:
            with threads(1):
                model = fine_tuned(backbone, images[split.train], labels[split.train], rate, options.epochs)
                score = accuracy(model, images[split.test], labels[split.test])
            run = {"set": path.stem, "shots": options.shots, "epochs": options.epochs, "rate": rate}
            run["accuracy"] = round(score, 2)
            print(run, flush=True)
            is_new = not options.output.exists()
            pd.DataFrame([run]).to_csv(options.output, mode="a", header=is_new, index=False)


def fine_tuned(backbone: nn.Module, images: Tensor, labels: Tensor, rate: float, epochs: int) -> nn.Module:
    """AdamW with warm-up and cosine decay, label smoothing, random crops and flips."""
    torch.manual_seed(0)
    model = nn.Sequential(copy.deepcopy(backbone), nn.Linear(backbone.num_features, int(labels.max()) + 1))
    model.to(images.device, memory_format=torch.channels_last).train()
    augment = v2.Compose([v2.RandomResizedCrop(images.shape[2:], (0.6, 1)), v2.RandomHorizontalFlip()])
    optimizer = torch.optim.AdamW(model.parameters(), weight_decay=0.05, fused=True)
    batches = max(len(images) // BATCH_SIZE, 1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, rate, epochs * batches, pct_start=0.15)
    for _ in range(epochs):
        for index in torch.randperm(len(images)).tensor_split(batches):
            batch = torch.stack([augment(image) for image in images[index]])
            logits = model(batch.contiguous(memory_format=torch.channels_last))
            loss = F.cross_entropy(logits, labels[index].to(images.device), label_smoothing=0.1)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            schedule.step()
    return model.eval()


@torch.no_grad()
def accuracy(model: nn.Module, images: Tensor, labels: Tensor) -> float:
    """In per cent."""
    logits = torch.cat([model(batch) for batch in images.split(BATCH_SIZE)])
    is_right = logits.argmax(dim=1).cpu() == labels
    return 100 * is_right.double().mean().item()


if __name__ == "__main__":
    main()
