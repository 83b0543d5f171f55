"""The report: one page on a model that needs no other file and no network."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, get_args

from epidsl.language.inputs import InputFile
from epidsl.language.rebuilding import recipe_to_share
from epidsl.model.diagnostics import Diagnostic, ModelError
from epidsl.model.expressions import Aggregate
from epidsl.model.model import Agent, Model
from epidsl.model.rewriting import placed_expressions
from epidsl.output.documents import Document, document
from epidsl.output.errors import ARGUMENTS, bad_argument
from epidsl.output.files import PathLike, output_path, write_file
from epidsl.output.html import models, solutions
from epidsl.output.html.provenance import add_provenance, edits_in_brief
from epidsl.output.html.sheet import Sheet, rendered
from epidsl.output.results.solution import Solution
from epidsl.output.text.comparison import AGENTS
from epidsl.output.text.page import number_text

if TYPE_CHECKING:
    from epidsl.output.results.derivation import Derivation
    from epidsl.output.results.steady import SteadyStates


class Analyses(NamedTuple):
    """How to get each result for an agent, and from which release."""

    run: Callable[[Agent], Solution]
    derive: Callable[[Agent], "Derivation"]
    steady: Callable[[Agent], "SteadyStates"]
    version: str


class Report:
    """What `report` returns. The page's numbers can be trusted only if `status` is "solved"."""

    def __init__(
        self,
        file: str,
        status: str,
        solution: Solution | None,
        omitted: dict[str, str],
        warnings: tuple[Diagnostic, ...],
        data_files: tuple[str, ...] = (),
    ) -> None:
        self.file, self.status, self.solution = file, status, solution
        self.omitted, self.warnings, self.data_files = omitted, warnings, data_files

    def to_dict(self) -> Document:
        """What `epidsl report --json` prints."""
        return document(
            self.status,
            file=self.file,
            omitted=self.omitted,
            warnings=self.warnings,
            data_files=self.data_files,
        )

    def __repr__(self) -> str:
        return f"<Report {self.file!r}: {self.status}>"

    def __str__(self) -> str:
        doubt = "" if self.status == "solved" else f" It holds no trustworthy solution ({self.status})."
        gaps = (f"  left out: {part}, since {why}" for part, why in self.omitted.items())
        data = (f"  it uses values from {file}" for file in self.data_files)
        return "\n".join([f"Wrote {self.file}.{doubt}", *data, *gaps])


def report_path(path: PathLike, model: Model, inputs: Iterable[InputFile]) -> Path:
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise bad_argument(f"a report is a web page, which '{path}' is not", "end its name with .html")
    return output_path(path, model, inputs)


def write_report(target: Path, model: Model, agent: Agent, analyses: Analyses) -> Report:
    writer = _Writer(model, agent, analyses)
    write_file(target, writer.page().encode(errors="replace"))
    return Report(
        str(target),
        writer.status,
        writer.found.get(agent),
        writer.omitted,
        writer.warnings,
        writer.recipe.data_paths,
    )


class _Section(NamedTuple):
    key: str
    title: str
    sheet: Sheet


class _Writer:
    def __init__(self, model: Model, agent: Agent, analyses: Analyses) -> None:
        self.model, self.agent, self.analyses = model, agent, analyses
        recipe = recipe_to_share(model)
        assert recipe is not None
        self.recipe = recipe
        self.omitted: dict[str, str] = {}
        self.found: dict[Agent, Solution] = {}
        self._faults: list[Diagnostic] = []
        self._sections: list[_Section] = []
        inlined = (model.inline_functions(expr) for expr, _ in placed_expressions(model))
        has_two = model.controls and model.objective and any(expr.has(Aggregate) for expr in inlined)
        self._labels: dict[Agent, str] = (
            {who: AGENTS[who] for who in get_args(Agent)} if has_two else {agent: ""}
        )

    @property
    def status(self) -> str:
        if self.agent not in self.found or self._faults:
            return "failed"
        statuses = (solution.status for solution in self.found.values())
        return max(statuses, key=lambda status: (status != "solved", status != "inaccurate"))

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        of_runs = (warning for solution in self.found.values() for warning in solution.warnings)
        reasons = (solution.reason for solution in self.found.values() if solution.reason)
        return tuple(dict.fromkeys((*self.model.warnings, *of_runs, *reasons, *self._faults)))

    def page(self) -> str:
        model, results = self.model, Sheet()
        for agent, label in self._labels.items():
            with self._part(results, "the solution" + _for(label)):
                self.found[agent] = self.analyses.run(agent)
        sides = {self._labels[agent]: solution for agent, solution in self.found.items()}
        main = self.found.get(self.agent)

        with self._part(sheet := self._section("diagram", "Diagram"), "the diagram"):
            models.add_diagrams(sheet, model)
        with self._part(sheet := self._section("parameters", "Parameters"), "the parameters"):
            targets = [target.name for target in model.calibrations]
            models.add_parameters(sheet, main.model if main else model, targets)
        with self._part(sheet := self._section("equations", "Equations"), "the equations"):
            models.add_equations(sheet, model)
        self._conditions()
        self._steady_states()
        self._results(self._section("solution", "Solution", results), sides)
        self._checks(self._section("checks", "Checks"), sides)
        sheet = self._section("source", "Settings and model text")
        settings = dict[str, object](main.settings if main else {"agent": self.agent})
        if main and "given_start" in main.details:
            settings["start"] = main.details["given_start"]
        add_provenance(sheet, self.recipe, self.analyses.version, settings)
        return rendered(
            "report.html",
            title=model.title or Path(model.source.file).name,
            version=self.analyses.version,
            verdict=self._verdict(sides),
            sections=self._sections,
        )

    def _section(self, key: str, title: str, sheet: Sheet | None = None) -> Sheet:
        self._sections.append(_Section(key, title, sheet or Sheet()))
        return self._sections[-1].sheet

    @contextmanager
    def _part(self, sheet: Sheet, name: str) -> Iterator[None]:
        """A part that cannot be made says why, and costs no other part."""
        try:
            yield
        except ModelError as error:
            self._omit(sheet, name, "; ".join(dict.fromkeys(found.message for found in error.errors)))
        except Exception as error:
            why = (
                "memory ran out"
                if isinstance(error, MemoryError)
                else f"epidsl has a bug ({type(error).__name__}: {error})"
            )
            self._omit(sheet, name, why)
            if name.startswith("the solution"):
                self._faults.append(Diagnostic(why, ARGUMENTS, "please report it with your model file"))

    def _omit(self, sheet: Sheet, name: str, why: str) -> None:
        self.omitted[name] = why
        sheet.line(f"This page leaves out {name}, since {why}.", "dim")

    def _verdict(self, sides: solutions.Sides) -> Sheet:
        sheet = Sheet()
        for agent, label in self._labels.items():
            if agent not in self.found and self.status == "failed":
                sheet.alert(f"No solution{_for(label)}", self.omitted["the solution" + _for(label)])
        solutions.add_alerts(sheet, sides)
        if self.status == "solved":
            done = "Solved" if self.model.controls else "Simulated"
            doubts = " There are warnings, listed with the checks." if self.warnings else ""
            sheet.line(f"{done} by epidsl {self.analyses.version}, and every check passed.{doubts}", "green")
        if edits := edits_in_brief(self.model):
            sheet.line(f"Changes to the model's text: {edits}.")
        return sheet

    def _conditions(self) -> None:
        for agent, label in self._labels.items():
            sheet = self._section(f"conditions-{agent}", "Conditions" + _for(label))
            name = "the optimality conditions" + _for(label)
            if not self.model.controls and self.model.horizon.kind != "free":
                self._omit(sheet, name, "no control is free")
                continue
            with self._part(sheet, name):
                models.add_conditions(sheet, self.analyses.derive(agent)._appendix.condensed(), ["laws"])

    def _steady_states(self) -> None:
        for agent, label in self._labels.items():
            title = ("R0 and steady states" if self.model.infected else "Steady states") + _for(label)
            with self._part(
                sheet := self._section(f"steady-{agent}", title), "the steady states" + _for(label)
            ):
                if not self.model.infected:
                    sheet.line("There is no R0, since the model names no compartments as infected.", "dim")
                models.add_rest_points(sheet, self.analyses.steady(agent))

    def _results(self, sheet: Sheet, sides: solutions.Sides) -> None:
        if not sides:
            return
        solutions.add_alerts(sheet, sides)
        solutions.add_verdict(sheet, sides)
        objectives = [side.objective for side in sides.values() if side.objective is not None]
        if len(objectives) == 2 and self.model.objective and self.status == "solved":
            gain = (objectives[0] - objectives[1]) * (1 if self.model.objective.sense == "maximize" else -1)
            sheet.line(
                f"Welfare gap, the planner's gain over the private agents: {number_text(gain)}", "bold"
            )
        for name, add in (
            ("the plots", solutions.add_paths),
            ("the reports", solutions.add_numbers),
            ("the policy maps", solutions.add_policy_maps),
        ):
            with self._part(sheet, name):
                add(sheet, sides)

    def _checks(self, sheet: Sheet, sides: solutions.Sides) -> None:
        for label, side in sides.items():
            solutions.add_checks(sheet, side, label.capitalize())
        if not any(side.checks for side in sides.values()):
            sheet.line("There is no solution to check.", "dim")
        elif self.model.controls:
            sheet.line(
                "Checks show that an answer is accurate. They cannot show that no other is better.", "dim"
            )
        reasons = [side.reason for side in sides.values()]
        solutions.add_warnings(sheet, (found for found in self.warnings if found not in reasons))


def _for(label: str) -> str:
    return f" for the {label}" if label else ""
