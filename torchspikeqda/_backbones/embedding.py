"""Find where a backbone gives its usual embedding."""

from collections.abc import Mapping

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .axes import is_leaf, is_weighted_leaf
from .observing import Observed, Run
from .stages import DROPOUT

# A model may scale these to unit length outside any layer, so they are compared by direction.
_UNIT_KEYS = ("image_embeds", "text_embeds", "sentence_embedding")
_EMBEDDING_KEYS = (*_UNIT_KEYS, "pooler_output", "last_hidden_state")


def classifier_in(observed: Observed) -> Run | None:
    """The backbone's classifier: its last layer with weights, if that gives logits or a pooler's output.

    A pooler counts as a classifier because it is often untrained.
    """
    runs = observed.runs
    last = next((run for run in reversed(runs) if is_weighted_leaf(run.module)), None)
    if not last or "input" not in last.pooled:
        return None
    parts = last.block.name.split(".")
    # A squeeze-and-excitation gate is also named "fc", but a larger map follows it.
    if isinstance(last.module, nn.Conv2d):
        is_last_map = all(run.positions <= last.positions for run in runs[last.place :])
        is_classifier = is_last_map and ("classifier" in parts or "fc" in parts)
    elif isinstance(observed.output, Mapping):
        is_classifier = "logits" in observed.output or "pooler" in parts
    else:
        final = [run for run in runs if run.block.key is None][-1]
        later = [run.module for run in runs[last.place + 1 :] if is_leaf(run.module)]
        gives_probabilities = all(isinstance(one, nn.Softmax | nn.LogSoftmax | nn.Sigmoid) for one in later)
        is_classifier = _same(last.pooled["mean"], final.pooled["mean"]) or (
            gives_probabilities and not last.size
        )
    return last if is_classifier else None


def usual_embedding(
    observed: Observed, candidates: list[Run], stages: list[Run], classifier: Run | None, with_means: bool
) -> tuple[Run, str] | None:
    """The run and the pooling that give the classifier's input, or else the backbone's output.

    Without `with_means`, the mean of a map is not accepted, because the user may want other poolings of that
    layer.
    """
    source, pooling = _wanted(observed, classifier)
    if not source:
        return None
    wanted = source.pooled[pooling]
    compared = F.normalize if source.block.key in _UNIT_KEYS else torch.clone
    others = [run for run in reversed(candidates) if run not in stages]
    others.sort(key=lambda run: isinstance(run.module, DROPOUT))
    options = [(run, "mean") for run in stages[::-1] + others if with_means or not run.size]
    options += [(run, "first") for run in others if "first" in run.pooled]
    for run, name in options:
        if _same(compared(run.pooled[name]), compared(wanted)):
            return run, name
    return source, pooling


def _wanted(observed: Observed, classifier: Run | None) -> tuple[Run | None, str]:
    """The run and the pooling that define the embedding. An earlier layer may give the same values."""
    output = observed.output
    entries = {run.block.key: run for run in observed.runs if not run.block.path()}
    main = observed.inputs.main
    is_sequence = observed.inputs.mask is not None or main.ndim < 4 or not main.is_floating_point()
    keys: list[str | int] = [key for key in _EMBEDDING_KEYS if key in entries]
    has_pooler = classifier or any(run.block.name == "pooler" for run in observed.runs)
    if is_sequence and has_pooler and "last_hidden_state" in keys:
        return entries["last_hidden_state"], "mean"
    # A model with a unit-length embedding may not use its pooler.
    if classifier and not entries.keys() & _UNIT_KEYS:
        return classifier, "input"
    if isinstance(output, list):
        keys = [len(output) - 1]
    return entries.get(keys[0] if keys else None), "mean"


def _same(first: Tensor, second: Tensor) -> bool:
    if first.shape != second.shape:
        return False
    return bool((first.to(second.device) - second).norm() <= 5e-3 * second.norm())
