"""`Metrics` as the text that it prints."""

from .arithmetic import defined_mean
from .label_figures import LabelFigures
from .text import commonest_confusions, counted, note_on, percent, percents, source, table


def summary_of(metrics: LabelFigures) -> str:
    lines = _of_classes(metrics) if metrics.kind.has_exclusive_classes else _of_tags(metrics)
    return "\n".join(lines)


def _of_classes(metrics: LabelFigures) -> list[str]:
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


def _of_tags(metrics: LabelFigures) -> list[str]:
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
    is_labeled = (metrics.labels.reshape(len(metrics.labels), -1) >= 0).any(axis=1)
    return source(metrics.kind.described(int(is_labeled.sum())), metrics.folds)
