"""A paper's data, kept beside its models: `replication.toml` has the runs and `figures.csv` the figures."""

import csv
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from epidsl.language.faults import choices, did_you_mean
from epidsl.model.diagnostics import Source, refusal
from epidsl.replication.formulas import Value, expanded, terms_in
from epidsl.resources import shipped

Table = Mapping[str, Any]

STANDINGS = ("", "close", "not reproduced")
READINGS = ("", "inferred", "fitted", "assumed")

_PLAN, _FIGURES = "replication.toml", "figures.csv"


@dataclass(frozen=True, kw_only=True)
class Target:
    """A row of `figures.csv`. `standing` says how the published figure compares with the recomputed one."""

    table: str
    quantity: str
    formula: str
    published: str
    recomputed: Value
    tolerance: float  # absolute
    standing: str
    reading: str
    notes: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class Paper:
    name: str
    folder: Path
    citation: str
    remarks: tuple[str, ...]
    runs: Mapping[str, Table]
    targets: tuple[Target, ...]
    pictures: Mapping[str, Table]


def bundled_papers() -> dict[str, Path]:
    """Each paper's folder, by the name that `replicate` accepts."""
    return {plan.parent.name: plan.parent for plan in sorted(shipped("models").glob(f"*/{_PLAN}"))}


def read_paper(folder: Path) -> Paper:
    plan = tomllib.loads((folder / _PLAN).read_text(encoding="utf-8"))
    return Paper(
        name=folder.name,
        folder=folder,
        citation=_one_line(plan["citation"]),
        remarks=tuple(map(_one_line, plan.get("remarks", ()))),
        runs={name: _whole_run(run, plan["runs"]) for name, run in plan["runs"].items()},
        targets=tuple(_targets(folder / _FIGURES, plan)),
        pictures=plan.get("pictures", {}),
    )


def _whole_run(run: Table, runs: Table) -> Table:
    """A run that is `like` another has every key of that one which it does not give itself."""
    own = {key: value for key, value in run.items() if key != "like"}
    return {**_whole_run(runs[run["like"]], runs), **own} if "like" in run else own


def _targets(path: Path, plan: Table) -> Iterator[Target]:
    table = ""
    with path.open(encoding="utf-8", newline="") as file:
        rows = csv.DictReader(file, restval="")
        for row in rows:
            if row["formula"] or row["recomputed"]:
                yield _target(row, table, plan, Source(str(path), rows.line_num))
            else:
                table = row["quantity"]


def _target(row: Mapping[str, str], table: str, plan: Table, source: Source) -> Target:
    notes, terms = plan.get("notes", {}), terms_in(row["formula"])
    if not terms:
        raise refusal("the formula reads no run", source, "write it as in benchmark{peak(I)}")
    for what, names, known in (
        ("run", [term.run for term in terms], plan["runs"]),
        ("note", row["notes"].split(), notes),
        ("standing", [row["standing"]], STANDINGS),
        ("reading", [row["reading"]], READINGS),
    ):
        if unknown := [name for name in names if name not in known]:
            hint = did_you_mean(unknown[0], known, choices(f"{what}s", filter(None, known)))
            raise refusal(f"there is no {what} '{unknown[0]}'", source, hint)
    recomputed, tolerance = _expectation(row["recomputed"], row["tolerance"], source)
    return Target(
        table=table,
        quantity=row["quantity"],
        formula=expanded(row["formula"], plan.get("shorthands", {})),
        published=row["published"],
        recomputed=recomputed,
        tolerance=tolerance,
        standing=row["standing"],
        reading=row["reading"],
        notes=tuple(_one_line(notes[key]) for key in row["notes"].split()),
    )


def _expectation(recomputed: str, tolerance: str, source: Source) -> tuple[Value, float]:
    """A word, such as `saddle`, has no tolerance."""
    if recomputed.isalpha() and not tolerance:
        return recomputed, 0.0
    try:
        value, size = float(recomputed), float(tolerance.removesuffix(" rel"))
    except ValueError:
        message = f"cannot read the figure '{recomputed}' with the tolerance '{tolerance}'"
        raise refusal(message, source, "give a number, and a tolerance as in 0.002 or 1e-3 rel") from None
    return value, size * abs(value) if tolerance.endswith(" rel") else size


def _one_line(text: str) -> str:
    return " ".join(text.split())
