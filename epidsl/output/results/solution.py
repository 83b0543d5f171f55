"""The result that users hold: a solver's outcome, with ways to read, draw and save it."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import TYPE_CHECKING, Any, Self, overload

import numpy as np
from numpy.typing import ArrayLike

from epidsl.interrupts import keeping_interrupts
from epidsl.language.faults import choices, did_you_mean
from epidsl.language.inputs import InputFile
from epidsl.numeric.evaluation.arrays import Array
from epidsl.numeric.runs.outcome import Outcome
from epidsl.output.documents import Document, document, json_text
from epidsl.output.files import PathLike, output_path, write_csv, write_file
from epidsl.output.results.feedback import Functions
from epidsl.output.timeline import eventful_until

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from epidsl.output.saved.tables import Tables


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Solution(Outcome):
    """What `solve` and `simulate` return. Its numbers can be trusted only if `status` is "solved"."""

    settings: Mapping[str, Any] = field(default_factory=dict)  # the keywords of the call that made it
    version: str | None = None  # of epidsl
    _tables: "Tables | None" = None  # stands in for `feedback` in a result saved without its model
    _inputs: tuple[InputFile, ...] = ()  # what was read for it besides its model

    @classmethod
    def from_outcome(
        cls,
        outcome: Outcome,
        *,
        version: str | None = None,
        inputs: Iterable[InputFile] = (),
        **settings: Any,
    ) -> Self:
        values = {part.name: getattr(outcome, part.name) for part in fields(Outcome)}
        values["path_errors"] = dict(outcome.path_errors)
        values["warnings"] = tuple(dict.fromkeys((*outcome.model.warnings, *outcome.warnings)))
        return cls(
            **values,
            version=version,
            _inputs=tuple(inputs),
            settings={name: x for name, x in settings.items() if x not in (None, {})},
        )

    @property
    def parameters(self) -> dict[str, float]:
        return dict(self.model.parameter_values)

    def __getitem__(self, name: str) -> Array:
        """A path, at the times `t`."""
        self._require_paths([name])
        return self.paths[name]

    def __contains__(self, name: object) -> bool:
        return name in self.paths

    __iter__ = None  # or Python would iterate by asking for solution[0]

    @overload
    def at(self, time: ArrayLike) -> dict[str, Any]: ...

    @overload
    def at(self, time: float, name: str) -> float: ...

    @overload
    def at(self, time: Sequence[float] | Array, name: str) -> Array: ...

    def at(self, time: ArrayLike, name: str | None = None) -> Any:
        """Every path's value by name, or one path's, at a time or an array of times within the run."""
        self._require_paths([] if name is None else [name])
        times = np.asarray(time, dtype=float)
        if not np.isfinite(times).all():
            raise ValueError(f"time must be finite; this run covers t = {self.t[0]:g} to {self.t[-1]:g}")
        if self.sampler is None:
            raise ValueError(f"this run ({self.status}) has values only at the times in `t`")
        values = {
            key: np.reshape(path, times.shape) if times.ndim else float(path[0])
            for key, path in self.sampler(times.ravel()).items()
        }
        return values if name is None else values[name]

    def policy(
        self,
        states: Mapping[str, ArrayLike] | None = None,
        /,
        *,
        regime: str | None = None,
        t: float = 0.0,
        **named: ArrayLike,
    ) -> dict[str, Any]:
        """Each control by name, at states given as numbers or arrays. Needs the grid method.

        The default regime is the first. Where no policy keeps the constraints, the result is NaN.
        """
        return (self._tables or self._functions()).policy({**(states or {}), **named}, regime, t)

    def value(
        self,
        states: Mapping[str, ArrayLike] | None = None,
        /,
        *,
        regime: str | None = None,
        t: float = 0.0,
        **named: ArrayLike,
    ) -> Any:
        """The objective from these states on, in current value. The arguments are those of `policy`."""
        return (self._tables or self._functions()).value({**(states or {}), **named}, regime, t)

    def to_frame(self) -> "pd.DataFrame":
        """The paths as a pandas frame, indexed by `t`."""
        import pandas as pd

        return pd.DataFrame(dict(self.paths), index=pd.Index(self.t, name="t"))

    def to_dict(self) -> Document:
        """What `--json` prints, as plain Python data. NaN and infinity become None."""
        checks = {
            name: {
                "passed": check.passed,
                "error": check.error,
                "tolerance": check.tolerance,
                "description": check.description,
            }
            for name, check in self.checks.items()
        }
        functions = Functions(self.feedback) if self.feedback else self._tables
        return document(
            self.status,
            method=self.method,
            agent=self.agent,
            objective=self.objective,
            reports=self.reports,
            report_errors=self.report_errors,
            parameters=self.parameters,
            multipliers=self.multipliers,
            multiplier_errors=self.multiplier_errors,
            atoms={name: [atom._asdict() for atom in row] for name, row in self.atoms.items()},
            checks=checks,
            other_optima=[asdict(rival) for rival in self.other_optima],
            reason=self.reason,
            warnings=self.warnings,
            details=self.details,
            time_unit=self.model.time_unit,
            t=self.t,
            paths=self.paths,
            path_errors=self.path_errors,
            **({"feedback": functions.to_data()} if functions else {}),
        )

    def to_json(self) -> str:
        return json_text(self.to_dict())

    @keeping_interrupts
    def save(self, path: PathLike) -> tuple[str, ...]:
        """Write the JSON of `to_json` with the model and settings added, for `load_solution` to read.

        Returns the data files from which the saved file holds values.
        """
        from epidsl.output.saved.writing import saved_document

        # A loaded result may be saved where it came from, since that file then holds the same result.
        target = output_path(path, self.model, (f for f in self._inputs if f.kind != "saved result"))
        data, data_files = saved_document(self)
        write_file(target, f"{json_text(data)}\n".encode())
        return data_files

    @keeping_interrupts
    def to_csv(self, path: PathLike) -> None:
        """Write a row for each time and a column for each path. An undefined value is an empty cell."""
        self._require_paths()
        target = output_path(path, self.model, self._inputs)
        rows = np.column_stack([self.t, *self.paths.values()]).tolist()
        write_csv(target, [["t", *self.paths], *rows])

    @keeping_interrupts
    def plot(self, path: PathLike | None = None, *, names: Sequence[str] | None = None) -> "Figure":
        """Draw the controls and states, or the paths in `names`, and return the matplotlib figure.

        With a `path` the figure is saved there; without one it belongs to pyplot, ready for `show()`.
        """
        return self._picture(path, self._drawing(names))

    @keeping_interrupts
    def plot_policy(self, path: PathLike | None = None) -> "Figure":
        """Draw the policy and the value over the states, with the path on them. Otherwise like `plot`."""
        from epidsl.output.plots.policy_maps import draw_maps

        functions = self._functions()
        return self._picture(path, lambda figure: draw_maps(figure, self, functions))

    def __repr__(self) -> str:
        objective = "" if self.objective is None else f", objective {self.objective:.6g}"
        return f"<Solution of {self.model.title or self.model.source.file}: {self.status}{objective}>"

    def __str__(self) -> str:
        from epidsl.output.text.summary import summary_page

        return str(summary_page(self))

    def _repr_html_(self) -> str:
        from epidsl.output.html.notebook import solution_html

        return solution_html(self)

    def _drawing(self, names: Sequence[str] | None = None) -> "Callable[[Figure], None]":
        from epidsl.output.plots.paths import draw_paths

        if not names:
            usual = [*self.model.policy_names, *(state.name for state in self.model.states)]
            names = [name for name in usual if name in self.paths] or list(self.paths)
        names = [names] if isinstance(names, str) else names
        self._require_paths(names)
        open_ended = self.model.horizon.kind == "infinite" and "until" not in self.settings
        end = eventful_until(self, names) if open_ended else self.t[-1]
        return lambda figure: draw_paths(figure, self, names, end)

    def _picture(self, path: PathLike | None, draw: "Callable[[Figure], None]") -> "Figure":
        from matplotlib.figure import Figure

        from epidsl.output.plots.paths import save_figure

        if path is None:
            from matplotlib import pyplot

            figure = pyplot.figure()
        else:
            target, figure = output_path(path, self.model, self._inputs), Figure()
        draw(figure)
        if path is not None:
            save_figure(figure, target)
        return figure

    def _functions(self) -> Functions:
        self._require_paths()
        if self._tables:
            raise ValueError("this result was saved without its model; solve it again for a policy map")
        if self.feedback is None:
            raise ValueError(
                f"{self.method} gives paths only; solve with method='grid' for functions of the state"
            )
        return Functions(self.feedback)

    def _require_paths(self, names: Collection[str] = ()) -> None:
        if not self.paths:
            reason = f": {self.reason.message}" if self.reason else ""
            raise ValueError(f"there are no paths, since the status is '{self.status}'{reason}")
        for name in names:
            if name not in self.paths:
                raise KeyError(f"there is no path named {name!r}; {self._hint(name)}")

    def _hint(self, name: str) -> str:
        if name == "t":
            return "the times are in solution.t"
        for attribute in ("reports", "parameters", "multipliers"):
            if name in getattr(self, attribute):
                return f"it is solution.{attribute}[{name!r}]"
        return did_you_mean(str(name), self.paths, choices("paths", self.paths))
