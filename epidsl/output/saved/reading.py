"""From a saved file to a `Solution`. The file is data: JSON, and a model's text for the ordinary parser."""

import json
import math
import os
from pathlib import Path
from typing import Any, get_args

from epidsl.language.decode import read_text
from epidsl.language.inputs import InputFile, files_denied
from epidsl.model.diagnostics import Diagnostic, Source, refusal
from epidsl.model.model import Agent, Model
from epidsl.numeric.runs.atoms import Atom
from epidsl.numeric.runs.outcome import Check, Rival, Status
from epidsl.output.documents import FORMAT
from epidsl.output.files import PathLike
from epidsl.output.results.solution import Solution
from epidsl.output.saved.fields import Allowance, Damaged, Field, TooLarge
from epidsl.output.saved.models import read_model
from epidsl.output.saved.pieces import read_pieces
from epidsl.output.saved.tables import Tables

LARGEST_SAVED_FILE = 1_000_000_000
# An empty list is 3 bytes of text and 64 of memory. The largest model has 50,000 paths, each named thrice.
_MOST_CONTAINERS = 2_000_000
_HOW_TO_SAVE = "write one with `epidsl solve MODEL --save FILE`, or solution.save(path)"


def read_solution(path: PathLike) -> Solution:
    file = os.fspath(path)
    if "\0" in file or file.lstrip().startswith('{"'):
        raise refusal("this is not a path", Source("<path>"), "write the JSON to a file, and name that")
    source = Source(file)
    text = read_text(Path(os.path.expanduser(file)), source, LARGEST_SAVED_FILE)
    try:
        data = _parsed(text, source)
        _check_kind(data, source)
        with files_denied():
            return _solution(Field(data, Allowance(len(text))), file)
    except TooLarge as excess:
        raise refusal(
            f"this saved solution is too large: {excess}", source, "solve and save it again"
        ) from None
    except Damaged as fault:
        raise refusal(f"this saved solution is damaged: {fault}", source, "solve and save it again") from None


def _parsed(text: str, source: Source) -> Any:
    text = text.lstrip("\ufeff")
    if not text.strip():
        raise refusal("this file is empty", source, _HOW_TO_SAVE)
    if text.count("[") + text.count("{") > _MOST_CONTAINERS:
        raise TooLarge(f"it has more than {_MOST_CONTAINERS:,} lists and objects")
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        if '"format"' not in text or not text.lstrip().startswith("{"):
            raise refusal("this is not a saved solution: it is not JSON", source, _HOW_TO_SAVE) from None
        place = Source(source.file, getattr(error, "lineno", 1), getattr(error, "colno", 1))
        raise refusal(
            "this saved solution is cut short or damaged", place, "solve and save it again"
        ) from None


def _check_kind(data: Any, source: Source) -> None:
    if not (isinstance(data, dict) and type(data.get("format")) is int and data["format"] >= 1):
        raise refusal("this is not a saved solution: epidsl did not write it", source, _HOW_TO_SAVE)
    if data["format"] > FORMAT:
        message = f"this file is in format {data['format']}, and this release reads up to {FORMAT}"
        raise refusal(message, source, "open it with a newer release of epidsl")
    if "method" not in data and "paths" not in data:
        what = "an error message" if "errors" in data else "the output of another command"
        raise refusal(f"this is not a saved solution: it holds {what}", source, _HOW_TO_SAVE)


def _solution(saved: Field, file: str) -> Solution:
    status, agent = (
        saved["status"].choice(get_args(Status)),
        saved["agent"].choice(get_args(Agent), "planner"),
    )
    t = saved["t"].plain().increasing()
    paths = {name: path.plain().array(len(t)) for name, path in saved["paths"].entries()}
    saved["paths"].require(bool(paths) == bool(len(t)), "as long as 't'")
    model = read_model(saved, t, file)
    saved["t"].require(model.clock != "discrete" or not (t % 1).any(), "whole periods")
    for part in (*model.states, *model.controls) if paths else ():
        saved["paths"][part.name].require(part.name in paths, "a path")
    return Solution(
        model=model,
        status=status,
        method=saved["method"].text(),
        agent=agent,
        objective=saved["objective"].number_or_none(),
        t=t,
        paths=paths,
        reports=_numbers(saved["reports"]),
        report_errors=_numbers(saved["report_errors"]),
        path_errors=_numbers(saved["path_errors"]),
        multiplier_errors=_numbers(saved["multiplier_errors"]),
        atoms={
            name: tuple(Atom(*(atom[key].number(math.nan) for key in Atom._fields)) for atom in row.items())
            for name, row in saved["atoms"].entries()
        },
        multipliers={name: value.number(math.nan) for name, value in saved["multipliers"].entries()},
        checks={name: _check(check) for name, check in saved["checks"].entries()},
        other_optima=tuple(
            Rival(rival["objective"].number(math.nan), rival["start"].text(""))
            for rival in saved["other_optima"].items()
        ),
        reason=None if saved["reason"].is_null else _diagnostic(saved["reason"], "error"),
        warnings=tuple(_diagnostic(item, "warning") for item in saved["warnings"].items()),
        broken_constraints=tuple(_diagnostic(x, "warning") for x in saved["broken_constraints"].items()),
        details={name: value.note() for name, value in saved["details"].entries()},
        sampler=read_pieces(saved["between"], t, paths, model.clock == "discrete") if paths else None,
        settings={name: value.note() for name, value in saved["settings"].entries()},
        version=saved["version"].text("") or None,
        _inputs=(InputFile.at("saved result", file),),
        **_feedback(saved, model, agent),
    )


def _numbers(saved: Field) -> dict[str, float | None]:
    return {name: value.number_or_none() for name, value in saved.entries()}


def _feedback(saved: Field, model: Model, agent: Agent) -> dict[str, Any]:
    if saved["grid"].is_null:
        return {} if saved["feedback"].is_null else {"_tables": Tables(saved["feedback"])}

    from epidsl.output.saved.grids import read_grid

    feedback = read_grid(saved["grid"], model, agent)
    spells = [spell.array(2) for spell in saved["grid"]["spells"].items()]
    is_sound = bool(spells) and all(regime in range(len(feedback.meshes)) for _, regime in spells)
    saved["grid"]["spells"].require(is_sound, "dates with regimes")
    return {"feedback": feedback, "spells": tuple((float(date), int(regime)) for date, regime in spells)}


def _check(saved: Field) -> Check:
    error, tolerance = saved["error"].number(math.nan), saved["tolerance"].number(math.inf)
    return Check(saved["description"].text(""), error, tolerance, saved["advice"].text(""))


def _diagnostic(saved: Field, severity: str) -> Diagnostic:
    line, column, width = (saved[key].whole(1) for key in ("line", "column", "width"))
    source = Source(saved["file"].text(""), line, column, saved["text"].text(""), width)
    severity_read = saved["severity"].choice(("error", "warning"), severity)
    return Diagnostic(saved["message"].text(), source, saved["hint"].text(""), severity_read)
