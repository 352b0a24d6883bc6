"""A picture model's ONNX file: its metadata, and running it without torch."""
