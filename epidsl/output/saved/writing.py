"""A solution as the JSON of `--json`, with all else that it takes to have the solution back."""

from typing import TYPE_CHECKING

from epidsl.language.rebuilding import recipe_to_share
from epidsl.model.diagnostics import Diagnostic
from epidsl.output.documents import Document, document
from epidsl.output.saved.models import recipe_data
from epidsl.output.saved.pieces import between_data

if TYPE_CHECKING:
    from epidsl.output.results.solution import Solution


def saved_document(solution: "Solution") -> tuple[Document, tuple[str, ...]]:
    """Return the document, and the data files from which it holds values."""
    data = solution.to_dict()
    for name, check in solution.checks.items():
        data["checks"][name]["advice"] = check.advice
    more: Document = {
        "reason": solution.reason and _in_full(solution.reason),
        "warnings": list(map(_in_full, solution.warnings)),
        "broken_constraints": list(map(_in_full, solution.broken_constraints)),
        "version": solution.version,
        "settings": solution.settings,
    }
    if recipe := recipe_to_share(solution.model):
        more["model"] = recipe_data(recipe)
        if solution.paths and solution.sampler:
            more["between"] = between_data(solution)
    if solution.feedback:
        from epidsl.output.saved.grids import grid_data

        more["grid"] = {"spells": solution.spells, **grid_data(solution.feedback)}
    return data | document(solution.status, **more), recipe.data_paths if recipe else ()


def _in_full(diagnostic: Diagnostic) -> Document:
    return {**vars(diagnostic.source), **{k: v for k, v in vars(diagnostic).items() if k != "source"}}
