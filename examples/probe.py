"""Watch a self-supervised run with SpikedQDAProbe, and keep the checkpoint that it rates best."""

from typing import Any

import lightning
import torch
import torch.nn.functional as F
from images import argument_parser, batches, embedding_width, load_backbone, load_images
from lightning.pytorch.callbacks import ModelCheckpoint
from torchvision.transforms import RandomAffine

from torchspikeqda import SpikedQDAHead
from torchspikeqda.lightning import SpikedQDAProbe


class Contrastive(lightning.LightningModule):
    """Learns to match two distorted views of an image. It never reads a label."""

    def __init__(self, backbone: torch.nn.Module) -> None:
        super().__init__()
        self.backbone = backbone
        self.projector = torch.nn.Linear(embedding_width(backbone), 64)
        self.distort = RandomAffine(15, translate=(0.1, 0.1), scale=(0.8, 1.2))

    def training_step(self, batch: Any, batch_idx: int) -> torch.Tensor:
        views = (torch.stack([self.distort(image) for image in batch[0]]) for _ in range(2))
        first, second = (F.normalize(self.projector(self.backbone(view))) for view in views)
        return F.cross_entropy(first @ second.T / 0.2, torch.arange(len(first), device=self.device))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), lr=3e-4)


def main() -> None:
    parser = argument_parser(__doc__, image_size=64)
    parser.add_argument("--epochs", type=int, default=3)
    parser.add_argument("--output", default="results/probe", help="the folder for the best checkpoint")
    options = parser.parse_args()
    lightning.seed_everything(0)
    backbone = load_backbone(options.backbone)
    train, test, classes = load_images(options, backbone)

    head = SpikedQDAHead(embedding_width(backbone), classes, normalize=True)
    probe = SpikedQDAProbe(head, batches(train), batches(test))
    best = ModelCheckpoint(options.output, monitor="probe_val_accuracy", mode="max")
    trainer = lightning.Trainer(max_epochs=options.epochs, devices=1, callbacks=[probe, best], logger=False)
    trainer.fit(Contrastive(backbone), batches(train, shuffle=True))
    print(f"best probe accuracy {best.best_model_score:.2%}, in {best.best_model_path}")


if __name__ == "__main__":
    main()
