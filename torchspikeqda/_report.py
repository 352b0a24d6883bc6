"""What a fit learned, as plain Python values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ._state.format import classifier_names, from_digits

_MOST_LINES = 40
_MOST_STRENGTHS = 5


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
        scaling_power: Each feature was divided by its standard deviation to this power: 0, 0.5 or 1.
        unlabeled_samples: The number of unlabeled samples that the fit used. Their classifier's share is
            `member_weights["self-training"]`.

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

    def __repr__(self) -> str:
        if self.held_out_accuracy is None:
            lines = ["too few samples to hold any out, or a single group"]
        else:
            lines = [f"held-out accuracy {self.held_out_accuracy:.1%}, log-loss {self.held_out_log_loss:.3f}"]
        scaling = f"divided by their standard deviation to the power {self.scaling_power:g}"
        lines[0] += f"; features {scaling}" if self.scaling_power else "; no feature scaling"
        if self.wild_rows:
            lines.append(f"{self.wild_rows} {'outlier' if self.wild_rows == 1 else 'outliers'} left out")
        if self.unlabeled_samples:
            share = self.member_weights["self-training"]
            lines.append(
                f"{self.unlabeled_samples} unlabeled samples used, for {share:.0%} of the classifier"
            )
        shown = self.classes[:_MOST_LINES]
        width = max([5, *(len(entry.name or "") for entry in shown)])
        lines += [
            "",
            f"{'class':>{width}} {'samples':>8} {'rank':>4} {'noise':>9} {'prior':>6}  spike strengths",
        ]
        lines += [_class_line(entry, width) for entry in shown]
        if len(self.classes) > _MOST_LINES:
            lines.append(f"  ... {len(self.classes) - _MOST_LINES} more in .classes")
        lines += ["", f"{'base classifier':<22} weight"]
        lines += [f"{name:<22} {weight:6.3f}" for name, weight in self.member_weights.items()]
        return "\n".join(lines)


def report_from(state: Mapping[str, Tensor], names: Sequence[str] | None) -> Report:
    values: dict[str, Any] = {
        name: value.tolist()
        for name, value in state.items()
        if name.startswith(("class_", "scal", "wild", "unlabeled"))
    }
    classes = []
    for label, digits in enumerate(values["class_rows"]):
        count = from_digits(digits)
        is_spiked = "class_noise" in values
        noise = values["class_noise"][label] * values["scale"] ** 2 if count and is_spiked else None
        strengths = tuple(one for one in values["class_spikes"][label] if one > 0) if is_spiked else ()
        prior = values["class_priors"][label] if any(values["class_priors"]) else None
        classes.append(ClassReport(label, count, noise, strengths, names[label] if names else None, prior))
    weights = dict(zip(classifier_names(state), state["member_shares"].tolist(), strict=False))
    *estimate, is_known = state["held_out"].tolist()
    accuracy, loss = estimate if is_known else (None, None)
    outliers = from_digits(values["wild_rows"])
    unlabeled = from_digits(values["unlabeled_samples"])
    return Report(
        tuple(classes), weights, accuracy, loss, outliers, round(values["scaling_power"], 2), unlabeled
    )


def _class_line(entry: ClassReport, width: int) -> str:
    noise, prior = (
        "-" if value is None else f"{value:{kind}}"
        for value, kind in ((entry.noise_variance, ".3g"), (entry.prior, ".3f"))
    )
    strengths = " ".join(f"{strength:.3g}" for strength in entry.spike_strengths[:_MOST_STRENGTHS])
    more = " ..." if entry.rank > _MOST_STRENGTHS else ""
    name = entry.label if entry.name is None else entry.name
    return (
        f"{name:>{width}} {entry.rows:>8} {entry.rank:>4} {noise:>9} {prior:>6}  {strengths}{more}".rstrip()
    )
