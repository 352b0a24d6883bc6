"""An anomaly head in a LightningModule."""

import lightning
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from torchspikeqda import SpikedAnomalyHead
from torchspikeqda.lightning import RefitHead, SpikedQDAClassifier, SpikedQDAProbe

from ..modules import trainer


class Inspector(lightning.LightningModule):
    """A frozen backbone, and a head that each step calls or records to."""

    def __init__(self, records):
        super().__init__()
        self.backbone = nn.Conv2d(3, 6, 1).requires_grad_(False)
        self.head = SpikedAnomalyHead(6)
        self.records = records
        self.automatic_optimization = False

    def forward(self, x):
        return self.head(self.backbone(x))

    def training_step(self, batch, batch_idx):
        if self.records:
            self.head.record(self.backbone(batch))
        else:
            self(batch)

    def validation_step(self, batch, batch_idx):
        self.log("novelty", self.head.novelty(self.backbone(batch)).mean())

    def configure_optimizers(self):
        return None


@pytest.mark.filterwarnings("ignore:.*configure_optimizers")
@pytest.mark.parametrize("source", ["calls", "records", "loader"])
def test_refit_head_fits_on_batches_without_labels(source, tmp_path):
    images = torch.randn(12, 3, 4, 4)
    loader = DataLoader(images, batch_size=4)
    model = Inspector(records=source == "records")
    run = trainer(callbacks=[RefitHead(dataloader=loader if source == "loader" else None)])
    run.fit(model, loader, loader)
    run.save_checkpoint(tmp_path / "model.ckpt")
    expected = SpikedAnomalyHead(6).fit_loader(loader, model.backbone, progress=False).report()
    assert model.head.report() == expected
    assert SpikedAnomalyHead.load(tmp_path / "model.ckpt").report() == expected
    assert run.callback_metrics["head_held_out_score"] == pytest.approx(expected.typical_score)


def test_what_measures_a_classifier_refuses_it():
    with pytest.raises(TypeError, match="RefitHead"):
        SpikedQDAClassifier(nn.Identity(), SpikedAnomalyHead(6))
    with pytest.raises(TypeError, match="RefitHead"):
        SpikedQDAProbe(SpikedAnomalyHead(6), [], [])
