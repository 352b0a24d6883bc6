"""Search a backbone for the layers that are worth reading. This is the first half of planning its features.

`search_layers` runs when a `MultiLayerFeatures` or a `MultiLayerMaps` is built. Its steps are:

1. Run the backbone on a few tiny batches that are made from the user's example. Each call of a submodule is
   recorded as a `Run`.
2. Leave out the backbone's own classifier, the layers that run several times or ignore the sample, and the
   inner parts of residual units and transformer layers.
3. Find the *stages*: up to four layers, spread over the backbone's depth.
4. Find the *usual embedding*: the vector that a linear probe would read.

`selecting.py` then decides how each of these layers is read.

Runs are listed in the order in which they end, and a run's `place` is its index in that list. Its `block` is
the instruction for reading its layer: the name, the axes and the pooling. `keywords_of` finds the names that
the backbone takes. `inputs_for` turns a batch into its arguments, whose `main` is the images or the tokens.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .calling import call_backbone, inputs_for, keywords_of, no_batch_axis_message
from .embedding import classifier_in, usual_embedding
from .observing import Observed, Run, observe
from .stages import outside_repeated_layers, stages_among
from .trials import trial_inputs_from


class Search(NamedTuple):
    """What the test passes have shown of a backbone."""

    backbone: nn.Module  # or its encoder, for an encoder-decoder model whose decoder was given no input
    keywords: tuple[str, ...]  # the names under which it takes a batch's entries
    observed: Observed  # the record of all its layers
    candidates: list[Run]  # the layers that are left after step 2
    stages: list[Run]
    embedding: Run | None  # the layer that gives the usual embedding, with the pooling that does so


def search_layers(backbone: nn.Module, example: Any, with_means: bool) -> Search:
    """Run the backbone on test inputs, and find its stages and its usual embedding.

    `with_means` is False if the user wants only other poolings than the mean. The mean of a map then cannot
    stand for the usual embedding, even if it has the same values.

    If the backbone fails on the example, two usual causes are looked for. An encoder-decoder model without an
    input for its decoder is replaced by its encoder. An example without a batch axis gets a clear error.
    """
    keywords = keywords_of(backbone, example)
    try:
        observed = _observe_trials(backbone, example, keywords)
    except Exception as error:
        may_be_missing_argument = isinstance(error, AttributeError | TypeError | ValueError)
        if may_be_missing_argument and _lacks_decoder_input(backbone, example, keywords):
            return search_layers(backbone.get_encoder(), example, with_means)  # type: ignore[operator]
        if _lacks_batch_axis(backbone, example, keywords):
            sample = inputs_for(keywords, example, {}).main
            raise ValueError(no_batch_axis_message("example_input", sample)) from error
        raise

    classifier = classifier_in(observed)
    useful = _useful_layers(observed, classifier)
    candidates = outside_repeated_layers(useful, observed.runs)  # This drops the inner parts of step 2.
    stages = _stages_of(backbone, observed, candidates)

    # The embedding may come from any useful layer, even an inner one. The result names the layer and the
    # pooling that give it, and that pooling is written into the layer's block.
    embedding = None
    found = usual_embedding(observed, useful, stages, classifier, with_means)
    if found is not None:
        embedding = found.run
        embedding.block = embedding.block._replace(pooling=found.pooling)
    return Search(
        backbone=backbone,
        keywords=keywords,
        observed=observed,
        candidates=candidates,
        stages=stages,
        embedding=embedding,
    )


def _observe_trials(backbone: nn.Module, example: Any, keywords: tuple[str, ...]) -> Observed:
    """Record the backbone's layers on the test batches.

    The batches are a pair of samples, a single sample, and a smaller version of that sample. Some backbones
    refuse a batch of one, as BatchNorm without running statistics does. They get a second try with three
    copies of the sample. Two copies would have the pair's shape, and so not reveal the batch axis.
    """

    def observe_with(copies: int) -> Observed:
        trials = trial_inputs_from(example, backbone, copies)
        return observe(
            backbone,
            pair=inputs_for(keywords, trials.pair, {}),
            single=inputs_for(keywords, trials.single, {}),
            smaller=inputs_for(keywords, trials.smaller, {}),
        )

    try:
        return observe_with(copies=1)
    except Exception as first_error:
        if _lacks_decoder_input(backbone, example, keywords):
            raise  # More copies would not help. The caller turns to the encoder.
        with suppress(Exception):
            return observe_with(copies=3)
        raise first_error


def _lacks_decoder_input(backbone: Any, example: Any, keywords: tuple[str, ...]) -> bool:
    """Whether this is an encoder-decoder model of transformers that was given no input for its decoder."""
    inputs = inputs_for(keywords, example, {})
    has_separate_encoder = hasattr(backbone, "get_encoder") and backbone.get_encoder() is not backbone
    # Without an example, `keywords_of` lists the names that the signature declares.
    takes_decoder_input = "decoder_input_ids" in keywords_of(backbone, example=None)
    has_decoder_input = any(name.startswith("decoder") for name in inputs.named)
    return has_separate_encoder and takes_decoder_input and not has_decoder_input


def _lacks_batch_axis(backbone: nn.Module, example: Any, keywords: tuple[str, ...]) -> bool:
    """Whether the example looks like one sequence [T] or image [C, H, W], and works with an axis added."""
    sample = inputs_for(keywords, example, {}).main
    if not isinstance(sample, Tensor) or sample.ndim not in (1, 3):
        return False
    batch: Any = sample[None]
    if isinstance(example, Mapping):
        batch = {name: value[None] if isinstance(value, Tensor) else value for name, value in example.items()}
    with suppress(Exception):
        call_backbone(backbone, inputs_for(keywords, batch, {}))
        return True
    return False


def _useful_layers(observed: Observed, classifier: Run | None) -> list[Run]:
    """The submodules before any classifier that run once, and whose output depends on the sample."""
    runs = observed.runs if classifier is None else observed.runs[: classifier.place]
    # The path is empty for the backbone's own output. `change` is the difference between two test samples.
    submodules = [run for run in runs if run.block.path() and observed.calls[run.module] == 1]
    varies = [bool(run.change.any()) for run in submodules]
    # With random weights, the difference between the two test samples can vanish part of the way through the
    # backbone. So a constant layer is kept if no later layer varies either.
    return [run for index, run in enumerate(submodules) if varies[index] or not any(varies[index:])]


def _stages_of(backbone: nn.Module, observed: Observed, candidates: list[Run]) -> list[Run]:
    """The stages among the candidates, except for a model from torchvision's `create_feature_extractor`.

    That returns a dict of the layers that its user chose, so those are its stages.
    """
    is_feature_extractor = isinstance(backbone, torch.fx.GraphModule) and isinstance(observed.output, Mapping)
    if is_feature_extractor:
        return [run for run in observed.runs if run.block.is_output_entry()]
    return stages_among(candidates, observed.runs)
