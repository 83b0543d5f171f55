"""The public result of a search for steady states."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, overload

import sympy

from epidsl.interrupts import keeping_interrupts
from epidsl.model.expressions import TIME
from epidsl.numeric.steady import results
from epidsl.output.documents import Document, document, json_text
from epidsl.output.files import PathLike, output_path, write_csv
from epidsl.output.text.expression_text import expression_text
from epidsl.symbolic.next_generation import reproduction_formula
from epidsl.symbolic.rest_forms import MOST_WORK, AtPoint, Work, rest_forms

if TYPE_CHECKING:
    import pandas

_MOST_RELATIONS = 60  # more would use up the work allowed before one is solved


class SteadyState:
    """One steady state. `state["k"]` is short for `state.values["k"]`."""

    def __init__(self, point: results.RestPoint, found: results.SteadyStates) -> None:
        self._point, self._found = point, found
        self.values = dict(point.values)
        self.welfare = point.welfare
        self.kind = point.kind
        self.stability = point.stability
        self.eigenvalues = point.eigenvalues
        self.binding = point.binding
        self.slopes = dict(point.slopes)
        self.continuum = point.continuum
        self.notes = point.notes

    def __getitem__(self, name: str) -> float:
        return self.values[name]

    @cached_property
    @keeping_interrupts
    def closed_forms(self) -> dict[str, sympy.Expr]:
        """Return the formulas found. Each may use the names before it, and those along a continuum."""
        point, model = self._point, self._found.extended
        if len(point.relations) > _MOST_RELATIONS:
            return dict(point.held)
        given = {*point.held, *point.continuum[:1], *(part.name for part in model.definitions)}
        given |= {part.name for part in self._found.model.definitions}
        unknowns = [name for name in point.values if name not in given]
        near = AtPoint(model, {**point.values, TIME.name: self._found.time}, point.held)
        solved = rest_forms(near, point.relations, unknowns, Work(MOST_WORK / len(self._found.points)))
        return {**point.held, **solved}

    def __repr__(self) -> str:
        model = self._found.model
        names = [part.name for part in (*model.states, *model.controls) if part.name in self.values]
        values = ", ".join(f"{name} = {self[name]:.6g}" for name in names)
        return f"<SteadyState {self.stability}: {values}>"


class SteadyStates(Sequence[SteadyState]):
    """Every steady state that was found, disease-free ones first. The order is no ranking."""

    def __init__(self, found: results.SteadyStates) -> None:
        self._found = found
        self._states = [SteadyState(point, found) for point in found.points]
        self.model, self.agent = found.model, found.agent
        self.parameters = dict(found.model.parameter_values)
        self.R0 = found.reproduction_number
        self.R0_at = dict(found.reproduction_point)
        self.conserved = {_sum_text(weights): total for weights, total in found.totals}
        self.accumulating = found.accumulating
        self.search = found.search
        self.notes = found.notes

    @overload
    def __getitem__(self, index: int) -> SteadyState: ...
    @overload
    def __getitem__(self, index: slice) -> list[SteadyState]: ...
    def __getitem__(self, index: int | slice) -> SteadyState | list[SteadyState]:
        return self._states[index]

    def __len__(self) -> int:
        return len(self._states)

    @cached_property
    def R0_formula(self) -> sympy.Expr | None:
        """In parameters, and in those names of `R0_at` that have no closed form."""
        if self.R0 is None:
            return None
        at = self.R0_at
        same = [state for state in self if all(abs(state[x] - at[x]) <= 1e-9 * abs(at[x]) for x in at)]
        forms = {name: sympy.Integer(round(x)) for name, x in at.items() if x == 0 or abs(x - 1) < 1e-12}
        empty = {name: form for name, form in forms.items() if form == 0}
        forms |= same[0].closed_forms if same and not same[0].continuum else {}
        point = AtPoint(self.model, {**at, TIME.name: self._found.time}, empty)
        return reproduction_formula(point, forms, self.R0)

    def to_dict(self) -> Document:
        """What `epidsl steady --json` prints."""
        formula = self.R0_formula
        reproduction = {
            "R0": self.R0,
            "R0_formula": None if formula is None else expression_text(formula, self.model),
            "R0_at": self.R0_at,
        }
        return document(
            "solved",
            agent=self.agent,
            **(reproduction if self.model.infected else {}),
            steady_states=[self._data(state) for state in self],
            conserved=self.conserved,
            accumulating=self.accumulating,
            parameters=self.parameters,
            search=self.search,
            notes=self.notes,
            warnings=self.model.warnings,
        )

    def to_json(self) -> str:
        return json_text(self.to_dict())

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each steady state."""
        import pandas

        header, *rows = self._rows()
        return pandas.DataFrame(rows, columns=header)

    @keeping_interrupts
    def to_csv(self, path: PathLike) -> None:
        """Write a row for each steady state."""
        write_csv(output_path(path, self.model), self._rows())

    def __repr__(self) -> str:
        from epidsl.output.text.steady import steady_page

        return str(steady_page(self))

    def _repr_html_(self) -> str:
        from epidsl.output.html.notebook import steady_html

        return steady_html(self)

    def _rows(self) -> Iterator[list[object]]:
        names = list(dict.fromkeys(name for state in self for name in state.values))
        yield ["kind", "stability", "welfare", *names]
        for state in self:
            yield [state.kind, state.stability, state.welfare, *map(state.values.get, names)]

    def _data(self, state: SteadyState) -> Document:
        return {
            "values": state.values,
            "stability": state.stability,
            "eigenvalues": [[root.real, root.imag] for root in state.eigenvalues],
            "kind": state.kind,
            "welfare": state.welfare,
            "binding": state.binding,
            "slopes": state.slopes,
            "continuum": state.continuum,
            "closed_forms": {
                name: expression_text(form, self.model) for name, form in state.closed_forms.items()
            },
            "notes": state.notes,
        }


def _sum_text(weights: Mapping[str, float]) -> str:
    terms = (name if weight == 1 else f"{weight:.6g}*{name}" for name, weight in weights.items())
    return " + ".join(terms).replace("+ -", "- ").replace(" 1*", " ")
