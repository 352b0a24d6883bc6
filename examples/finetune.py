"""Fine-tune a backbone through the head, which RefitHead keeps in step with it."""

from typing import Any

import lightning
import torch
import torch.nn.functional as F
from images import argument_parser, batches, embedding_width, load_backbone, load_images

from torchspikeqda import SpikedQDAHead
from torchspikeqda.lightning import RefitHead


class FineTuner(lightning.LightningModule):
    def __init__(self, backbone: torch.nn.Module, classes: int) -> None:
        super().__init__()
        # The head is fitted on eval-mode embeddings, so BatchNorm keeps its statistics in training too.
        self.backbone = backbone.eval()
        self.head = SpikedQDAHead(embedding_width(backbone), classes, normalize=True)

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return self.head(self.backbone(images))

    def training_step(self, batch: Any, batch_idx: int) -> torch.Tensor:
        images, labels = batch
        return F.cross_entropy(self(images), labels)

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        images, labels = batch
        self.log("val_accuracy", (self(images).argmax(1) == labels).float().mean(), prog_bar=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), lr=2e-5)


def main() -> None:
    parser = argument_parser(__doc__, image_size=64)
    parser.add_argument("--epochs", type=int, default=3)
    options = parser.parse_args()
    lightning.seed_everything(0)
    backbone = load_backbone(options.backbone)
    train, test, classes = load_images(options, backbone)
    model = FineTuner(backbone, classes)

    # The backbone moves during an epoch, so the head is fitted in an eval-mode pass at the epoch's end.
    refit = RefitHead(dataloader=batches(train))
    trainer = lightning.Trainer(
        max_epochs=options.epochs, devices=1, callbacks=[refit], logger=False, enable_checkpointing=False
    )
    trainer.fit(model, batches(train, shuffle=True), batches(test))
    print(f"validation accuracy {trainer.callback_metrics['val_accuracy']:.2%}")


if __name__ == "__main__":
    main()
