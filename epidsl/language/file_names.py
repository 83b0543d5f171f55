"""Finding a file whose name was written on another system."""

import os
import unicodedata
from pathlib import Path, PurePath

from epidsl.language.confusables import with_plain_spaces


def located(name: str, folder: Path) -> Path:
    """Return where `name` leads from `folder`.

    It may have Windows' slashes, accents that macOS took apart, or the no-break spaces of pasted text.
    """
    if os.path.exists(path := folder / name):
        return path
    path = folder
    for part in PurePath(name.replace("\\", "/")).parts:
        plain = with_plain_spaces(part)
        spellings = [part, plain, *(unicodedata.normalize(form, plain) for form in ("NFC", "NFD"))]
        path /= next((spelling for spelling in spellings if os.path.exists(path / spelling)), part)
    return path
