"""Names are drawn in whichever installed font has their characters, or a warning names a font."""

import matplotlib.pyplot as plt
import pytest
import torch
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager

from torchspikeqda import Evaluation, plot

RESULT = Evaluation(torch.eye(2), torch.arange(2), class_names=("猫", "é"))


@pytest.fixture(autouse=True)
def system_fonts(monkeypatch):
    """A machine with only matplotlib's own font, and then the files that are added to this list."""
    manager = font_manager.fontManager
    monkeypatch.setattr(
        manager, "ttflist", [entry for entry in manager.ttflist if entry.name == "DejaVu Sans"]
    )
    files = []
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: files)
    plt.switch_backend("agg")
    yield files
    plt.close("all")


def write_font(path, letter):
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    pen.lineTo((400, 800))
    pen.lineTo((800, 0))
    pen.closePath()
    glyphs = {".notdef": TTGlyphPen(None).glyph(), "letter": pen.glyph()}
    builder = FontBuilder(1000)
    builder.setupGlyphOrder(list(glyphs))
    builder.setupCharacterMap({ord(letter): "letter"})
    builder.setupGlyf(glyphs)
    builder.setupHorizontalMetrics(dict.fromkeys(glyphs, (800, 0)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": "Triangle", "styleName": "Regular"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(path)
    return path


def test_a_missing_font_is_named():
    with pytest.warns(UserWarning, match="'猫'.*Noto Sans CJK"):
        plot.confusion(RESULT)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_font_that_was_installed_later_is_found(system_fonts, tmp_path):
    system_fonts.append(write_font(str(tmp_path / "triangle.ttf"), "猫"))
    axes = plot.confusion(RESULT)
    axes.figure.canvas.draw()  # It would warn of a missing glyph.
    assert axes.get_yticklabels()[0].get_fontfamily()[-1] == "Triangle"
