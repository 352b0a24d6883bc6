"""Charts of the figures in `_metrics`, and overlays on pictures. Nothing here imports pyplot or torch."""
