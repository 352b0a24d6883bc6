"""Finding, checking and pooling a backbone's layers.

When a `MultiLayerFeatures` or a `MultiLayerMaps` is built:

1. `searching` runs the backbone on test batches (`trials`, `observing`, `axes`), and finds the layers that
   are worth reading (`stages`, `embedding`).
2. `selecting` decides which of them to read, and how (`checking`, `grids`).

In each forward pass, `calling` prepares the backbone's arguments, `reading` catches the layers' outputs with
`hooks`, and `pooling` reduces them. `tracing` defines what heat maps need of such a pass.
"""
