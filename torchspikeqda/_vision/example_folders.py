"""Open the folders that examples/fit_folder.py wrote in releases 0.3 and 0.4, for `PictureModel.load`.

Such a folder holds a classifier as config.json, backbone.safetensors and head.safetensors. Its backbone is
from timm, and its head was fitted on center crops.
"""

import json
from pathlib import Path

import torch
from safetensors.torch import load_file

from .._head import SpikedQDAHead
from .._tasks.classification import Classification
from .features import Encoder, ImageFeatures, checked_size
from .model_file import Saved, naming_damage
from .saved_encoders import pretrained_in, require_same_features

# Release 0.4 added these settings. A folder of release 0.3 gets these values.
_ADDED_IN_0_4 = {"model_args": {}, "pooling": ["mean"], "ranges": {}}
_TEST_FEATURE_STEP = 16  # The folder keeps only every 16th of the test features.


def saved_in_folder(folder: Path) -> Saved:
    """Rebuild the parts of the classifier, as `model_file.py` does for a file."""
    if not (folder / "config.json").is_file():
        raise ValueError(
            f"The folder {str(folder)!r} holds no classifier. Pass a file from `torchspikeqda fit`."
        )
    with naming_damage(folder):  # turns an error into a ValueError that names the folder
        config = _ADDED_IN_0_4 | json.loads((folder / "config.json").read_bytes())
        settings = {
            "library": "timm",
            "architecture": config["architecture"],
            "settings": config["model_args"] | {"num_classes": 0},
            "layers": config["layers"],
            "pooling": config["pooling"],
            **config["pixels"],  # the size, the mean and the standard deviation
        }
        pretrained = pretrained_in(settings, load_file(folder / "backbone.safetensors"))
        encoder = Encoder(pretrained, checked_size(settings["size"]), settings["layers"], settings["pooling"])
        if "test_features" in config:
            _check_backbone(encoder, config["test_features"])
        features = ImageFeatures([encoder], encoder.size, views=1, center_crop=True)
        head = SpikedQDAHead.load(folder / "head.safetensors")
        task = Classification(head.class_names or (), settings={})
        return Saved(task, features, head, config["ranges"] or {}, bands=None, evaluation=None)


def _check_backbone(encoder: Encoder, test_features: list[float]) -> None:
    """Raise ValueError unless the rebuilt backbone gives the saved test features.

    Those are the features of a fixed input, which the example script computed in the same way.
    """
    side, _ = encoder.size
    test_input = torch.arange(3.0 * side * side).sqrt().sin().view(1, 3, side, side)
    found = encoder.layers(test_input)[0, ::_TEST_FEATURE_STEP]
    require_same_features(found, torch.tensor(test_features))
