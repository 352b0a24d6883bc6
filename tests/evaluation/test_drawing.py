"""The charts of tags, masks and anomalies, and that neither they nor their figures need torch."""

import io
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

from torchspikeqda._drawing.anomalies import draw_scores
from torchspikeqda._drawing.masks import draw_ious
from torchspikeqda._drawing.tags import tags_figure
from torchspikeqda._metrics.anomalies import AnomalyEvaluation
from torchspikeqda._metrics.labels import Metrics
from torchspikeqda._metrics.masks import MaskEvaluation

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
NAMES = (r"$\nonsense$", "escape\x1b[2J", "long" * 30)


def drawn_names(figure):
    """Renders the figure, and checks that its rows' names are short and plain."""
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    names = [label.get_text() for ax in figure.axes for label in ax.get_yticklabels()]
    assert all(name.isprintable() and len(name) < 35 for name in names)
    return names


@pytest.mark.parametrize(("tags", "rows"), [(3, 3), (120, 105)])
def test_tags(tags, rows):
    generator = np.random.default_rng(0)
    labels = generator.integers(2, size=(20, tags))
    labels[:, 1] = 0
    names = (*NAMES, *map(str, range(3, tags)))
    assert len(drawn_names(tags_figure(Metrics(generator.random((20, tags)), labels, names)))) == rows


def test_masks():
    evaluation = MaskEvaluation(np.array([[[6, 2, 0], [0, 2, 0], [0, 0, 0]]]), NAMES)
    ax = Figure().add_subplot()
    draw_ious(evaluation, [(0, 0, 0), (255, 255, 255), (255, 0, 0)], ax)
    assert drawn_names(ax.figure)[0] == NAMES[0]
    assert [bar.get_width() for bar in ax.patches] == [0.75, 0.5, 0]
    assert ax.patches[1].get_facecolor() == (1, 1, 1, 1) != ax.patches[1].get_edgecolor()


@pytest.mark.parametrize(("highest", "scale"), [(3, "linear"), (300, "log")])
def test_anomalies(highest, scale):
    scores = np.array([1, 2, np.nan, 2.5, highest])
    evaluation = AnomalyEvaluation(scores, scores / highest, np.arange(5) > 2, (NAMES[0],) * 2 + NAMES)
    ax = Figure().add_subplot()
    draw_scores(evaluation, threshold=2.2, ax=ax)
    assert drawn_names(ax.figure)[0] == f"{NAMES[0]} (2)"
    assert [len(dots.get_offsets()) for dots in ax.collections] == [2, 1, 1]
    assert (ax.lines[0].get_xdata()[0], ax.get_xscale()) == (2.2, scale)


def test_the_import_loads_neither_torch_nor_pyplot():
    script = """
import importlib, pkgutil, sys
for name, unwanted in [("_metrics", {"torch", "matplotlib"}), ("_drawing", {"torch", "matplotlib.pyplot"})]:
    package = importlib.import_module(f"torchspikeqda.{name}")
    for module in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
        importlib.import_module(module.name)
    assert not unwanted & set(sys.modules), name
"""
    subprocess.run([sys.executable, "-c", script], check=True)
