"""What happens to an expression when a compartment is empty, read off its structure."""

import sympy

from epidsl.model.expressions import Aggregate, If, Min
from epidsl.model.memo import memoised
from epidsl.model.model import Model
from epidsl.symbolic.calculus import ONE, ZERO, Calculus


def quotient(expr: sympy.Expr, stock: sympy.Symbol, calculus: Calculus) -> sympy.Expr | None:
    """Return `expr / stock` if `stock` is a factor of every term, inside definitions too. Otherwise None."""

    def divide_each(parts: tuple[sympy.Expr, ...]) -> list[sympy.Expr] | None:
        return None if any(divide(part) is None for part in parts) else list(map(divide, parts))

    @memoised
    def divide(node: sympy.Expr) -> sympy.Expr | None:
        if node in (stock, ZERO):
            return ONE if node == stock else ZERO
        if node.is_Add:
            terms = divide_each(node.args)
            return None if terms is None else sympy.Add(*terms)
        if node.is_Mul:
            factors = sorted(node.args, key=lambda factor: factor != stock)
            for i, factor in enumerate(factors):
                if (rest := divide(factor)) is not None:
                    return sympy.Mul(*factors[:i], rest, *factors[i + 1 :])
            return None
        if node.is_Pow and node.exp.is_Number and node.exp >= 1:
            rest = divide(node.base)
            return None if rest is None else rest * node.base ** (node.exp - 1)
        if isinstance(node, If):
            branches = divide_each(node.args[1:])
            return None if branches is None else If(node.args[0], *branches)
        inner = node.args[0] if isinstance(node, Aggregate) else calculus.body(node)
        return None if inner is None else divide(inner)

    return divide(expr)


def divided_through(expr: sympy.Expr, calculus: Calculus) -> tuple[sympy.Expr, sympy.Expr]:
    """Return `(factor, rest)` with `expr = factor * rest`.

    The factor is 1 or a product of non-negative states.
    """
    factor = ONE
    for state in calculus.model.states:
        if state.bounds.lower.is_nonnegative:
            while expr != 0 and (rest := quotient(expr, state.symbol, calculus)) is not None:
                factor, expr = factor * state.symbol, rest
    return factor, expr


def can_be_overdrawn(model: Model) -> list[str]:
    """Return the compartments that the flows alone do not keep non-negative: some outflow goes on at zero."""
    calculus = Calculus(model)
    controls = {control.symbol for control in model.controls}
    drains: dict[str | None, list[sympy.Expr]] = {}
    for flow in model.flows:
        drains.setdefault(flow.origin, []).append(flow.expr)
        if flow.origin is None:
            # In a net inflow, such as `income - spending`, what is chosen and subtracted is an outflow.
            subtracted = [term for term in sympy.Add.make_args(flow.expr) if term.as_coeff_Mul()[0] < 0]
            drains.setdefault(flow.target, []).extend(e for e in subtracted if calculus.reads(e) & controls)
    return [
        state.name
        for state in model.states
        if state.is_compartment
        and not all(_stops_when_empty(expr, state.symbol, calculus) for expr in drains.get(state.name, ()))
    ]


def _stops_when_empty(outflow: sympy.Expr, stock: sympy.Symbol, calculus: Calculus) -> bool:
    @memoised
    def at_zero(node: sympy.Basic) -> sympy.Basic:
        if node == stock:
            return ZERO
        if stock not in calculus.reads(node):
            return node
        inner = node.args[0] if isinstance(node, Aggregate) else calculus.body(node)
        if inner is not None:
            return at_zero(inner)
        if node.is_Mul and stock in node.args:
            return ZERO
        arguments = [at_zero(argument) for argument in node.args]
        if node.is_Pow and arguments[0] == 0:
            return sympy.nan if arguments[1].could_extract_minus_sign() else ZERO
        if isinstance(node, Min) and ZERO in arguments:
            return ZERO
        try:
            return node.func(*arguments)
        except TypeError:  # a comparison with something that has no value at zero
            return node

    return bool(at_zero(outflow) == 0)
