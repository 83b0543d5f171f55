"""Restating a jump that an optimum rides along, and never crosses, as a constraint to stay on its side.

Only a solved path shows that this applies, so it comes after all the restatements in `order`.
"""

from dataclasses import replace

import sympy
from sympy.core.relational import Relational

from epidsl.model.parts import Constraint
from epidsl.model.rewriting import rewrite_expressions
from epidsl.numeric.restate.restated import Restated


def keep_to_sides(form: Restated, sides: frozenset[tuple[sympy.Expr, bool]]) -> Restated:
    """Settle each condition whose gap is given with whether it stays positive, and constrain it so."""
    model, above = form.model, dict(sides)

    def is_settled(node: sympy.Basic) -> bool:
        return (
            isinstance(node, Relational) and node.rel_op not in ("==", "!=") and node.gts - node.lts in above
        )

    def settle(expr: sympy.Expr) -> sympy.Expr:
        inlined = model.inline_functions(expr)
        return inlined.replace(
            is_settled, lambda node: sympy.true if above[node.gts - node.lts] else sympy.false
        )

    limits = [
        Constraint(
            left=gap,
            relation=">=" if is_above else "<=",
            right=sympy.S.Zero,
            text=str(gap),
            source=model.source,
        )
        for gap, is_above in sorted(sides, key=str)
    ]
    settled = rewrite_expressions(model, settle)
    return form.into(replace(settled, constraints=(*settled.constraints, *limits)))
