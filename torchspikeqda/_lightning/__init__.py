"""The Lightning integration, written once for `lightning.pytorch` and `pytorch_lightning`."""
