"""Features from several layers of a backbone, in one pass."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ._backbones.calling import Inputs, inputs_for
from ._backbones.hooks import read_blocks
from ._backbones.planning import plan_features
from ._backbones.pooling import POOLINGS, Block, as_map, pool
from ._backbones.tracing import Box, Trace, Traceable, TracedLayer
from ._common.messages import listed
from ._layers import LayerReader, distinct_names


class MultiLayerFeatures(LayerReader, Traceable):
    """Runs a backbone once, and joins several of its layers, each pooled and scaled to unit length.

    A layer is pooled over its positions, without those that an `attention_mask` hides. The usual embedding
    comes last, and is read as the backbone reads it, for example by its class token. The constructor tries
    the backbone on a few batches of one or two samples, and warns if it is random or depends on padding.
    The backbone is left as it is, any number of threads may call this module, and gradients pass through it.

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
        plan = partial(plan_features, poolings=poolings)
        super().__init__(backbone, example_input, layers, plan, with_means="mean" in poolings)
        self.pooling = poolings

    def _compute(self, inputs: Inputs) -> Tensor:
        return _joined(read_blocks(self.backbone, inputs, self._planned_blocks(), _unit_features))

    def _recipe(self) -> dict[str, Any]:
        return {"layers": list(self.layers), "pooling": list(self.pooling)}

    def _trace_layers(self, batch: Any) -> Trace:
        """The features, as a differentiable function of copies of the layers' outputs."""
        inputs = inputs_for(self._keywords, batch, {})
        blocks = self._planned_blocks()
        maps = [None if fields is None else Block(*fields) for fields in self._maps]  # type: ignore[arg-type]
        watched = [on_map or block for block, on_map in zip(blocks, maps, strict=True)]
        with torch.no_grad():
            outputs = read_blocks(self.backbone, inputs, watched, lambda x, _, __, size: (x.clone(), size))
        parts = []
        layers = []
        for block, on_map, (x, source_size) in zip(blocks, maps, outputs, strict=True):
            parts.append(_unit_features(x.requires_grad_(), block, inputs, source_size))
            if on_map or x.ndim == 4:
                to_map = partial(as_map, block=on_map or block, source_size=source_size)
                layers.append(TracedLayer(x, to_map, _box_of(to_map(x), on_map or block, inputs)))
        return Trace(_joined(parts), layers)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Fill in what earlier releases did not keep. Without the layers' widths, there is one block."""
        blocks = [Block(*fields) for fields in state["_layers"]]
        of_first_layer = [block.pooling for block in blocks if block.name == blocks[0].name]
        pooling = [name for name in of_first_layer if name in POOLINGS] or ["mean"]
        defaults = {
            "blocks": (state["out_features"],),
            "pooling": pooling,
            "_input_ndim": 0,
            "_maps": [tuple(block) if block.grid_source is not None else None for block in blocks],
        }
        super().__setstate__(defaults | state)


def _box_of(layer: Tensor, block: Block, inputs: Inputs) -> Box:
    """The part of the images that a map [N, h, w, channels] covers."""
    if not block.patch:
        return Box()
    height, width = inputs.main.shape[-2:]
    return Box(bottom=layer.shape[1] * block.patch[0] / height, right=layer.shape[2] * block.patch[1] / width)


def _joined(parts: list[Tensor]) -> Tensor:
    return torch.cat([part.to(parts[-1].device) for part in parts], 1)


def _unit_features(x: Tensor, block: Block, inputs: Inputs, source_size: Sequence[int]) -> Tensor:
    return F.normalize(pool(x, block, inputs, source_size)).to(x.dtype)
