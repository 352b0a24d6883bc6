"""The folder that fit_folder.py writes and label_images.py reads."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import timm
import torch
from decoding import Ranges
from folders import Images
from images import DEVICE, embed, preprocessing
from safetensors.torch import load_model, save_model

from torchspikeqda import MultiLayerFeatures, SpikedQDAHead

_FILES_AT_ONCE = 4096


class Embedder(NamedTuple):
    """From image files to features."""

    features: MultiLayerFeatures
    pooling: list[str]
    pixels: dict[str, Any]  # the arguments of `preprocessing`
    ranges: Ranges | None  # None if there were no deep images to choose them from

    def embed_files(self, paths: list[Path], ranges: Ranges) -> tuple[list[Path], torch.Tensor]:
        """The files that can be read, and their features. Only some of the images are in memory at a time."""
        readable = []
        parts = []
        for start in range(0, max(len(paths), 1), _FILES_AT_ONCE):
            some = paths[start : start + _FILES_AT_ONCE]
            images = Images(some, preprocessing(**self.pixels), self.pixels["size"], ranges)
            readable += images.paths
            parts.append(embed(self.features, images))
        return readable, torch.cat(parts)


def save(folder: Path, embedder: Embedder, head: SpikedQDAHead) -> None:
    backbone = embedder.features.backbone
    settings = {
        "architecture": backbone.pretrained_cfg["architecture"],
        "model_args": _model_args(backbone),
        "layers": embedder.features.layers,
        "pooling": embedder.pooling,
        "pixels": embedder.pixels,
        "ranges": embedder.ranges,
        "test_features": _test_features(embedder).tolist(),
    }
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "config.json").write_text(json.dumps(settings, indent=2))
    save_model(backbone, str(folder / "backbone.safetensors"))
    head.save(folder / "head.safetensors")


def load(folder: Path) -> tuple[Embedder, SpikedQDAHead]:
    """The defaults are for a folder of version 0.3, which lacks these settings."""
    if not (folder / "config.json").is_file():
        raise SystemExit(f"{folder} holds no classifier. Make one with fit_folder.py.")
    defaults = {"model_args": {}, "pooling": ["mean"], "ranges": {}}
    settings = defaults | json.loads((folder / "config.json").read_text())
    backbone = timm.create_model(settings["architecture"], **settings["model_args"] | {"num_classes": 0})
    load_model(backbone, folder / "backbone.safetensors")
    backbone.eval().to(DEVICE)
    example = _test_image(settings["pixels"]["size"])
    features = MultiLayerFeatures(backbone, example, settings["layers"], pooling=settings["pooling"])
    embedder = Embedder(features, settings["pooling"], settings["pixels"], settings["ranges"])
    if "test_features" in settings:
        expected = torch.tensor(settings["test_features"])
        if (_test_features(embedder) - expected).norm() > 0.02 * expected.norm():
            raise SystemExit(
                f"The backbone that timm builds from {folder} gives other features than it gave in the fit. "
                "Use the same version of timm, or run fit_folder.py again."
            )
    return embedder, SpikedQDAHead.load(folder / "head.safetensors", device=DEVICE)


def _model_args(backbone: Any) -> dict[str, Any]:
    """The arguments by which a model's config on the hub departs from its architecture."""
    if backbone.pretrained_cfg.get("source") != "hf-hub":
        return {}
    _, _, arguments = timm.models.load_model_config_from_hf(backbone.pretrained_cfg["hf_hub_id"])
    return arguments


def _test_image(size: int) -> torch.Tensor:
    return torch.arange(3.0 * size * size).sqrt().sin().view(1, 3, size, size).to(DEVICE)


@torch.no_grad()
def _test_features(embedder: Embedder) -> torch.Tensor:
    """Some of the features of a fixed image, by which a rebuilt backbone is checked."""
    return embedder.features(_test_image(embedder.pixels["size"]))[0, ::16].cpu()
