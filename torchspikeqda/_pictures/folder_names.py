"""The names of the folders that pictures are sorted into, which are safe on every system for any class."""

import hashlib
import re
from collections import Counter
from collections.abc import Sequence

from .files import is_hidden

# Signs that some system forbids, and what Windows drops from the end of a name.
_UNSAFE = re.compile(r'[\x00-\x1f\x7f<>:"/\\|?*\ud800-\udfff]|[. ]$')
_WINDOWS_DEVICE = re.compile(
    r"(con|prn|aux|nul|conin\$|conout\$|com[\d¹²³]|lpt[\d¹²³]) *(\..*)?", re.IGNORECASE
)
_MOST_BYTES = 200


def folder_names(classes: Sequence[str]) -> dict[str, str]:
    """Each class's folder. An ordinary name stays as it is, and no two classes share a folder."""
    names = {name: _escaped(name) for name in classes}
    spellings = Counter(folder.casefold() for folder in names.values())  # Many systems ignore capitals.
    for name, folder in names.items():
        if spellings[folder.casefold()] > 1 or len(folder.encode()) > _MOST_BYTES:
            start = folder.encode()[:_MOST_BYTES].decode(errors="ignore")
            names[name] = f"{start}~{hashlib.sha256(ascii(name).encode()).hexdigest()[:6]}"
    return names


def _escaped(name: str) -> str:
    """With unsafe characters written as in a URL: a/b becomes a%2Fb."""
    folder = _UNSAFE.sub(lambda match: f"%{ord(match[0]):02X}", name) or "%"
    if is_hidden(folder) or _WINDOWS_DEVICE.fullmatch(folder):
        return f"%{ord(folder[0]):02X}{folder[1:]}"
    return folder
