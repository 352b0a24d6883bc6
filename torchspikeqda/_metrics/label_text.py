"""The text that an `Evaluation` prints: the overall figures, a table by class or tag, and notes.

`LabelFigures` holds the metrics. Its `kind` says whether each sample has one class, a class for each pixel,
or any number of tags. A negative label is left out, and `defined_mean` skips the metrics that are NaN.

A class with a single sample or group (`is_lone`) is held out whole by cross-validation, which therefore
cannot evaluate it. `note_on` writes a note that names such classes. A `table` with too many classes shows
those that are lowest in its `ranking`.
"""

from .arithmetic import defined_mean
from .label_figures import LabelFigures
from .text import commonest_confusions, counted, note_on, percent, percents, source, table


def summary_of(metrics: LabelFigures) -> str:
    lines = _lines_on_classes(metrics) if metrics.kind.has_exclusive_classes else _lines_on_tags(metrics)
    return "\n".join(lines)


def _lines_on_classes(metrics: LabelFigures) -> list[str]:
    """The summary where each sample, or each pixel, has one class."""
    names = metrics.names
    low, high = metrics.accuracy_interval
    lines = [
        f"accuracy {metrics.accuracy:.1%} (95% interval {low:.1%} to {high:.1%}), {_source(metrics)}",
        f"balanced accuracy {metrics.balanced_accuracy:.1%}, log-loss {metrics.log_loss:.3f}",
    ]
    columns = {
        "class": names,
        metrics.kind.unit: [str(size) for size in metrics.sizes],
        "recall": percents(metrics.recall),
        "precision": percents(metrics.precision),
    }
    if metrics.kind.shows_iou:
        columns["IoU"] = percents(metrics.iou)
        lines[-1] += f", mean IoU {defined_mean(metrics.iou):.1%}"
    lines += ["", *table(columns, ranking=metrics.recall, rest="classes whose recall is no lower")]
    lines += note_on(
        names, metrics.is_lone, note="too small to be evaluated, and counted as missed, but still predicted"
    )
    return lines + commonest_confusions(metrics.confusion, names)


def _lines_on_tags(metrics: LabelFigures) -> list[str]:
    """The summary where each sample has any number of tags."""
    names = metrics.names
    sizes = metrics.sizes
    columns = {
        "tag": names,
        "samples": [str(size) for size in sizes],
        "threshold": [f"{threshold:.3f}" for threshold in metrics.typical_thresholds],
        "precision": percents(metrics.precision),
        "recall": percents(metrics.recall),
        "F1": percents(metrics.f1),
        "average precision": percents(metrics.average_precision),
    }
    return [
        f"mean average precision {percent(defined_mean(metrics.average_precision))}, "
        f"macro F1 {percent(defined_mean(metrics.f1))}, {_source(metrics)}",
        f"both are means over the {counted(int((sizes > 0).sum()), 'tag')} with samples; "
        f"log-loss {metrics.log_loss:.3f}",
        "",
        *table(columns, ranking=metrics.f1, rest="tags whose F1 is no lower"),
        *note_on(
            names,
            metrics.is_lone,
            note="too rare to be evaluated, and counted as missed, but still predicted",
        ),
        *note_on(names, sizes == 0, note="without samples, and left out of the means"),
    ]


def _source(metrics: LabelFigures) -> str:
    """What the figures were measured on, such as "on 60 samples held out in 5 folds"."""
    labels_by_sample = metrics.labels.reshape(len(metrics.labels), -1)
    has_a_label = (labels_by_sample >= 0).any(axis=1)
    samples = metrics.kind.described(int(has_a_label.sum()))
    return source(samples, metrics.folds)
