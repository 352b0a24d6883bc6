"""Find fonts for a user's text. matplotlib's own has no Chinese, Japanese, Korean, Thai or Hindi."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

from matplotlib import font_manager, rcParams

from .messages import warn

_PLACEHOLDERS = "lastresort"  # These fonts have a box for every character.


def families_for(texts: Iterable[str]) -> list[str]:
    """The user's font families, and after them installed ones for any characters that those lack."""
    families = list(rcParams["font.family"])
    missing = {letter for text in texts for letter in text if letter.isprintable() and not letter.isascii()}
    for family in families:
        missing = _lacking(missing, font_manager.findfont(font_manager.FontProperties(family=[family])))
    if not missing:
        return families
    for entry in _installed_fonts():
        still_missing = _lacking(missing, entry.fname)
        if still_missing != missing:
            families.append(entry.name)
        missing = still_missing
        if not missing:
            return families
    warn(
        f"No installed font has the characters {''.join(sorted(missing)[:10])!r}, so they are drawn as "
        "boxes. Install one that has them. For Chinese, Japanese and Korean that is Noto Sans CJK, in "
        "the package fonts-noto-cjk on Debian and Ubuntu."
    )
    return families


def _installed_fonts() -> Iterator[font_manager.FontEntry]:
    """The fonts of this machine, with upright, regular and sans-serif ones first."""
    manager = font_manager.fontManager
    # matplotlib's cache lacks the fonts that were installed after its first use.
    cached_paths = {entry.fname for entry in manager.ttflist}
    for path in set(font_manager.findSystemFonts()).difference(cached_paths):
        with suppress(Exception):  # It cannot read every kind.
            manager.addfont(path)

    def order(entry: font_manager.FontEntry) -> tuple[object, ...]:
        return (
            entry.style != "normal",
            entry.weight not in (400, "normal"),
            "Sans" not in entry.name,
            entry.name,
        )

    for entry in sorted(manager.ttflist, key=order):
        if _PLACEHOLDERS not in entry.name.lower().replace(" ", ""):
            yield entry


def _lacking(letters: set[str], font_file: str) -> set[str]:
    """Those of the letters that a font does not have."""
    try:
        font = font_manager.get_font(font_file)
    except (OSError, RuntimeError):  # It has been removed, or is damaged.
        return letters
    return {letter for letter in letters if not font.get_char_index(ord(letter))}
