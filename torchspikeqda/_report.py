"""What a fit learned, as plain Python values."""

from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor

from ._state import from_digits

_MOST_LINES = 40
_MOST_STRENGTHS = 5


@dataclass(frozen=True)
class ClassReport:
    """One class's spiked covariance."""

    label: int
    rows: int
    noise_variance: float | None
    """sigma^2, in the squared units of the embeddings after any normalisation. None with no rows."""
    spike_strengths: tuple[float, ...]
    """lambda_j, strongest first: the variance along spike j is sigma^2 (1 + lambda_j)."""

    @property
    def rank(self) -> int:
        return len(self.spike_strengths)


@dataclass(frozen=True, repr=False)
class Report:
    """The result of `SpikedQDAHead.report()`. It prints as a table."""

    classes: tuple[ClassReport, ...]
    member_weights: dict[str, float]
    """Each member's share of the rule; the shares sum to one."""
    held_out_accuracy: float | None
    """From 0 to 1, with classes as common as the priors say. None with too few rows or groups to hold out."""
    held_out_log_loss: float | None
    wild_rows: int = 0
    """The rows that lay so far out that the fit set them aside. They still count in `ClassReport.rows`."""

    def __repr__(self) -> str:
        if self.held_out_accuracy is None:
            lines = ["too few rows to hold any out, or a single group"]
        else:
            lines = [f"held-out accuracy {self.held_out_accuracy:.1%}, log-loss {self.held_out_log_loss:.3f}"]
        if self.wild_rows:
            lines.append(f"{self.wild_rows} wild {'row' if self.wild_rows == 1 else 'rows'} set aside")
        lines += ["", f"{'class':>5} {'rows':>8} {'rank':>4} {'noise':>9}  spike strengths"]
        lines += [_class_line(entry) for entry in self.classes[:_MOST_LINES]]
        if len(self.classes) > _MOST_LINES:
            lines.append(f"  ... {len(self.classes) - _MOST_LINES} more in .classes")
        lines += ["", f"{'member':<22} weight"]
        lines += [f"{name:<22} {weight:6.3f}" for name, weight in self.member_weights.items()]
        return "\n".join(lines)


def report_from(state: Mapping[str, Tensor]) -> Report:
    variance = float(state["scale"]) ** 2
    counts = map(from_digits, state["class_rows"].tolist())
    columns = zip(counts, state["class_noise"].tolist(), state["class_spikes"].tolist(), strict=True)
    classes = tuple(
        ClassReport(label, rows, noise * variance if rows else None, tuple(s for s in strengths if s > 0))
        for label, (rows, noise, strengths) in enumerate(columns)
    )
    names = bytes(map(round, state["member_names"].tolist())).rstrip(b"\0").decode().split("\n")
    weights = dict(zip(names, state["member_shares"].tolist(), strict=False))
    *estimate, is_known = state["held_out"].tolist()
    accuracy, loss = estimate if is_known else (None, None)
    return Report(classes, weights, accuracy, loss, from_digits(state["wild_rows"].tolist()))


def _class_line(entry: ClassReport) -> str:
    noise = "-" if entry.noise_variance is None else f"{entry.noise_variance:.3g}"
    strengths = " ".join(f"{strength:.3g}" for strength in entry.spike_strengths[:_MOST_STRENGTHS])
    more = " ..." if entry.rank > _MOST_STRENGTHS else ""
    return f"{entry.label:>5} {entry.rows:>8} {entry.rank:>4} {noise:>9}  {strengths}{more}".rstrip()
