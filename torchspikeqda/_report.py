"""What a classifier head's fit learned, as plain Python values.

`head.report()` calls `report_from`, which reads the head's buffers into a `Report`.

A head models each class as having the variance sigma^2 in every direction but a few stronger ones, which are
its *spikes*. By default it builds several *base classifiers*, and stacks them with cross-validated weights.
The *held-out* figures come from that cross-validation.
"""

from collections.abc import Mapping, Sequence
from dataclasses import InitVar, dataclass

from torch import Tensor

from ._common.intervals import wilson_interval
from ._common.messages import listed, printable
from ._fit.constants import HELD_OUT_SAMPLES
from ._state.format import classifier_names, from_digits, unevaluated_classes

_MAX_CLASS_LINES = 40
_IMBALANCE = 3  # the ratio of the largest class to the smallest from which the report points it out


@dataclass(frozen=True)
class ClassReport:
    """One class's part of a `Report`.

    Attributes:
        label: The class's index.
        rows: The number of its samples. For a multi-label head, of its positives.
        noise_variance: sigma^2, in the squared units of the embeddings after any normalization and feature
            scaling. None for a class with no samples, and for a multi-label head.
        spike_strengths: lambda_j, strongest first. The variance along spike j is sigma^2 (1 + lambda_j).
        name: The class's name, if the head has names.
        prior: Its prior probability, which follows the sample weights. None for a fit saved before format 3.

    Example:
        >>> ClassReport(label=0, rows=50, noise_variance=1.0, spike_strengths=(9.0, 4.0)).rank
        2
    """

    label: int
    rows: int
    noise_variance: float | None
    spike_strengths: tuple[float, ...]
    name: str | None = None
    prior: float | None = None

    @property
    def rank(self) -> int:
        """The number of spikes."""
        return len(self.spike_strengths)


@dataclass(frozen=True, repr=False)
class Report:
    """The result of a head's `report()`. It prints as a table.

    Attributes:
        classes: One entry per class or label.
        member_weights: Each base classifier's share of the stacked classifier. They sum to one.
        held_out_accuracy: The cross-validated accuracy from 0 to 1, under the sample weights and the priors.
            For a multi-label head, the mean over the labels. None with too few samples or groups to hold out.
        held_out_log_loss: The cross-validated log-loss, likewise.
        wild_rows: The number of outliers that the fit left out. They still count in `ClassReport.rows`.
        scaling_power: How far the features were standardized, to the nearest of 0, 0.5 and 1.
        unlabeled_samples: The number of unlabeled samples that the fit used. Their classifier's share is
            `member_weights["self-training"]`.
        held_out_samples: The effective number of samples or groups behind the held-out figures, which gives
            the printed interval. None for a fit by a release before 0.5.
        unevaluated_classes: The indices of the classes that were too small to hold any sample out. They
            have no part in the held-out figures, but are still predicted. Empty for a fit by a release
            before 0.6.

    Example:
        >>> import torch
        >>> from torchspikeqda import SpikedQDAHead
        >>> y = torch.arange(100) % 2
        >>> report = SpikedQDAHead(8, 2).fit(torch.randn(100, 8) + 10 * y[:, None], y).report()
        >>> round(report.held_out_accuracy, 2), [entry.rows for entry in report.classes]
        (1.0, [50, 50])
    """

    classes: tuple[ClassReport, ...]
    member_weights: dict[str, float]
    held_out_accuracy: float | None
    held_out_log_loss: float | None
    wild_rows: int = 0
    scaling_power: float = 0.0
    unlabeled_samples: int = 0

    # These two are InitVars that `__post_init__` stores as plain attributes. As fields, they would change the
    # results of code that unpacks or compares reports, written for an earlier release. The methods read them
    # from `vars(self)`, since an older pickle lacks them.
    held_out_samples: InitVar[float | None] = None
    unevaluated_classes: InitVar[tuple[int, ...]] = ()

    def __post_init__(self, held_out_samples: float | None, unevaluated_classes: tuple[int, ...]) -> None:
        object.__setattr__(self, "held_out_samples", held_out_samples)
        object.__setattr__(self, "unevaluated_classes", unevaluated_classes)

    def __repr__(self) -> str:
        lines = [
            self._estimate_line(),
            self._sizes_line(),
            *self._note_lines(),
            "For each class's recall and for suspect labels, use cross_validate(head, x, y).",
            "",
            *self._table_lines(),
        ]
        if self.scaling_power:
            lines += [
                "",
                f"features divided by about their standard deviation to the power {self.scaling_power:g}",
            ]
        return "\n".join(lines)

    def _estimate_line(self) -> str:
        if self.held_out_accuracy is None:
            return "No estimate of the accuracy: too few samples to hold any out, or a single group"
        scored = vars(self).get("held_out_samples")
        if not scored:  # An earlier release did not save the number, so assume all samples, up to a limit.
            samples = sum(entry.rows for entry in self.classes)
            scored = min(max(samples, 1), HELD_OUT_SAMPLES)
        low, high = wilson_interval(self.held_out_accuracy, scored)
        return (
            f"held-out accuracy {self.held_out_accuracy:.1%} (95% interval {low:.0%} to {high:.0%}), "
            f"log-loss {self.held_out_log_loss:.3f}"
        )

    def _sizes_line(self) -> str:
        sizes = [entry.rows for entry in self.classes if entry.rows]
        smallest = min(sizes, default=0)
        largest = max(sizes, default=0)
        extent = f"{smallest}" if smallest == largest else f"{smallest} to {largest}"
        line = f"{extent} samples per class"
        if largest > _IMBALANCE * smallest:
            line += ". The accuracy says little about the small classes, which may be missed altogether."
        return line

    def _note_lines(self) -> list[str]:
        """A line each on unevaluated classes, outliers and unlabeled samples, if there were any."""
        lines = []
        if unevaluated := [self.classes[label] for label in vars(self).get("unevaluated_classes", ())]:
            names = listed(entry.name or entry.label for entry in unevaluated)
            lines.append(f"too few samples or groups to be evaluated, but still predicted: {names}")
        if self.wild_rows:
            lines.append(f"{self.wild_rows} {'outlier' if self.wild_rows == 1 else 'outliers'} left out")
        if self.unlabeled_samples:
            share = self.member_weights["self-training"]
            lines.append(
                f"{self.unlabeled_samples} unlabeled samples used, for {share:.0%} of the classifier"
            )
        return lines

    def _table_lines(self) -> list[str]:
        shown = self.classes[:_MAX_CLASS_LINES]
        name_widths = [len(printable(entry.name or "")) for entry in shown]
        width = max([len("class"), *name_widths])
        lines = ["class".rjust(width) + "  samples  prior  spikes"]
        for entry in shown:
            name = printable(entry.name or str(entry.label))
            prior = "-" if entry.prior is None else f"{entry.prior:.3f}"
            lines.append(f"{name:>{width}} {entry.rows:>8} {prior:>6} {entry.rank:>7}")
        if hidden := self.classes[_MAX_CLASS_LINES:]:
            lines.append(f"  ... {len(hidden)} more in .classes")
        return lines


def report_from(state: Mapping[str, Tensor], names: Sequence[str] | None) -> Report:
    """Read the report from a fitted head's buffers. They store counts as digits, and pad lists with zeros."""
    classes = _class_reports(state, names)
    accuracy, loss, held_out_samples = state["held_out"].tolist()
    # The number of samples is 0 without an estimate, and 1, up to rounding, where a release did not keep it.
    has_estimate = held_out_samples > 0
    knows_samples = held_out_samples > 1.01
    return Report(
        classes=classes,
        member_weights=dict(zip(classifier_names(state), state["member_shares"].tolist(), strict=False)),
        held_out_accuracy=accuracy if has_estimate else None,
        held_out_log_loss=loss if has_estimate else None,
        wild_rows=from_digits(state["wild_rows"].tolist()),
        scaling_power=round(state["scaling_power"].item(), 2),
        unlabeled_samples=from_digits(state["unlabeled_samples"].tolist()),
        held_out_samples=held_out_samples if knows_samples else None,
        unevaluated_classes=tuple(unevaluated_classes(state)),
    )


def _class_reports(state: Mapping[str, Tensor], names: Sequence[str] | None) -> tuple[ClassReport, ...]:
    priors = state["class_priors"].tolist()
    has_priors = any(priors)  # They are all zero for a fit from before format 3.
    # A multi-label head has neither noise levels nor spikes.
    noises = state["class_noise"].tolist() if "class_noise" in state else None
    spikes = state["class_spikes"].tolist() if "class_spikes" in state else None
    # The noise levels are stored for embeddings that were divided by `scale`.
    noise_unit = state["scale"].item() ** 2

    reports = []
    for label, digits in enumerate(state["class_rows"].tolist()):
        count = from_digits(digits)
        strengths = spikes[label] if spikes else []
        report = ClassReport(
            label=label,
            rows=count,
            noise_variance=noises[label] * noise_unit if noises and count else None,
            spike_strengths=tuple(strength for strength in strengths if strength != 0),
            name=names[label] if names else None,
            prior=priors[label] if has_priors else None,
        )
        reports.append(report)
    return tuple(reports)
