"""The picture models behind `torchspikeqda.vision`. Start at `model.py`, their base class.

- The public classes are in `tasks/`.
- `features.py` and `map_features.py` run the backbones, which `pretrained.py` loads.
- A classifier or a tagger is fitted by `building.py` and `fitting.py`, and updated by `updating.py`.
- The models of masks and anomalies are fitted by `mask_fitting.py` and `anomaly_fitting.py`.
- `saving.py` writes the formats of `model_file.py` and `samples_file.py`, and `onnx/` exports.
"""
