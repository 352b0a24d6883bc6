"""Find the layer that gives a backbone's usual embedding, which is the vector that a linear probe would read.

1. `classifier_in` finds the backbone's own classifier, if it has one.
2. `usual_embedding` takes the classifier's input, or else the backbone's output, as the embedding. Often a
   layer that is already among the features gives the same values. So it looks for a layer that does, and
   returns that instead, which keeps the same vector from entering the features twice.

Both work on `Observed`, the record of a pass over two test samples. It has the test `inputs`, whose `main` is
the images or tokens and whose `mask` is any attention mask, the backbone's `output`, and the `runs`.

A `Run` is one call of a submodule, or the backbone's output, or one entry of that output. It has:

- `pooled`: vectors for both samples, by the name of the pooling. That is the "mean" over the positions, the
  "first" token, or the mean of the layer's "input".
- `place`: its index among the runs, which are listed in the order in which they end.
- `size`: the shape of its positions, which is () for a vector. `positions` is their number.
- `block`: the layer's dotted `name`, a `path()` that is empty for the backbone's output and its entries, and
  the `key` of the entry if the run is one.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch.nn.functional as F
from torch import Tensor, nn

from .axes import is_leaf, is_weighted_leaf
from .observing import Observed, Run
from .stages import DROPOUT

# The entries of a transformers output that hold an embedding, the most preferred first. A model may scale the
# first three to unit length outside any layer, so they are compared by direction.
_UNIT_LENGTH_KEYS = ("image_embeds", "text_embeds", "sentence_embedding")
_EMBEDDING_KEYS = (*_UNIT_LENGTH_KEYS, "pooler_output", "last_hidden_state")
_RELATIVE_TOLERANCE = 5e-3  # within which two layers count as giving the same values


class PooledLayer(NamedTuple):
    """A layer, and one way to pool it."""

    run: Run
    pooling: str  # a key of `run.pooled`

    @property
    def vectors(self) -> Tensor:
        """The result for the two test samples, [2, channels]."""
        return self.run.pooled[self.pooling]


def classifier_in(observed: Observed) -> Run | None:
    """The backbone's classifier: its last layer with weights, if that gives logits or a pooler's output.

    The pooler of a model such as BERT counts as a classifier, because it is often untrained.
    """
    weighted = [run for run in observed.runs if is_weighted_leaf(run.module)]
    if not weighted:
        return None
    last = weighted[-1]
    if "input" not in last.pooled:  # Only a linear layer or a convolution has its input recorded.
        return None

    if isinstance(last.module, nn.Conv2d):
        is_classifier = _is_convolutional_classifier(last, observed.runs)
    elif isinstance(observed.output, Mapping):
        is_classifier = "logits" in observed.output or "pooler" in last.block.name.split(".")
    else:
        is_classifier = _gives_the_output(last, observed.runs)
    return last if is_classifier else None


def _is_convolutional_classifier(layer: Run, runs: list[Run]) -> bool:
    """Whether a convolution is named like a classifier, and no larger map follows it.

    The second condition rules out a squeeze-and-excitation gate. That may also be named "fc", but it works on
    a pooled map, and the full map follows it.
    """
    path = layer.block.name.split(".")
    is_named_so = "classifier" in path or "fc" in path
    return is_named_so and all(run.positions <= layer.positions for run in runs[layer.place :])


def _gives_the_output(layer: Run, runs: list[Run]) -> bool:
    """Whether the backbone returns the layer's output, either as it is or as probabilities."""
    final = [run for run in runs if run.block.key is None][-1]  # normally the backbone's whole output
    if _are_close(layer.pooled["mean"], final.pooled["mean"]):
        return True
    # The values differ. That is still a match if no module but a softmax or a sigmoid comes after the layer,
    # or none at all, as when `forward` applies one as a function.
    is_vector = not layer.size
    later_layers = [run.module for run in runs[layer.place + 1 :] if is_leaf(run.module)]
    return is_vector and all(isinstance(one, nn.Softmax | nn.LogSoftmax | nn.Sigmoid) for one in later_layers)


def usual_embedding(
    observed: Observed, candidates: list[Run], stages: list[Run], classifier: Run | None, with_means: bool
) -> PooledLayer | None:
    """Where to read the usual embedding, or None if the backbone has none.

    Args:
        observed: The record of the test passes.
        candidates: The layers that may be read.
        stages: The candidates that are already chosen for the features.
        classifier: From `classifier_in`.
        with_means: Whether the mean of a map may stand for the embedding. It may not if the user wants only
            other poolings of that layer.
    """
    embedding = _embedding_by_definition(observed, classifier)
    if embedding is None:
        return None
    by_direction = embedding.run.block.key in _UNIT_LENGTH_KEYS
    for layer in _layers_by_preference(candidates, stages, with_means):
        if _are_close(layer.vectors, embedding.vectors, by_direction=by_direction):
            return layer
    return embedding


def _embedding_by_definition(observed: Observed, classifier: Run | None) -> PooledLayer | None:
    """The classifier's input or a part of the backbone's output, by the first of three rules that applies."""
    # The runs of the backbone's output, by their key or index in it. The key None is the output as a whole.
    outputs = {run.block.key: run for run in observed.runs if not run.block.path()}

    # 1. For a model of text or sound that ends in a pooler or a classifier, it is the mean of the last hidden
    # states. Any input other than float images without a mask counts as such a sequence.
    main = observed.inputs.main
    is_sequence = observed.inputs.mask is not None or main.ndim < 4 or not main.is_floating_point()
    has_pooler = any(run.block.name == "pooler" for run in observed.runs)
    if is_sequence and (classifier or has_pooler) and "last_hidden_state" in outputs:
        return PooledLayer(outputs["last_hidden_state"], "mean")

    # 2. It is the classifier's input. This rule is skipped for a model with an output such as "text_embeds",
    # because its "classifier" may be a pooler that it does not use at all.
    has_unit_length_embedding = any(key in outputs for key in _UNIT_LENGTH_KEYS)
    if classifier and not has_unit_length_embedding:
        return PooledLayer(classifier, "input")

    # 3. It is the output: a list's last entry, a mapping's most preferred one, or else the whole.
    key: int | str | None
    if isinstance(observed.output, list):
        key = len(observed.output) - 1
    else:
        key = next((name for name in _EMBEDDING_KEYS if name in outputs), None)
    return PooledLayer(outputs[key], "mean") if key in outputs else None


def _layers_by_preference(candidates: list[Run], stages: list[Run], with_means: bool) -> list[PooledLayer]:
    """The pooled layers that could give the embedding, in the order in which to try them.

    1. The means of the stages, because those are in the features already.
    2. The means of the other candidates.
    3. The first tokens of those others. A stage is always read by its mean, so it is not offered here.

    Within each, later layers come first. In 2 and 3, dropout layers come last, as they only repeat their
    input. Without `with_means`, 1 and 2 hold only the layers that give a vector, and so need no pooling.
    """
    others = [run for run in reversed(candidates) if run not in stages]
    others.sort(key=lambda run: isinstance(run.module, DROPOUT))
    means = [PooledLayer(run, "mean") for run in stages[::-1] + others if with_means or not run.size]
    first_tokens = [PooledLayer(run, "first") for run in others if "first" in run.pooled]
    return means + first_tokens


def _are_close(found: Tensor, expected: Tensor, by_direction: bool = False) -> bool:
    """Whether two layers give the same vectors [2, channels], or `by_direction` the same up to length."""
    if found.shape != expected.shape:
        return False
    if by_direction:
        found = F.normalize(found)
        expected = F.normalize(expected)
    distance = (found.to(expected.device) - expected).norm()
    return bool(distance <= _RELATIVE_TOLERANCE * expected.norm())
