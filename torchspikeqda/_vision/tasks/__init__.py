"""The public picture models, one file for each task: classes, tags, masks and anomalies.

Each file has a subclass of `PictureModel` with its ways to fit, the type that its `predict` returns, and a
subclass of `HeadOutputs`. The file of the same name in `_tasks/` holds the task's part that needs no torch.
"""
