"""Build, quantize and write the ONNX graph of a picture model. These files need the `onnx` extra."""
