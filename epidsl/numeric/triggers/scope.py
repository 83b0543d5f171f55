"""Which problems are a choice of the constants in a rule that switches on the states."""

from dataclasses import replace

from epidsl.model.expressions import OBJECTIVE, names_in
from epidsl.model.model import Model
from epidsl.model.rewriting import placed_expressions
from epidsl.numeric.problem.system import System
from epidsl.numeric.verify.verifier import thresholds

_MOST_CONSTANTS = 8  # a search takes about their number squared in trials, times thirty


def is_a_rule(model: Model) -> bool:
    """Return whether simulations can find the optimum, and every report: they give no shadow values."""
    if not all(control.constant for control in model.controls) or len(model.controls) > _MOST_CONSTANTS:
        return False
    known = System(model).names | {report.name for report in model.reports} | {OBJECTIVE.name}
    reads_prices = any(not names_in(model.inline_functions(report.expr)) <= known for report in model.reports)
    return model.horizon.kind != "free" and not reads_prices and bool(thresholds(_as_it_matters(model)))


def _as_it_matters(model: Model) -> Model:
    """Return the model without the definitions that are only there to be reported."""
    formulas = (expr for expr, _ in placed_expressions(replace(model, definitions=())))
    read = set().union(*map(model.depends_on, formulas))
    return replace(model, definitions=tuple(each for each in model.definitions if each.name in read))
