"""List the bundled models."""

from argparse import ArgumentParser, Namespace

import epidsl
from epidsl.cli.reply import Reply
from epidsl.output.documents import document
from epidsl.resources import bundled_models


def add_arguments(parser: ArgumentParser) -> None:
    """It takes none."""


def run(options: Namespace) -> Reply:
    from epidsl.output.text.page import Page

    page, entries = Page(), []
    folders: dict[str, list[tuple[str, str]]] = {}
    for name, path in bundled_models().items():
        model = epidsl.load(path)
        scenarios = [scenario.name for scenario in model.scenarios]
        entries.append({"name": name, "title": model.title, "scenarios": scenarios, "file": str(path)})
        folders.setdefault(path.parent.name, []).append((name, model.title))
    for folder, rows in folders.items():
        page.table(folder, rows)
    page.line("\n`epidsl check NAME` shows one, and `epidsl new MINE --from NAME` copies it.")
    return Reply(data=lambda: document("done", models=entries), text=lambda: page)
