"""Give each class a folder name that is safe on every system, for sorting pictures into folders."""

import hashlib
import re
from collections import Counter
from collections.abc import Sequence

from .files import is_hidden

# Signs that some system forbids, and what Windows drops from the end of a name.
_UNSAFE = re.compile(r'[\x00-\x1f\x7f<>:"/\\|?*\ud800-\udfff]|[. ]$')
# Windows reserves these names, with any file type.
_WINDOWS_DEVICE = re.compile(
    r"(con|prn|aux|nul|conin\$|conout\$|com[\d¹²³]|lpt[\d¹²³]) *(\..*)?", re.IGNORECASE
)
_MOST_BYTES = 200  # File systems allow 255, and a hash may still be appended.


def folder_names(classes: Sequence[str]) -> dict[str, str]:
    """Each class's folder. An ordinary name stays as it is, and no two classes share a folder."""
    folders = {name: _escaped(name) for name in classes}
    uses = Counter(folder.casefold() for folder in folders.values())  # Many systems ignore capitals.
    for name, folder in folders.items():
        is_shared = uses[folder.casefold()] > 1
        if is_shared or len(folder.encode()) > _MOST_BYTES:
            shortened = folder.encode()[:_MOST_BYTES].decode(errors="ignore")
            short_hash = hashlib.sha256(ascii(name).encode()).hexdigest()[:6]
            folders[name] = f"{shortened}~{short_hash}"
    return folders


def _escaped(name: str) -> str:
    """The name with its unsafe characters written as in a URL: a/b becomes a%2Fb.

    An empty name becomes "%". One that would be hidden or is reserved has its first character escaped.
    """
    folder = _UNSAFE.sub(lambda match: _percent_code(match[0]), name) or "%"
    if is_hidden(folder) or _WINDOWS_DEVICE.fullmatch(folder):
        return _percent_code(folder[0]) + folder[1:]
    return folder


def _percent_code(character: str) -> str:
    return f"%{ord(character):02X}"
