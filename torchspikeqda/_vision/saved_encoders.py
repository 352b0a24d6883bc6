"""Convert an `Encoder`, one backbone with its preprocessing, to and from its form in a model's file.

That form has settings, weights, and the test features, which are the encoder's features of a fixed picture.
A rebuilt encoder is accepted only if it gives those features again. They also reveal which of the backbone's
layers were read, so the file need not name them, and survives a library's renaming of its modules.

An encoder's `layers` is the module that runs its backbone, pools some of the layers' outputs and concatenates
them. So the features consist of blocks, one for each pooling of each layer, and the setting "blocks" lists
their widths. A `MapEncoder` gives feature maps instead of pooling. Its settings have "grid", which describes
the maps' positions, in place of "pooling", and it has one block for each layer.

`description_of` and `checkpoint_of` give a backbone's architecture and weights, from which `rebuilt` makes it
again.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._backbones.observing import Run
from .._backbones.searching import search_layers
from .architectures import checkpoint_of, description_of, rebuilt
from .features import Encoder, checked_size, test_picture
from .map_features import Grid, MapEncoder
from .pretrained import Pretrained
from .processors import Normalization

# The test features may differ by this share of their norm, for another device's or version's rounding.
_TOLERANCE = 0.02
_OTHER_FEATURES = "the rebuilt backbone gives other features than it gave in the fit"


class SavedEncoder(NamedTuple):
    settings: dict[str, Any]
    weights: Mapping[str, Tensor]
    test_features: Tensor


def saved_form_of(encoder: Encoder) -> SavedEncoder:
    """Describe an encoder for a file. Raise ValueError if `encoder_from` could not rebuild it from that."""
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
        encoder_from(saved)  # This trial makes the save fail, rather than a later load.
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
    """Rebuild an encoder. Raise ValueError unless some choice of layers gives the saved test features."""
    for encoder in _candidates(saved):
        if are_alike(encoder.test_features(), saved.test_features):
            return encoder
    raise ValueError(_OTHER_FEATURES)


def _candidates(saved: SavedEncoder) -> Iterator[Encoder]:
    """Yield encoders for the saved backbone with up to three choices of layers.

    These are the layers that an old file names, those that a new fit would choose automatically, and those
    that a search finds to match the test features.
    """
    settings = saved.settings
    size = checked_size(settings["size"])
    pretrained = pretrained_in(settings, saved.weights)

    def encoder_with(layers: list[str] | None) -> Encoder:
        if "grid" in settings:
            return MapEncoder(pretrained, size, layers, Grid(**settings["grid"]))
        return Encoder(pretrained, size, layers, settings["pooling"])

    if "layers" in settings:  # Files in the first version of the format name the layers.
        with suppress(ValueError):  # The library may have renamed them.
            yield encoder_with(settings["layers"])

    automatic = encoder_with(layers=None)
    yield automatic

    # The caller asks for more only if the automatic choice gave other features, and so is not the fit's. The
    # layers are then identified by their features.
    blocks = saved.test_features.split(list(settings["blocks"]))
    blocks_per_layer = len(settings["pooling"]) if "pooling" in settings else 1
    with suppress(ValueError):
        yield encoder_with(_identify_layers(blocks, blocks_per_layer, automatic))


@torch.no_grad()
def _identify_layers(blocks: Sequence[Tensor], blocks_per_layer: int, encoder: Encoder) -> list[str]:
    """Name the layers whose pooled outputs come closest to these blocks of the saved test features."""
    example = encoder.inputs(test_picture(encoder.size))
    # The search runs the backbone, and records each call of a submodule as a `Run`, with its pooled output.
    observed = search_layers(encoder.layers.backbone, example, with_means=True).observed
    # An encoder can read a submodule only if it is called once. `run.block` is the layer's address, and not a
    # block of features. Its path is empty for the backbone's own output, which is left out.
    # A module and its last child may give the same output. The outer one ends later and so is listed later.
    # Reversing the list puts it first, where it wins the tie in `min` below.
    runs = [run for run in reversed(observed.runs) if run.block.path() and observed.calls[run.module] == 1]
    names = []
    for start in range(0, len(blocks), blocks_per_layer):
        layer_blocks = blocks[start : start + blocks_per_layer]
        distances = {}
        for run in runs:
            distance = _smallest_distance(run, layer_blocks)
            if distance is not None:
                distances[run.block.name] = distance
        names.append(min(distances, key=lambda name: distances[name]))
    return names


def _smallest_distance(run: Run, blocks: Sequence[Tensor]) -> float | None:
    """Return the smallest distance between a pooling of the layer's output and a block, both at unit length.

    Return None if no block has the layer's width.
    """
    # `run.pooled` has a tensor [2, channels] for each way of pooling. The search runs two pictures, of which
    # the first is the test picture.
    poolings = [F.normalize(pair)[0] for pair in run.pooled.values()]
    # The first pooling is of the layer's output. A later one may be of its input, and have another width.
    width = poolings[0].shape
    distances = [
        float((pooled - F.normalize(block, dim=0)).norm())
        for pooled in poolings
        for block in blocks
        if pooled.shape == block.shape == width
    ]
    return min(distances, default=None)


def pretrained_in(settings: Mapping[str, Any], weights: Mapping[str, Tensor]) -> Pretrained:
    """Rebuild the backbone and its normalization."""
    normalization = Normalization(settings["mean"], settings["std"], bool(settings.get("is_blue_first")))
    return Pretrained(rebuilt(settings, weights), normalization)


def require_same_features(found: Tensor, expected: Tensor) -> None:
    if not are_alike(found, expected):
        raise ValueError(_OTHER_FEATURES)


def are_alike(found: Tensor, expected: Tensor, tolerance: float = _TOLERANCE) -> bool:
    """Whether two vectors of features agree, up to a relative distance."""
    return found.shape == expected.shape and bool((found - expected).norm() <= tolerance * expected.norm())
