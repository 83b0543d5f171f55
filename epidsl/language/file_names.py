"""Finding a file whose name was written on another system."""

import os
import unicodedata
from pathlib import Path, PurePath


def located(name: str, folder: Path) -> Path:
    """Where `name` leads from `folder`. It may have Windows' slashes, or accents that macOS took apart."""
    if os.path.exists(path := folder / name):
        return path
    path = folder
    for part in PurePath(name.replace("\\", "/")).parts:
        spellings = [part, *(unicodedata.normalize(form, part) for form in ("NFC", "NFD"))]
        path /= next((spelling for spelling in spellings if os.path.exists(path / spelling)), part)
    return path
