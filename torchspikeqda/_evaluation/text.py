"""An `Evaluation` as the text that it prints."""

import math
from typing import TYPE_CHECKING

from torch import Tensor

from .._common.internals import internals
from .._common.messages import listed, printable

if TYPE_CHECKING:
    from .result import Evaluation

_MOST_CLASSES = 30
_MOST_CONFUSIONS = 5


def summary_of(result: "Evaluation") -> str:
    low, high = result.accuracy_interval
    lines = [
        f"accuracy {result.accuracy:.1%} (95% interval {low:.1%} to {high:.1%}), {_source(result)}",
        f"balanced accuracy {result.balanced_accuracy:.1%}, log-loss {result.log_loss:.3f}",
    ]
    kind = internals(result).kind
    columns = {"recall": result.recall, "precision": result.precision}
    for title, name in kind.more_figures:
        columns[title] = getattr(result, name)
        lines[-1] += f", mean {title} {columns[title].nanmean():.1%}"
    lines += ["", *_table(result, columns)]
    if lone := [names_of(result)[label] for label in internals(result).is_lone.nonzero()[:, 0]]:
        lines += [
            "",
            f"too small to be evaluated, and counted as missed, but still predicted: {listed(lone)}",
        ]
    if kind.has_exclusive_classes:
        lines += _commonest_confusions(result)
    return "\n".join(lines)


def names_of(result: "Evaluation") -> list[str]:
    """The classes' names or numbers, fit to be shown."""
    return [printable(str(name)) for name in result.class_names or range(result.probabilities.shape[1])]


def _source(result: "Evaluation") -> str:
    count = int((result.labels.reshape(len(result.labels), -1) >= 0).any(1).sum())
    samples = internals(result).kind.described(count)
    return f"on {samples}" + (f" held out in {result.folds} folds" if result.folds else "")


def _table(result: "Evaluation", columns: dict[str, Tensor]) -> list[str]:
    """A line for each class. Of very many, those with the lowest recall."""
    kind = internals(result).kind
    names = names_of(result)
    sizes = kind.sizes(result.labels, len(names))
    shown = list(range(len(names)))
    if len(names) > _MOST_CLASSES:
        shown = result.recall.nan_to_num(2).argsort(stable=True)[:_MOST_CLASSES].tolist()
    rows = [["class", kind.unit, *columns]]
    for label in shown:
        shares = [float(column[label]) for column in columns.values()]
        cells = ["-" if math.isnan(share) else f"{share:.1%}" for share in shares]
        rows.append([names[label], str(int(sizes[label])), *cells])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]) for name, *cells in rows]
    if len(shown) < len(names):
        lines.append(f"... and {len(names) - len(shown)} classes whose recall is no lower")
    return lines


def _commonest_confusions(result: "Evaluation") -> list[str]:
    names = names_of(result)
    confusion = result.confusion
    errors = confusion.clone().fill_diagonal_(0).flatten()
    lines = []
    for cell in errors.topk(min(_MOST_CONFUSIONS, int(errors.count_nonzero()))).indices.tolist():
        actual, predicted = divmod(cell, len(names))
        share = errors[cell] / confusion[actual].sum()
        lines.append(f"{share:6.1%} of {names[actual]} taken for {names[predicted]}")
    return ["", "commonest confusions", *lines] if lines else []
