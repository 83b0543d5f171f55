"""Where the grammar and the bundled models are."""

from pathlib import Path


def shipped(folder: str) -> Path:
    """`grammar` or `models`: inside the package once installed, beside it in a checkout."""
    package = Path(__file__).resolve().parent
    return package / folder if (package / folder).is_dir() else package.parent / folder


def bundled_models() -> dict[str, Path]:
    """Each bundled model's file, by the name that commands accept."""
    return {path.stem: path for path in sorted(shipped("models").rglob("*.epi"))}
