"""Reports over both sides of a comparison.

They are written like a model's own. `first(e)` and `second(e)` read `e` on one side, and `crossing(u)` and
`crossing_time(u)` give the first crossing of the control `u`. Each such call is cut out and named by its
text, so that what remains is an ordinary report of one model, which the language checks as in a file.
"""

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from epidsl.language.decode import spelled_out
from epidsl.language.editing import ItemEditor
from epidsl.language.faults import Faults, choices, did_you_mean
from epidsl.language.parsing import parse_value
from epidsl.language.tree import Item, Node
from epidsl.model.diagnostics import Diagnostic, Source, refusal
from epidsl.model.model import Model
from epidsl.model.parts import Report
from epidsl.numeric.problem.system import System
from epidsl.numeric.runs.outcome import Outcome
from epidsl.numeric.runs.reports import evaluate_reports
from epidsl.studies.comparisons.crossings import Crossing
from epidsl.studies.comparisons.resampling import run_of

SIDES = ("first", "second")

_OPTION = "--report"
_OF_CROSSING = ("crossing", "crossing_time")


@dataclass(frozen=True)
class _Step:
    name: str
    side: int
    node: Node


class JointReports:
    """Raises ModelError for a faulty report. `crossable` are the controls whose crossings will be known."""

    def __init__(self, texts: Mapping[str, str], models: Sequence[Model], crossable: Collection[str]) -> None:
        self._models, self._crossable = models, crossable
        self._steps: dict[str, _Step] = {}  # each after those that it uses
        self._names: list[str] = []
        faults = Faults()
        for name, text in texts.items():
            with faults.gathering():
                self._read(spelled_out(str(name).strip()), " ".join(str(text).split()))
        faults.raise_any()
        self._reports = {
            report.name: report for side in range(len(SIDES)) for report in self._checked(side, faults)
        }
        faults.raise_any()

    def evaluate(
        self, outcomes: Sequence[Outcome], crossings: Sequence[Crossing]
    ) -> tuple[dict[str, float | None], list[Diagnostic]]:
        """The value of each report, and why any is None."""
        values: dict[str, float | None] = {}
        warnings = []
        for step in self._steps.values():
            outcome, report = outcomes[step.side], self._reports[step.name]
            if not outcome.paths:
                message = f"report {step.name} has no value: the {SIDES[step.side]} side has no paths"
                warnings.append(Diagnostic(message, report.source, severity="warning"))
                values[step.name] = None
                continue
            known = {**outcome.reports, **values, **_of_crossings(crossings, step.side)}
            numbers = {name: value for name, value in known.items() if value is not None}
            system = System(replace(outcome.model, reports=(report,)))
            numbers = {name: value for name, value in numbers.items() if name not in system.names}
            found = evaluate_reports(run_of(outcome, system), outcome.objective, numbers)
            values |= found.values
            warnings += found.warnings
        return {name: values[name] for name in self._names}, warnings

    def _read(self, name: str, text: str) -> None:
        line = f"{name}={text}"
        source = Source(_OPTION, text=line, width=len(name))
        if not name.isidentifier():
            raise refusal(f"'{name}' is not a name", source, "use letters, digits and _")
        if name in self._names:
            raise refusal(f"'{name}' is given twice", source, "keep one")
        for model in self._models:
            parts = (*model.parameters, *model.states, *model.controls, *model.definitions, *model.reports)
            if any(part.name == name for part in parts):
                raise refusal(f"the name '{name}' is taken: the model declares it", source, "choose another")
        node = self._cut(parse_value(line, len(name) + 1, _OPTION))
        self._steps[name] = _Step(name, 0, node)
        self._names.append(name)

    def _cut(self, node: Node) -> Node:
        """`node` with a name in place of each of the four calls."""
        called = node.children[0].text if node.kind == "call" else ""
        if called not in (*SIDES, *_OF_CROSSING):
            return replace(node, children=tuple(map(self._cut, node.children)))
        arguments = node.children[2:-1]
        if len(arguments) != 1:
            usage = f"write {called}({'objective' if called in SIDES else 'L'})"
            raise refusal(f"'{called}' takes one argument", node.source, usage)
        (argument,) = arguments
        name = f"{called}({argument.text})"
        if called in SIDES:
            self._steps.setdefault(name, _Step(name, SIDES.index(called), self._cut(argument)))
        elif not self._crossable:
            raise refusal(f"'{called}' needs a state to compare at", node.source, "add --against STATE")
        elif argument.text not in self._crossable:
            hint = did_you_mean(argument.text, self._crossable, choices("controls", self._crossable))
            raise refusal(f"'{argument.text}' is not a control of both sides", argument.source, hint)
        return Node("NAME", name, node.source)

    def _checked(self, side: int, faults: Faults) -> list[Report]:
        own = {name: step.node for name, step in self._steps.items() if step.side == side}
        if not own:
            return []
        editor = self._models[side].editor
        assert isinstance(editor, ItemEditor)
        order = list(self._steps)
        for name, node in own.items():
            for called, used in node.references():
                if not called and used.text in order[order.index(name) :]:
                    faults.add(f"'{used.text}' is used before it is known", used.source, "report it first")
        faults.raise_any()
        # To this side, the other's values are reports of which only the names matter.
        unknown = Node("NUMBER", "1", Source(_OPTION))
        elsewhere = [*order, *(f"{call}({name})" for call in _OF_CROSSING for name in self._crossable)]
        nodes = dict.fromkeys(elsewhere, unknown) | own
        items = itertools.starmap(_report_item, nodes.items())
        model = replace(editor, items=(*editor.items, *items)).build(faults)
        return [report for report in model.reports if report.name in own]


def _report_item(name: str, value: Node) -> Item:
    line = Node(
        "assignment", f"{name} = {value.text}", value.source, (Node("NAME", name, value.source), value)
    )
    return Item(kind="report", node=line, name=name, value=value)


def _of_crossings(crossings: Sequence[Crossing], side: int) -> dict[str, float]:
    return {
        f"{call}({crossing.control})": value
        for crossing in reversed(crossings)
        for call, value in zip(_OF_CROSSING, (crossing.state, crossing.times[side]), strict=True)
    }
