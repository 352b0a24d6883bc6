"""`Metrics` as the text that it prints."""

from typing import TYPE_CHECKING

from .arithmetic import defined_mean
from .text import commonest_confusions, note_on, percents, source, table

if TYPE_CHECKING:
    from .labels import Metrics


def summary_of(metrics: "Metrics") -> str:
    kind = metrics.kind
    names = metrics.names
    low, high = metrics.accuracy_interval
    lines = [
        f"accuracy {metrics.accuracy:.1%} (95% interval {low:.1%} to {high:.1%}), {_source(metrics)}",
        f"balanced accuracy {metrics.balanced_accuracy:.1%}, log-loss {metrics.log_loss:.3f}",
    ]
    columns = {
        "class": names,
        kind.unit: [str(size) for size in metrics.sizes],
        "recall": percents(metrics.recall),
        "precision": percents(metrics.precision),
    }
    for title, name in kind.more_figures:
        figure = getattr(metrics, name)
        columns[title] = percents(figure)
        lines[-1] += f", mean {title} {defined_mean(figure):.1%}"
    lines += ["", *table(columns, ranking=metrics.recall, rest="classes whose recall is no lower")]
    lines += note_on(
        names, metrics.is_lone, note="too small to be evaluated, and counted as missed, but still predicted"
    )
    if kind.has_exclusive_classes:
        lines += commonest_confusions(metrics.confusion, names)
    return "\n".join(lines)


def _source(metrics: "Metrics") -> str:
    is_labeled = (metrics.labels.reshape(len(metrics.labels), -1) >= 0).any(axis=1)
    return source(metrics.kind.described(int(is_labeled.sum())), metrics.folds)
