"""`MultiLayerFeatures`: one vector per sample, from several layers of a backbone in one pass.

The base class `LayerReader` finds the layers, and keeps a `Block` for each layer and pooling, which says how
to read it. This file pools each block, scales it to unit length, and joins the blocks.

`read_blocks` calls the backbone, and hands each block's layer to a `reduce` function as soon as it has run.
That also gets the backbone's `Inputs`, which hold any masks of the padding, and a `source_size`, from which
follows the grid of a vision transformer's patches.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ._backbones.calling import Inputs, inputs_for
from ._backbones.pooling import POOLINGS, Block, as_map, pool
from ._backbones.reading import read_blocks
from ._backbones.selecting import plan_features
from ._backbones.tracing import Box, Trace, Traceable, TracedLayer
from ._common.messages import listed
from ._layers import LayerReader, distinct_names


class MultiLayerFeatures(LayerReader, Traceable):
    """Runs a backbone once, and joins several of its layers, each pooled and scaled to unit length.

    A layer is pooled over its positions, without those that an `attention_mask` hides. The usual embedding,
    which is the vector that a linear probe would read, comes last. It is read as the backbone reads it, for
    example by its class token. The constructor tries the backbone on a few batches of one or two samples, and
    warns if it is random or depends on padding. The backbone is left as it is, any number of threads may call
    this module, and gradients pass through it.

    Args:
        backbone: A torchvision, timm or transformers model, or any other module, with or without its
            classifier.
        example_input: One batch as the backbone takes it: a tensor, or a mapping such as a tokenizer's
            output. One sample is enough.
        layers: Names from `backbone.named_modules()`, or from another instance's `layers`. If None, up to
            five are chosen: the last output at each resolution of a CNN or evenly spaced layers of a
            transformer, and the usual embedding.
        pooling: One or several of "mean", "center", "max", "std", "first" and "last". Each gives a block of
            features for each layer. "center" is the mean over the middle half of each axis.

    Attributes:
        layers: The names of the layers, in the order of their features.
        pooling: The names of the poolings, as a list.
        blocks: The width of each block, for the head's `blocks`.
        out_features: The total width, which is the head's `in_features`.

    Raises:
        TypeError, ValueError: If a layer does not exist, does not run exactly once or cannot be pooled as
            asked, or if no layers can be found.

    Example:
        >>> import torch, torchvision
        >>> images = torch.randn(2, 3, 64, 64)
        >>> features = MultiLayerFeatures(torchvision.models.resnet18().eval(), images)
        >>> features.layers, features.blocks, features(images).shape
        (['layer1', 'layer2', 'layer3', 'layer4'], (64, 128, 256, 512), torch.Size([2, 960]))
    """

    def __init__(
        self,
        backbone: nn.Module,
        example_input: Any,
        layers: Sequence[str] | None = None,
        *,
        pooling: str | Sequence[str] = "mean",
    ) -> None:
        poolings = distinct_names(pooling)
        if not poolings or not set(poolings) <= set(POOLINGS):
            raise ValueError(f"pooling must be one or several of {listed(POOLINGS)}; got {pooling!r:.200}.")
        make_plan = partial(plan_features, poolings=poolings)
        super().__init__(backbone, example_input, layers, make_plan, with_means="mean" in poolings)
        self.pooling = poolings

    def _compute(self, inputs: Inputs) -> Tensor:
        parts = read_blocks(self.backbone, inputs, self._planned_blocks(), reduce=_unit_features)
        return _joined(parts)

    def _recipe(self) -> dict[str, Any]:
        """The arguments that decide what the features are. The base class saves them with a state dict."""
        return {"layers": list(self.layers), "pooling": list(self.pooling)}

    def _trace_layers(self, batch: Any) -> Trace:
        """For heat maps: the features as a differentiable function of copies of the layers' outputs."""
        inputs = inputs_for(self._keywords, batch, {})
        blocks = self._planned_blocks()
        # For each block, `_maps` holds the fields of a second one, which reads the same layer as a map of the
        # image. It holds None where the layer's positions do not lie on the image.
        map_blocks = [None if fields is None else Block(*fields) for fields in self._maps]  # type: ignore[arg-type]
        blocks_to_read = [map_block or block for block, map_block in zip(blocks, map_blocks, strict=True)]
        with torch.no_grad():
            outputs = read_blocks(self.backbone, inputs, blocks_to_read, reduce=_copy_and_source_size)

        parts = []
        traced_layers = []
        for block, map_block, (x, source_size) in zip(blocks, map_blocks, outputs, strict=True):
            x.requires_grad_()
            parts.append(_unit_features(x, block, inputs, source_size))
            if map_block is not None or x.ndim == 4:  # An earlier release's pickle has no map block for CNNs.
                traced_layers.append(_traced_layer(x, map_block or block, inputs, source_size))
        return Trace(features=_joined(parts), layers=traced_layers)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle, with defaults for the attributes that pickles of earlier releases lack."""
        blocks = [Block(*fields) for fields in state["_layers"]]  # They are pickled as plain tuples.
        poolings_of_first_layer = [
            block.pooling for block in blocks if block.name == blocks[0].name and block.pooling in POOLINGS
        ]
        defaults = {
            "blocks": (state["out_features"],),  # Without the layers' widths, there is one block.
            "pooling": poolings_of_first_layer or ["mean"],
            "_input_ndim": 0,  # This turns off the check for a missing batch axis.
            # A block that knows the grid of its tokens can also read them as a map.
            "_maps": [tuple(block) if block.grid_source is not None else None for block in blocks],
        }
        super().__setstate__(defaults | state)


def _unit_features(x: Tensor, block: Block, inputs: Inputs, source_size: Sequence[int]) -> Tensor:
    """Pool a layer's output x [N, ..., channels] to vectors [N, channels] of unit length."""
    return F.normalize(pool(x, block, inputs, source_size)).to(x.dtype)


def _joined(parts: list[Tensor]) -> Tensor:
    """The blocks side by side, on the last one's device. A large backbone may be spread over several."""
    return torch.cat([part.to(parts[-1].device) for part in parts], 1)


def _copy_and_source_size(
    x: Tensor, block: Block, inputs: Inputs, source_size: Sequence[int]
) -> tuple[Tensor, Sequence[int]]:
    """Keep what it takes to pool a layer after the backbone has finished, and may have overwritten x."""
    return x.clone(), source_size


def _traced_layer(x: Tensor, block: Block, inputs: Inputs, source_size: Sequence[int]) -> TracedLayer:
    """A layer's output, with the way to lay it out as a map and the part of the images that it covers.

    That part is a `Box`, in fractions of the image. It is the whole image, unless the backbone cuts that into
    patches of `block.patch` pixels, which may end before its edge or beyond it.
    """
    to_map = partial(as_map, block=block, source_size=source_size)
    if not block.patch:
        return TracedLayer(output=x, as_map=to_map, box=Box())
    _, rows, columns, _ = to_map(x).shape
    patch_height, patch_width = block.patch
    image_height, image_width = inputs.main.shape[-2:]
    box = Box(bottom=rows * patch_height / image_height, right=columns * patch_width / image_width)
    return TracedLayer(output=x, as_map=to_map, box=box)
