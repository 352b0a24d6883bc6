"""Build, quantize and write the ONNX graph of a picture model. These files need the `onnx` extra.

Start at `exporting.py`. It captures the graph (`capturing.py`), may quantize the backbones (`convolutions.py`
and `linear_layers.py`) and fit the head again on them (`refitting.py`), and writes the result (`files.py`).
"""
