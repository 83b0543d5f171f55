"""Cheap rearrangements that make a formula read as a person would write it."""

import sympy

from epidsl.symbolic.calculus import ZERO


def tidy(expr: sympy.Expr) -> sympy.Expr:
    """Merge the powers of one base in each product, and move a leading minus into a difference."""
    if not expr.args:
        return expr
    arguments = tuple(map(tidy, expr.args))
    if arguments != expr.args:
        expr = expr.func(*arguments)
    if expr.is_Pow and expr.exp.is_even and all(map(is_negated, sympy.Add.make_args(expr.base))):
        return (-expr.base) ** expr.exp
    return _without_leading_minus(_merged_powers(expr)) if expr.is_Mul else expr


def is_negated(term: sympy.Expr) -> bool:
    return bool(term.as_coeff_Mul()[0].is_extended_negative)


def equation(left: sympy.Expr, right: sympy.Expr = ZERO) -> sympy.Eq:
    return sympy.Eq(left, right, evaluate=False)


def balanced(expr: sympy.Expr) -> sympy.Eq:
    """Return `expr = 0` with the subtracted terms on the right."""
    terms = sympy.Add.make_args(expr)
    gains = sympy.Add(*(term for term in terms if not is_negated(term)))
    losses = sympy.Add(*(-term for term in terms if is_negated(term)))
    return equation(losses) if gains == 0 else equation(gains, losses)


def _merged_powers(product: sympy.Expr) -> sympy.Expr:
    exponents: dict[sympy.Expr, sympy.Expr] = {}
    for factor in product.args:
        base, exponent = factor.as_base_exp()
        exponents[base] = exponents.get(base, ZERO) + exponent
    if len(exponents) == len(product.args):
        return product
    return sympy.Mul(*(base**exponent for base, exponent in exponents.items()))


def _without_leading_minus(product: sympy.Expr) -> sympy.Expr:
    if product.is_Mul and is_negated(product):
        factors = sympy.Mul.make_args(-product)
        for i, factor in enumerate(factors):
            base, exponent = factor.as_base_exp()
            if base.is_Add and abs(exponent) == 1 and any(map(is_negated, base.args)):
                return sympy.Mul(*factors[:i], (-base) ** exponent, *factors[i + 1 :])
    return product
