"""An encoder as a model file holds it: settings, weights, and its features of a fixed picture.

Those features check the rebuilt encoder. They also say which layers it reads, so that the file does not
depend on the names that a library gives to its modules.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._backbones.planning import search_layers
from .architectures import checkpoint_of, description_of, rebuilt
from .features import Encoder, checked_size, test_picture
from .map_features import Grid, MapEncoder
from .pretrained import Pretrained
from .processors import Normalization

_TOLERANCE = 0.02  # of the test features, for another device's or another version's rounding
_OTHER_FEATURES = "the rebuilt backbone gives other features than it gave in the fit"


class SavedEncoder(NamedTuple):
    settings: dict[str, Any]
    weights: Mapping[str, Tensor]
    test_features: Tensor


def saved_form_of(encoder: Encoder) -> SavedEncoder:
    """Raises ValueError if `encoder_from` could not rebuild it."""
    backbone = encoder.layers.backbone
    weights = checkpoint_of(backbone)
    try:
        settings = description_of(backbone) | {
            "size": encoder.size,
            "mean": encoder.mean.flatten().tolist(),
            "std": encoder.std.flatten().tolist(),
            "is_blue_first": encoder.is_blue_first,
            "blocks": encoder.layers.blocks,
        }
        if isinstance(encoder, MapEncoder):
            settings["grid"] = encoder.grid._asdict()
        else:
            settings["pooling"] = encoder.layers.pooling
        saved = SavedEncoder(settings, weights, encoder.test_features())
        encoder_from(saved)
    except MemoryError:
        raise
    except Exception as error:  # whatever would stop the file from loading
        raise ValueError(
            f"Cannot save this {type(backbone).__name__}, because it could not be rebuilt from the file: "
            f"{error}. Use a model as timm.create_model or transformers builds it, from plain arguments and "
            "with no layer replaced. Or export it with export_onnx."
        ) from error
    return saved


def encoder_from(saved: SavedEncoder) -> Encoder:
    """Raises ValueError unless some choice of layers gives the saved test features."""
    for encoder in _candidates(saved):
        if are_alike(encoder.test_features(), saved.test_features):
            return encoder
    raise ValueError(_OTHER_FEATURES)


def pretrained_in(settings: Mapping[str, Any], weights: Mapping[str, Tensor]) -> Pretrained:
    normalization = Normalization(settings["mean"], settings["std"], bool(settings.get("is_blue_first")))
    return Pretrained(rebuilt(settings, weights), normalization)


def require_same_features(found: Tensor, expected: Tensor) -> None:
    if not are_alike(found, expected):
        raise ValueError(_OTHER_FEATURES)


def are_alike(found: Tensor, expected: Tensor, tolerance: float = _TOLERANCE) -> bool:
    return found.shape == expected.shape and bool((found - expected).norm() <= tolerance * expected.norm())


def _candidates(saved: SavedEncoder) -> Iterator[Encoder]:
    """The encoders with the layers that format 1 names, with the usual ones, and with those found."""
    settings = saved.settings
    size = checked_size(settings["size"])
    pretrained = pretrained_in(settings, saved.weights)

    def encoder_with(layers: list[str] | None) -> Encoder:
        if "grid" in settings:
            return MapEncoder(pretrained, size, layers, Grid(**settings["grid"]))
        return Encoder(pretrained, size, layers, settings["pooling"])

    if "layers" in settings:
        with suppress(ValueError):  # The library may have renamed them.
            yield encoder_with(settings["layers"])
    usual = encoder_with(None)
    yield usual
    blocks = saved.test_features.split(list(settings["blocks"]))
    blocks_per_layer = len(settings["pooling"]) if "pooling" in settings else 1
    with suppress(ValueError):
        yield encoder_with(_layers_that_give(blocks, blocks_per_layer, usual))


@torch.no_grad()
def _layers_that_give(blocks: Sequence[Tensor], each: int, encoder: Encoder) -> list[str]:
    """The names of the layers whose pooled outputs come closest to these blocks of the test features.

    A layer gives `each` of the blocks.
    """
    example = encoder.inputs(test_picture(encoder.size))
    observed = search_layers(encoder.layers.backbone, example, with_means=True).observed
    # Of layers with the same output, the outermost comes first.
    runs = [run for run in reversed(observed.runs) if run.block.path() and observed.calls[run.module] == 1]
    names = []
    for start in range(0, len(blocks), each):
        distances = {}
        for run in runs:
            pooled = [F.normalize(values)[0] for values in run.pooled.values()]
            own = [block for block in blocks[start : start + each] if block.shape == pooled[0].shape]
            if own:
                distances[run.block.name] = min(
                    float((values - F.normalize(block, dim=0)).norm())
                    for values in pooled
                    for block in own
                    if values.shape == block.shape
                )
        names.append(min(distances, key=distances.__getitem__))
    return names
