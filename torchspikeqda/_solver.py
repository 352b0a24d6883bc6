"""Turn collected samples into a head's new state, which is a dict of values for its buffers.

Each head has a `Solver`. It runs the mathematics of `_fit/` in the right place, in three layers:

1. `solve` decides on which rank: this one, or rank 0 with the samples of all ranks.
2. `_solve_on_this_rank` decides on which device: the samples' own, or the CPU if that fails.
3. `_solve_on_device` preprocesses and fits at full precision, and warns of data that will mislead the fit.

The solvers of the multi-label and the anomaly head replace steps of the last layer.

`Samples` has two stores, `labeled` and `unlabeled`. A store keeps its samples in `kept` while they fit a
limit on memory, the *budget*. Past the budget it keeps a subset, and for labeled ones sums over the others.
"""

from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from ._common.indexing import spread_evenly
from ._common.messages import TooFewClassesError, listed, warn
from ._common.precision import exact_arithmetic
from ._common.progress import show_stage
from ._common.ranks import collective_device
from ._data.anomaly_store import normal_samples
from ._data.merging import fit_across_ranks
from ._data.samples import Samples
from ._data.store import Store
from ._fit.anomaly.calibration import cross_validate
from ._fit.anomaly.model import fit_model
from ._fit.constants import UNLABELED_SAMPLES
from ._fit.fit import Fit, Options, fit_classifier, prepare
from ._fit.multilabel import fit_multilabel, prepare_multilabel
from ._fit.quadratic import multilabel_capacity
from ._fit.training_set import Collected, Preprocessed, TrainingSet
from ._inputs.task import ANOMALIES_NEED_NO_LABELS, TAGS_NEED_LABELS
from ._passes.models import to_device
from ._state import anomaly_format
from ._state.format import Sizes, State, sizes_for, state_of

AT_CHANCE = "On its held-out samples, the fit is no better than always naming the largest class"

# For the warning that a few features hold most of the squared length of normalized samples.
_MIN_FEATURES_TO_CHECK = 16
_SAMPLES_TO_CHECK = 1024
_DOMINANT_SHARE = 0.8  # of the few features together
_NAMED_SHARE = 0.02  # The warning names those of them that hold more than this.
# `_warn_of_hidden_repeats` is silent unless at least this share of the samples should be repeats.
_MIN_EXPECTED_REPEATS = 0.1


class Solver:
    """The solver of a single-label head. It owns the head's options."""

    _prepare = staticmethod(prepare)  # the preprocessing step

    def __init__(self, features: int, classes: int, options: Options) -> None:
        self.features = features
        self.classes = classes
        self.options = options

    @property
    def sizes(self) -> Sizes:
        """The sizes of the head's buffers, which follow from its options."""
        capacity = self.options.capacity(self.features, self.classes)
        return sizes_for(self.features, self.classes, capacity)

    def require_self_training(self) -> None:
        """Raise unless the fit can use unlabeled samples, as only the stacked classifier, "blend", can."""
        if self.options.rule != "blend":
            raise ValueError(
                f"rule={self.options.rule!r} cannot use unlabeled samples. Use rule='blend', or leave them "
                "out."
            )

    def solve(self, samples: Samples, device: torch.device, *, distributed: bool, consume: bool) -> State:
        """Fit, and return the head's new state. `device` is the head's.

        With `distributed`, every rank must call this, and gets the same state or the same error. With
        `consume` the samples may be overwritten, which saves a copy of them.
        """
        try:
            if not distributed:
                return self._solve_on_this_rank(samples, consume)
            device = collective_device(samples.labeled.device, device)
            solve_merged = partial(self._solve_on_this_rank, consume=True)
            return fit_across_ranks(samples, solve_merged, device, consume)
        except TooFewClassesError as error:
            # The hint is empty except for segmentation masks, where a thin class can be lost when they are
            # downsampled to the feature maps.
            raise TooFewClassesError(f"{error}{samples.task.absence_hint}") from None

    def _solve_on_this_rank(self, samples: Samples, consume: bool) -> State:
        if samples.unlabeled.size:
            self.require_self_training()
        if samples.normalize:
            _warn_of_dominant_features(samples.labeled.kept.x)
        device = samples.labeled.device
        if device.type != "cpu":
            # A device may lack an operator, as MPS lacked eigh, and cuSOLVER can fail to converge where
            # LAPACK does not. So the samples are kept for a second try on the CPU.
            with suppress(NotImplementedError, torch.linalg.LinAlgError):
                return self._solve_on_device(device, samples, consume=False)
        return self._solve_on_device(torch.device("cpu"), samples, consume)

    def _solve_on_device(self, device: torch.device, samples: Samples, consume: bool) -> State:
        with exact_arithmetic(samples.labeled.device), exact_arithmetic(device):
            show_stage("preprocessing")
            collected = to_device(samples.labeled.collect(consume), device, keep_double=True)
            prepared = self._prepare(collected, self.options, samples.task.names)
            _warn_of_hidden_repeats(collected, prepared.data, samples.expected_repeats)
            del collected  # Free what the fit does not need.
            fit = self._fit(prepared, samples.unlabeled)
            if fit.is_at_chance:
                warn(
                    f"{AT_CHANCE}. Check that the labels belong to the embeddings. Otherwise add samples, or "
                    "use a backbone that tells these classes apart. To favor rare classes, choose uniform "
                    "priors."
                )
            return state_of(fit, samples.normalize)

    def _fit(self, prepared: Preprocessed, unlabeled: Store) -> Fit:
        unlabeled_x = None
        if unlabeled.size:
            unlabeled_x = unlabeled.subset(UNLABELED_SAMPLES).to(prepared.data.x.device)  # at most so many
        return fit_classifier(prepared, unlabeled_x, self.classes, self.options)


class MultilabelSolver(Solver):
    _prepare = staticmethod(prepare_multilabel)

    @property
    def sizes(self) -> Sizes:
        capacity = multilabel_capacity(self.features, self.classes)
        return sizes_for(self.features, self.classes, capacity)._replace(multilabel=True)

    def require_self_training(self) -> None:
        raise ValueError(TAGS_NEED_LABELS)

    def _fit(self, prepared: Preprocessed, unlabeled: Store) -> Fit:
        return fit_multilabel(prepared)


class AnomalySolver(Solver):
    @property
    def sizes(self) -> Sizes:
        return Sizes(self.features, self.classes)

    def require_self_training(self) -> None:
        raise ValueError(ANOMALIES_NEED_NO_LABELS)

    def _solve_on_device(self, device: torch.device, samples: Samples, consume: bool) -> State:
        with exact_arithmetic(samples.labeled.device), exact_arithmetic(device):
            show_stage("preprocessing")
            data = to_device(normal_samples(samples.labeled), device, keep_double=True)
            show_stage("cross-validating")
            held_out = cross_validate(data)
            show_stage("fitting")
            model = fit_model(data.x, data.training_order())
            return anomaly_format.state_of(model, held_out, samples.normalize)


def _warn_of_dominant_features(x: Tensor) -> None:
    """Warn if a few features dominate the length of normalized samples, which no later scaling undoes."""
    count, features = x.shape
    if not count or features < _MIN_FEATURES_TO_CHECK:
        return
    shares = spread_evenly(x, _SAMPLES_TO_CHECK).square().mean(0)  # of the squared length, which is 1
    few = max(features // 100, min(3, features // 8))  # 1% of them, but at least 3, or 2 of fewer than 24
    top_shares, top_features = shares.topk(few)
    if top_shares.sum() > _DOMINANT_SHARE:
        named_features = top_features[top_shares > _NAMED_SHARE].tolist()
        warn(
            f"With normalize=True, the features {listed(named_features)} make up {top_shares.sum():.0%} of "
            "the embeddings' squared length, so dividing by it distorts all the others. "
            "Use normalize=False: the head scales the features itself."
        )


def _warn_of_hidden_repeats(collected: Collected, data: TrainingSet, expected: float) -> None:
    """Warn if the loader repeated samples, but the fit found too few copies to merge.

    `expected` is the share of the samples that must be repeats, given how the loader drew them. Repeats that
    differ, as after augmentation, are taken for independent samples and inflate the report.
    """
    # Groups already tell the fit which samples belong together. Past the budget, the copies among the
    # dropped samples cannot be counted.
    if expected < _MIN_EXPECTED_REPEATS or collected.groups is not None or data.is_past_budget:
        return
    # `data.x` has the samples after merging, and `collected.copies` says how often each sample was seen.
    merged_share = 1 - len(data.x) / collected.copies.sum()
    is_clearly_too_few = merged_share < 0.75 * expected - 0.05  # with a relative and an absolute margin
    if is_clearly_too_few:
        warn(
            f"About {expected:.0%} of the samples are repeats, as their loader is cycled or draws with "
            "replacement, and augmentation or a changing backbone makes them differ. The report, the "
            "probabilities and novelty will be far too confident. Give each sample's index as its groups, "
            "or fit on one plain pass over the data."
        )
